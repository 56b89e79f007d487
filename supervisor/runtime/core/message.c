/* The message that a plugin is working on, and `read_message`.
 *
 * It stays a tape for as long as only scalars are read from it. Once it is a table, which the plugin may change, that
 * is what is read, by plugin.lua. */
#include "plugin.h"

Message message;

static int table; /* a reference */

/* Needs two free slots. Returns false, with rubbish left on the stack, if the stack is full. */
bool message_push(lua_State *L, int key_slots) {
  if (message.is_built) {
    lua_rawgeti(L, REGISTRY, table);
  } else if (json_push_with(L, json_root(&message.tape), core.has_nulls, key_slots)) {
    lua_pushvalue(L, -1);
    lua_rawseti(L, REGISTRY, table);
    message.is_built = true;
  }
  return message.is_built;
}

void message_end(lua_State *L) {
  if (message.is_built) {
    lua_pushboolean(L, false);
    lua_rawseti(L, REGISTRY, table);
  }
  message.line = NULL;
  message.is_built = false;
}

const Token *message_find(bool is_in_fields, const char *key, size_t size, bool has_nulls) {
  const Token *object = json_root(&message.tape);
  return json_reach(is_in_fields ? json_reach(object, "Fields", 6, false) : object, key, size, has_nulls);
}

static bool is_name(const char *name, size_t size, const char *wanted) {
  return size == strlen(wanted) && !memcmp(name, wanted, size);
}

static bool has_quote(const char *name, size_t size) {
  while (size > 0 && name[size - 1] != '"' && name[size - 1] != '\'') size--;
  return size > 0;
}

static void check_index(lua_State *L, int slot) {
  if (lua_type(L, slot) == T_NIL) return;
  double index = lua_type(L, slot) == T_NUMBER ? to_double(L, slot) : -1;
  if (!(index >= 0 && index < 0x1p53) || (double)(int64_t)index != index)
    luaL_error(L, "bad argument #%d to 'read_message' (a whole number from 0 up expected)", slot);
}

/* read_message(name, field index, array index) */
static int read_message(lua_State *L) {
  bool has_indexes = lua_gettop(L) > 1;
  if (lua_type(L, 1) != T_STRING) refuse_argument(L, 1, "read_message", "string");
  if (has_indexes) {
    lua_settop(L, 3);
    check_index(L, 2);
    check_index(L, 3);
  }
  check_not_busy(L);
  size_t size;
  const char *name = lua_tolstring(L, 1, &size);
  bool is_in_fields = size >= 8 && !memcmp(name, "Fields[", 7) && name[size - 1] == ']';
  bool is_on_tape = message.line && !message.is_built && !has_indexes && !has_quote(name, size);
  const Token *found = NULL;
  if (is_on_tape) found = message_find(is_in_fields, name + 7 * is_in_fields, size - 8 * is_in_fields, core.has_nulls);
  if (found && found->kind < J_ARRAY) {
    json_push(L, found, true);
    return 1;
  }
  if (message.line && (found || !is_on_tape)) {
    lua_settop(L, 3);
    push_helper(L, "read_table");
    if (!message_push(L, 0)) return luaL_error(L, "stack overflow (the message does not fit)");
    for (int slot = 1; slot <= 3; slot++) lua_pushvalue(L, slot);
    call(L, 4, 1);
    if (lua_type(L, -1) != T_NIL) return 1;
  }
  if (message.line && is_name(name, size, "raw")) lua_pushlstring(L, message.line, message.size);
  else if (message.line && is_name(name, size, "size")) push_integer(L, (int64_t)message.size);
  else lua_pushnil(L);
  return 1;
}

void message_open(lua_State *L) {
  lua_pushboolean(L, false);
  table = luaL_ref(L, REGISTRY);
  set_function(L, "read_message", read_message);
}
