/* Runs one call for the host, and leaves its outcome in the outbox.
 *
 * A call that is nested, made from inside a host function, runs on the budget of the one around it. */
#include "core.h"

enum { OWN_SLOTS = 8 }; /* for the message handler, the function, and reporting an error */

static const char NO_STACK[] = "stack overflow (too many arguments)";

static void put_string_at(lua_State *L, int slot) {
  size_t size = 0;
  const char *text = lua_type(L, slot) == T_STRING ? lua_tolstring(L, slot, &size) : "";
  put_bytes(text, size);
}

/* Ends a call for which there was no room even to begin. */
static Outcome put_overflow(void) {
  begin_message(RAISED, 7);
  put_boolean(false);
  put_bytes(NO_STACK, sizeof NO_STACK - 1);
  put_nil();
  put_bytes("", 0);
  put_bytes("", 0);
  put_boolean(false);
  return FAILURE;
}

/* The error is at the top. `report` is in calls.lua; it may run the error's __tostring. */
Outcome put_error(lua_State *L, bool is_syntax) {
  int error = lua_gettop(L);
  lua_rawgeti(L, REGISTRY, core.report);
  lua_pushvalue(L, error);
  if (!try_call(L, 1, 4, 0)) lua_settop(L, error + 4); /* then its own error stands for the message */
  memory_check();
  begin_message(RAISED, 7);
  put_boolean(is_syntax);
  put_string_at(L, error + 1);
  size_t before = outbox.size;
  bool has_handles = core.has_handles;
  core.has_handles = false; /* an exception must be able to outlive its sandbox */
  if (!put_values(L, error, 1)) {
    outbox.size = before;
    put_nil();
  }
  core.has_handles = has_handles;
  put_string_at(L, error + 2);
  put_string_at(L, error + 3);
  put_boolean(lua_toboolean(L, error + 4));
  return FAILURE;
}

static Outcome put_results(lua_State *L, int first) {
  int count = lua_gettop(L) - first + 1;
  begin_message(RETURNED, 3);
  if (count == 0) put_nil();
  if (count > 1) put_array((size_t)count);
  if (put_values(L, first, count)) return count > 1 ? SEVERAL_VALUES : ONE_VALUE;
  begin_message(BAD_RESULT, 3);
  put_refusal(L);
  put_boolean(count > 1);
  return FAILURE;
}

/* Adds the last fields of the outcome's message. A batch leaves them off a plain value. */
void complete_outcome(Outcome outcome) {
  if (outcome != FAILURE) put_boolean(outcome == SEVERAL_VALUES);
  put_meters();
}

/* Returns the slot of the message handler, which it pushes; or 0 if the stack is full. */
static int prepare(lua_State *L, size_t count) {
  if (count > INT32_MAX / 2 || !lua_checkstack(L, (int)count + OWN_SLOTS)) return 0;
  core.busy = READING;
  lua_rawgeti(L, REGISTRY, core.note_traceback);
  return lua_gettop(L);
}

/* Above the handler is a function, with any arguments of ours; or with `is_syntax`, the text of an error. */
static Outcome run(lua_State *L, int handler, Reader *arguments, size_t count, bool is_nested, bool is_syntax) {
  const char *problem = is_syntax ? NULL : push_values(L, arguments, count);
  if (problem) {
    lua_settop(L, handler);
    push_text(L, problem);
    arguments->at = arguments->end;
  }
  core.busy = NOT_BUSY;
  if (!is_nested) meter_begin(L);
  run_waiting_finalizers(L);
  bool is_done = !problem && !is_syntax && try_call(L, lua_gettop(L) - handler - 1, ALL_RESULTS, handler);
  memory_check();
  Outcome outcome = is_done ? put_results(L, handler + 1) : put_error(L, is_syntax);
  if (!is_nested) meter_end();
  lua_settop(L, handler - 1);
  return outcome;
}

/* Pushes the function at a dotted name if plain tables lead to it, and else `call_slowly` and the name. */
static void push_global(lua_State *L, int slot, const char *name, size_t size) {
  const char *part = name, *end = name + size;
  push_table(L, core.env);
  for (;;) {
    const char *dot = memchr(part, '.', (size_t)(end - part));
    lua_pushlstring(L, part, (size_t)((dot ? dot : end) - part));
    lua_rawget(L, slot);
    replace(L, slot);
    if (lua_type(L, slot) != (dot ? T_TABLE : T_FUNCTION)) break;
    if (!dot) return;
    part = dot + 1;
  }
  pop(L, 1);
  push_helper(L, "call_slowly");
  lua_pushlstring(L, name, size);
}

Outcome call_global(lua_State *L, const char *name, size_t size, Reader *arguments, size_t count, bool is_nested) {
  int handler = prepare(L, count);
  if (!handler) {
    arguments->at = arguments->end;
    return put_overflow();
  }
  push_global(L, handler + 1, name, size);
  return run(L, handler, arguments, count, is_nested, false);
}

/* The fields of an ipc.Execute, after `is_startup`. */
Outcome execute(lua_State *L, Reader *request, bool is_nested) {
  size_t size, name_size;
  const char *source = take_bytes(request, &size), *name = take_bytes(request, &name_size);
  size_t count = take_array(request);
  int handler = prepare(L, count);
  if (!handler) return put_overflow();
  lua_pushlstring(L, name, name_size); /* for its NUL */
  bool is_loaded = load_text(L, source, size, lua_tolstring(L, -1, NULL));
  replace(L, handler + 1);
  if (is_loaded) {
    push_table(L, core.env);
    set_globals(L);
  }
  return run(L, handler, request, count, is_nested, !is_loaded);
}

/* The fields of an ipc.Invoke. */
Outcome invoke(lua_State *L, Reader *request, bool is_nested) {
  int64_t number = take_integer(request);
  size_t count = take_array(request);
  int handler = prepare(L, count);
  if (!handler) return put_overflow();
  push_function(L, number);
  return run(L, handler, request, count, is_nested, false);
}

/* The fields of an ipc.Tend. */
Outcome call_helper(lua_State *L, Reader *request) {
  size_t size;
  const char *name = take_bytes(request, &size);
  size_t count = take_array(request);
  int handler = prepare(L, count);
  if (!handler) return put_overflow();
  push_table(L, core.helpers);
  lua_pushlstring(L, name, size);
  lua_rawget(L, -2);
  replace(L, -2);
  return run(L, handler, request, count, false, false);
}
