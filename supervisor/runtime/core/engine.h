/* The part of Lua's C API that the core uses, and all that differs between engines.
 *
 * lupa ships no headers, so the functions are declared here; tests/runtime/core holds them against the real headers.
 * ENGINE is 501 to 505. LuaJIT is 501, with IS_JIT. */
#ifndef ENGINE_H
#define ENGINE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifndef IS_JIT
#define IS_JIT 0
#endif

typedef struct lua_State lua_State;
typedef struct lua_Debug lua_Debug;
typedef int (*lua_CFunction)(lua_State *);
typedef void (*lua_Hook)(lua_State *, lua_Debug *);
typedef void *(*lua_Alloc)(void *, void *, size_t, size_t);

#if ENGINE >= 503
typedef long long lua_Integer;
typedef lua_Integer Index;
typedef int Pushed; /* the type of what was pushed, which older engines do not return */
#else
typedef ptrdiff_t lua_Integer;
typedef int Index;
typedef void Pushed;
#endif

enum { T_NONE = -1, T_NIL, T_BOOLEAN, T_POINTER, T_NUMBER, T_STRING, T_TABLE, T_FUNCTION, T_USERDATA, T_THREAD };
enum { GC_RESTART = 1, GC_COLLECT = 2, GC_GENERATIONAL_54 = 10, GC_INCREMENTAL_54 = 11 };
enum { STATUS_OK, STATUS_YIELD };
enum { MASK_RETURN = 1 << 1, MASK_COUNT = 1 << 3, ALL_RESULTS = -1 };
enum { REGISTRY = ENGINE == 501 ? -10000 : ENGINE == 505 ? -(INT32_MAX / 2 + 1000) : -1001000 };
#define UPVALUE(n) ((ENGINE == 501 ? REGISTRY - 2 : REGISTRY) - (n))

/* Whether the engine collects its garbage and tries again when an allocation is refused. */
#define RETRIES_ALLOCATIONS (ENGINE >= 502)

/* lua_Debug. */
typedef struct {
  int event;
  const char *name, *namewhat, *what, *source;
#if ENGINE >= 504
  size_t srclen;
#endif
#if ENGINE == 501
  int currentline, nups, linedefined, lastlinedefined;
#else
  int currentline, linedefined, lastlinedefined;
  char unread[ENGINE == 505 ? 16 : ENGINE == 504 ? 8 : 4];
#endif
  char short_src[60];
  void **call; /* the engine's own record */
} Frame;

int(lua_getstack)(lua_State *, int, lua_Debug *);
int(lua_getinfo)(lua_State *, const char *, lua_Debug *);
int(lua_gettop)(lua_State *);
void(lua_settop)(lua_State *, int);
int(lua_checkstack)(lua_State *, int);
void(lua_pushvalue)(lua_State *, int);
int(lua_type)(lua_State *, int);
const char *(lua_typename)(lua_State *, int);
int(lua_toboolean)(lua_State *, int);
const char *(lua_tolstring)(lua_State *, int, size_t *);
lua_CFunction(lua_tocfunction)(lua_State *, int);
lua_State *(lua_tothread)(lua_State *, int);
const void *(lua_topointer)(lua_State *, int);
void *(lua_touserdata)(lua_State *, int);
void(lua_pushnil)(lua_State *);
void(lua_pushboolean)(lua_State *, int);
void(lua_pushlightuserdata)(lua_State *, void *);
void(lua_pushnumber)(lua_State *, double);
void(lua_pushinteger)(lua_State *, lua_Integer);
void(lua_pushcclosure)(lua_State *, lua_CFunction, int);
void(lua_createtable)(lua_State *, int, int);
Pushed(lua_getfield)(lua_State *, int, const char *);
void(lua_setfield)(lua_State *, int, const char *);
Pushed(lua_rawget)(lua_State *, int);
Pushed(lua_rawgeti)(lua_State *, int, Index);
void(lua_rawset)(lua_State *, int);
void(lua_rawseti)(lua_State *, int, Index);
int(lua_next)(lua_State *, int);
int(lua_getmetatable)(lua_State *, int);
int(lua_setmetatable)(lua_State *, int);
void(lua_concat)(lua_State *, int);
int(lua_error)(lua_State *);
lua_State *(lua_newthread)(lua_State *);
int(lua_status)(lua_State *);
lua_Hook(lua_gethook)(lua_State *);
int(lua_gethookmask)(lua_State *);
int(lua_gethookcount)(lua_State *);
void(lua_setallocf)(lua_State *, lua_Alloc, void *);
int(luaL_ref)(lua_State *, int);
int(luaL_error)(lua_State *, const char *, ...);
int(luaL_argerror)(lua_State *, int, const char *);
void(luaL_where)(lua_State *, int);
void(luaL_checktype)(lua_State *, int, int);
void(luaL_checkstack)(lua_State *, int, const char *);
double(luaL_checknumber)(lua_State *, int);
const char *(luaL_checklstring)(lua_State *, int, size_t *);
lua_Integer(luaL_optinteger)(lua_State *, int, lua_Integer);
int(luaL_getmetafield)(lua_State *, int, const char *);

#if ENGINE == 501
void(lua_pushlstring)(lua_State *, const char *, size_t);
double(lua_tonumber)(lua_State *, int);
size_t(lua_objlen)(lua_State *, int);
void(lua_call)(lua_State *, int, int);
int(lua_pcall)(lua_State *, int, int, int);
int(lua_setfenv)(lua_State *, int);
int(luaL_loadbuffer)(lua_State *, const char *, size_t, const char *);
#else
const char *(lua_pushlstring)(lua_State *, const char *, size_t);
double(lua_tonumberx)(lua_State *, int, int *);
const char *(lua_setupvalue)(lua_State *, int, int);
#endif

