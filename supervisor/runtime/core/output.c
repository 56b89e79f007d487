/* `output` and `print`. The buffer is outside Lua, so it costs a script none of its memory. */
#include <stdio.h>
#include <stdlib.h>

#include "core.h"

Output output;

/* What was in the buffer at `output_mark`: its first `marked` bytes, or if those have been dropped since, `dropped`. */
static size_t marked;
static Buffer dropped;

void output_mark(void) { marked = output.buffer.size; }

void output_drop(void) {
  if (marked) {
    dropped = output.buffer;
    dropped.size = marked;
    output.buffer = (Buffer){0};
    marked = 0;
  }
  empty(&output.buffer);
}

/* Unless `is_kept`, the buffer goes back to what it was at the mark. */
void output_unmark(bool is_kept) {
  if (dropped.data) {
    free(is_kept ? dropped.data : output.buffer.data);
    if (!is_kept) output.buffer = dropped;
    dropped = (Buffer){0};
  } else if (!is_kept) {
    output.buffer.size = marked;
  }
  marked = 0;
}

typedef enum { APPENDED, FULL, NO_SCALAR } Appended;

static Appended append_text(const char *text, size_t size) {
  if ((uint64_t)core.output_limit - output.buffer.size < size) return FULL;
  if (size) memcpy(extend(&output.buffer, size), text, size);
  if (output.buffer.size > output.peak) output.peak = output.buffer.size;
  return APPENDED;
}

static Appended append_word(const char *word) { return append_text(word, strlen(word)); }

/* May turn a number in `slot` into a string. */
static Appended append_scalar(lua_State *L, int slot) {
  int type = lua_type(L, slot);
  if (type == T_NIL) return append_word("nil");
  if (type == T_BOOLEAN) return append_word(lua_toboolean(L, slot) ? "true" : "false");
  if (type == T_NUMBER) {
    int64_t integer;
    double number = to_double(L, slot);
    if (number != number) return append_word("nan");
    if (number >= -0x1p53 && number <= 0x1p53 && (double)(int64_t)number == number) {
      char digits[24];
      snprintf(digits, sizeof digits, "%lld", (long long)(to_integer(L, slot, &integer) ? integer : (int64_t)number));
      return append_word(digits);
    }
  } else if (type != T_STRING) {
    return is_null(L, slot) ? append_word("null") : NO_SCALAR;
  }
  size_t size;
  const char *text = lua_tolstring(L, slot, &size);
  return append_text(text, size);
}

/* Appends the arguments from `first` on. An error is put at the line of the function `level` calls up. At level 2,
 * the first slot holds `name`, and is no argument of the script's. */
void append_all(lua_State *L, int first, const char *name, int level) {
  int top = lua_gettop(L);
  memory_check();
  for (int slot = first; slot <= top; slot++) {
    char problem[64];
    Appended appended = append_scalar(L, slot);
    bool has_render = appended == NO_SCALAR && luaL_getmetafield(L, slot, "__output") && lua_toboolean(L, -1);
    if (has_render) {
      lua_pushvalue(L, slot);
      call(L, 1, 1);
      memory_check();
      appended = lua_type(L, -1) == T_NIL ? APPENDED : append_scalar(L, top + 1);
    }
    lua_settop(L, top);
    if (appended == APPENDED) continue;
    luaL_where(L, level);
    if (appended == FULL || has_render) {
      push_text(L, appended == FULL ? "output_limit exceeded" : "'__output' must return a string");
    } else {
      snprintf(problem, sizeof problem, "bad argument #%d to '", slot - level + 1);
      push_text(L, problem);
      push_text(L, name);
      push_text(L, "' (unsupported type)");
    }
    lua_concat(L, lua_gettop(L) - top);
    lua_error(L);
  }
}

static int script_output(lua_State *L) {
  if (lua_gettop(L) == 0) luaL_error(L, "bad argument #0 to 'output' (must have at least one argument)");
  append_all(L, 1, "output", 1);
  return 0;
}

/* append(name, ...): `output`, on behalf of the Lua function that calls it. */
static int append(lua_State *L) {
  append_all(L, 2, luaL_checklstring(L, 1, NULL), 2);
  return 0;
}

/* Sends the strings in the first `count` slots, cut to size. The first line past log_limit still goes, so that the
 * host can say so. For `on_print` the line is a question. */
static void send_line(lua_State *L, int count) {
  if (output.logged > core.log_limit) return;
  int64_t room = core.output_limit <= core.log_limit ? core.output_limit : core.log_limit + 1, cost = -1;
  begin_message(LOG, 2);
  put_integer(output.item);
  size_t header = outbox.size;
  *extend(&outbox, 5) = 0xdd;
  int fields = 0;
  for (; fields < count && room >= 0; fields++) {
    const char *text = lua_tolstring(L, fields + 1, NULL);
    int64_t size = (int64_t)strlen(text); /* a NUL ends it */
    if (size > room) size = room;
    put_bytes(text, (size_t)size);
    room -= size + 1;
    cost += size + 1;
  }
  store_big_endian(outbox.data + header + 1, (uint64_t)fields, 4);
  output.logged += cost > 1 ? cost : 1;
  if (core.has_on_print) converse(L);
  else send_message();
}

static int script_print(lua_State *L) {
  int count = core.is_logging ? lua_gettop(L) : 0;
  if (core.has_on_print) check_not_busy(L);
  memory_check();
  if (count || core.has_on_print) {
    push_table(L, core.env);
    lua_getfield(L, -1, "tostring");
    if (!lua_toboolean(L, -1)) push_helper(L, "tostring");
    int render = lua_gettop(L);
    luaL_checkstack(L, 2, "too many arguments to 'print'");
    for (int slot = 1; slot <= count; slot++) {
      lua_pushvalue(L, render);
      lua_pushvalue(L, slot);
      call(L, 1, 1);
      if (!lua_tolstring(L, -1, NULL)) luaL_error(L, "'tostring' must return a string to 'print'");
      replace(L, slot);
    }
    memory_check();
    send_line(L, count);
  }
  if (!core.has_on_print) output_drop();
  return 0;
}

void output_open(lua_State *L) {
  set_function(L, "append", append);
  set_function(L, "output", script_output);
  set_function(L, "print", script_print);
}
