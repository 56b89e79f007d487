/* What the built-in modules share. */
#include "builtins.h"

/* The list ends with an entry that has no name. Returns 1, for the table. */
int push_exports(lua_State *L, const Export *exports) {
  lua_createtable(L, 0, 0);
  for (; exports->name; exports++) set_function(L, exports->name, exports->function);
  return 1;
}

/* The metatable is the first argument. */
void open_class(lua_State *L, Class *kind) {
  luaL_checktype(L, 1, T_TABLE);
  lua_settop(L, 1);
  kind->metatable = lua_topointer(L, 1);
  kind->reference = luaL_ref(L, REGISTRY);
}

/* Its bytes are not yet set. */
void *new_object(lua_State *L, const Class *kind, size_t size) {
  void *object = new_userdata(L, size);
  push_table(L, kind->reference);
  lua_setmetatable(L, -2);
  return object;
}

void *check_object(lua_State *L, const Class *kind, int slot) {
  bool has_metatable = lua_type(L, slot) == T_USERDATA && lua_getmetatable(L, slot);
  if (!has_metatable || lua_topointer(L, -1) != kind->metatable) luaL_argerror(L, slot, kind->expected);
  pop(L, 1);
  return lua_touserdata(L, slot);
}

/* keep_nulls(): see `supervisor.nulls`. */
static int keep_nulls(lua_State *L) {
  (void)L;
  core.has_nulls = true;
  return 0;
}

void builtins_open(lua_State *L) {
  set_function(L, "keep_nulls", keep_nulls);
  set_function(L, "open_bit", open_bit);
  set_function(L, "open_cbuf", open_cbuf);
  set_function(L, "open_hyperloglog", open_hyperloglog);
}