#if ENGINE >= 502 || IS_JIT
int(luaL_loadbufferx)(lua_State *, const char *, size_t, const char *, const char *);
#endif

#if ENGINE == 502
void(lua_callk)(lua_State *, int, int, int, lua_CFunction);
int(lua_pcallk)(lua_State *, int, int, int, int, lua_CFunction);
#endif

#if ENGINE >= 503
void(lua_callk)(lua_State *, int, int, intptr_t, int (*)(lua_State *, int, intptr_t));
int(lua_pcallk)(lua_State *, int, int, int, intptr_t, int (*)(lua_State *, int, intptr_t));
int(lua_isinteger)(lua_State *, int);
lua_Integer(lua_tointegerx)(lua_State *, int, int *);
void(lua_copy)(lua_State *, int, int);
void(lua_rotate)(lua_State *, int, int);
void(lua_sethook)(lua_State *, lua_Hook, int, int);
#else
void(lua_insert)(lua_State *, int);
void(lua_replace)(lua_State *, int);
int(lua_sethook)(lua_State *, lua_Hook, int, int);
#endif

#if ENGINE >= 504
int(lua_gc)(lua_State *, int, ...);
void *(lua_newuserdatauv)(lua_State *, size_t, int);
#else
int(lua_gc)(lua_State *, int, int);
void *(lua_newuserdata)(lua_State *, size_t);
#endif

/* A stack that overflows is given one fixed size, a little over its limit, in which to handle the error. 5.1 limits
 * calls rather than slots, and so always has room for a hook. */
static inline bool is_size_of_an_overflowed_stack(size_t size) {
  return IS_JIT ? size - 65544 * 8 < 96 : ENGINE >= 502 && size - 1000200 * 16 < 256;
}

static inline bool get_frame(lua_State *L, int level, const char *what, Frame *frame) {
  return lua_getstack(L, level, (lua_Debug *)frame) && lua_getinfo(L, what, (lua_Debug *)frame);
}

/* While 5.4 and 5.5 reallocate a stack, its calls hold offsets in place of pointers, and no frame can be read. A call's
 * record begins with its function, its top and its caller, and the first call's function is at offset 0. */
static inline bool is_stack_moving(lua_State *L) {
  Frame frame;
  if (ENGINE < 504 || !lua_getstack(L, 0, (lua_Debug *)&frame)) return false;
  void **call = frame.call;
  while (call[2]) call = call[2];
  return !call[0];
}

static inline void pop(lua_State *L, int count) { lua_settop(L, -count - 1); }

/* Moves the top value down to `index`. */
static inline void insert(lua_State *L, int index) {
#if ENGINE >= 503
  lua_rotate(L, index, 1);
#else
  lua_insert(L, index);
#endif
}

/* Pops the top value into `index`. */
static inline void replace(lua_State *L, int index) {
#if ENGINE >= 503
  lua_copy(L, -1, index);
  pop(L, 1);
#else
  lua_replace(L, index);
#endif
}

static inline void call(lua_State *L, int arguments, int results) {
#if ENGINE == 501
  lua_call(L, arguments, results);
#else
  lua_callk(L, arguments, results, 0, NULL);
#endif
}

static inline bool try_call(lua_State *L, int arguments, int results, int handler) {
#if ENGINE == 501
  return lua_pcall(L, arguments, results, handler) == STATUS_OK;
#else
  return lua_pcallk(L, arguments, results, handler, 0, NULL) == STATUS_OK;
#endif
}

static inline double to_double(lua_State *L, int index) {
#if ENGINE == 501
  return lua_tonumber(L, index);
#else
  return lua_tonumberx(L, index, NULL);
#endif
}

/* Whether the number at `index` is an int in Python. On an engine without integers, any whole number that fits is. */
static inline bool to_integer(lua_State *L, int index, int64_t *result) {
#if ENGINE >= 503
  if (!lua_isinteger(L, index)) return false;
  *result = lua_tointegerx(L, index, NULL);
  return true;
#else
  double number = to_double(L, index);
  if (!(number >= -0x1p63 && number < 0x1p63)) return false;
  *result = (int64_t)number;
  return (double)*result == number;
#endif
}

static inline void push_integer(lua_State *L, int64_t value) {
#if ENGINE >= 503
  lua_pushinteger(L, value);
#else
  lua_pushnumber(L, (double)value);
#endif
}

static inline void *new_userdata(lua_State *L, size_t size) {
#if ENGINE >= 504
  return lua_newuserdatauv(L, size, 0);
#else
  return lua_newuserdata(L, size);
#endif
}

/* Pushes the chunk, or else the text of its error. Bytecode is refused. */
static inline bool load_text(lua_State *L, const char *text, size_t size, const char *name) {
#if ENGINE >= 502 || IS_JIT
  return luaL_loadbufferx(L, text, size, name, "t") == STATUS_OK;
#else
  static const char refusal[] = "attempt to load a binary chunk (mode is 't')";
  if (size == 0 || text[0] != '\033') return luaL_loadbuffer(L, text, size, name) == STATUS_OK;
  lua_pushlstring(L, refusal, sizeof refusal - 1);
  return false;
#endif
}

/* Pops a table, and makes it the globals of the chunk below it. */
static inline void set_globals(lua_State *L) {
#if ENGINE == 501
  lua_setfenv(L, -2);
#else
  lua_setupvalue(L, -2, 1);
#endif
}

#endif
