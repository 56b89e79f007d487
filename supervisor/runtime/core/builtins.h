/* The parts of the built-in modules that must cost a script next to no instructions. runtime/builtins.lua opens each
 * when it is first needed, and has the rest. */
#ifndef BUILTINS_H
#define BUILTINS_H

#include "core.h"

typedef struct {
  const char *name;
  lua_CFunction function;
} Export;

/* A kind of userdata. Its metatable comes from our Lua. */
typedef struct {
  const char *expected; /* the text for an argument that is something else */
  const void *metatable;
  int reference;
} Class;

/* builtins.c */

int push_exports(lua_State *L, const Export *exports);
void open_class(lua_State *L, Class *kind);
void *new_object(lua_State *L, const Class *kind, size_t size);
void *check_object(lua_State *L, const Class *kind, int slot);

/* bit.c, cbuf.c and hyperloglog.c. Each returns its functions in tables; the last two take a metatable. */

int open_bit(lua_State *L);
int open_cbuf(lua_State *L);
int open_hyperloglog(lua_State *L);

#endif
