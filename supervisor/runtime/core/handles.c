/* The functions that the host holds, by number; host/handles.py is the other end.
 *
 * One table maps numbers to functions and back. It is the script's memory. Growing it makes no step of the collector,
 * so that may be done while a message is written. A number is never used twice. */
#include "core.h"

static int table; /* a reference */
static int64_t held;
int64_t latest_handle;

void handles_open(lua_State *L) {
  lua_createtable(L, 0, 0);
  table = luaL_ref(L, REGISTRY);
}

/* The number of the function at `slot`, or 0 if too many are held. Takes three slots, as the next two do. */
int64_t hold_function(lua_State *L, int slot) {
  int64_t number = 0;
  push_table(L, table);
  lua_pushvalue(L, slot);
  lua_rawget(L, -2);
  bool is_held = lua_type(L, -1) == T_NUMBER && to_integer(L, -1, &number);
  pop(L, 1);
  if (!is_held && held < MOST_HANDLES) {
    held++;
    push_integer(L, number = ++latest_handle);
    lua_pushvalue(L, slot);
    lua_rawset(L, -3);
    lua_pushvalue(L, slot);
    push_integer(L, number);
    lua_rawset(L, -3);
  }
  pop(L, 1);
  return number;
}

/* Pushes nil, and returns false, if there is none. */
bool push_function(lua_State *L, int64_t number) {
  push_table(L, table);
  push_integer(L, number);
  lua_rawget(L, -2);
  replace(L, -2);
  return lua_type(L, -1) == T_FUNCTION;
}

void release_function(lua_State *L, int64_t number) {
  int top = lua_gettop(L);
  if (push_function(L, number)) {
    held--;
    push_table(L, table);
    insert(L, -2);
    lua_pushnil(L);
    lua_rawset(L, -3);
    push_integer(L, number);
    lua_pushnil(L);
    lua_rawset(L, -3);
  }
  lua_settop(L, top);
}
