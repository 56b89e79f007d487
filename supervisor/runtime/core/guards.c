/* Replaces the standard functions through which a script could get round a limit, before any env copies them.
 *   - Whatever runs a coroutine tells the meter. LuaJIT needs none of this: it has one count for all threads.
 *   - A finalizer, which no hook sees, is run on a coroutine.
 *   - LuaJIT's compiler, whose code meets no hook, stays off while instructions are limited.
 *   - 5.1's unpack overflows an int, and then the stack.
 * A guard calls the original as a plain C function, in its own frame, so errors and tracebacks are the original's. */
#include "core.h"

/* Replaces `library.name`, or with no library a global, and returns the original. The globals are at index 1. */
static lua_CFunction guard(lua_State *L, const char *library, const char *name, lua_CFunction function) {
  if (library) lua_getfield(L, 1, library);
  else lua_pushvalue(L, 1);
  lua_getfield(L, -1, name);
  lua_CFunction original = lua_tocfunction(L, -1);
  if (!original) luaL_error(L, "%s is not a C function", name);
  pop(L, 1);
  set_function(L, name, function);
  pop(L, 1);
  return original;
}

#if !IS_JIT

static lua_CFunction real_resume, real_create;

/* Once it has a thread, `original` raises only on 5.1, where the allocator sees to it that the meter is never left with
 * a freed one. */
static int on_thread(lua_State *L, lua_CFunction original) {
  lua_State *outer = meter_enter(lua_tothread(L, 1));
  int results = original(L);
  meter.thread = outer;
  memory_check();
  return results;
}

static int resume(lua_State *L) {
  lua_State *thread = lua_tothread(L, 1);
  if (!thread || thread == L) return real_resume(L);
  return on_thread(L, real_resume);
}

#if ENGINE >= 504
static lua_CFunction real_close;

/* Only a thread that has yielded or failed has variables to close. */
static int close(lua_State *L) {
  lua_State *thread = lua_tothread(L, 1);
  if (ENGINE >= 505 && L == core.asker && (thread == L || lua_gettop(L) == 0))
    return luaL_error(L, "cannot close a coroutine that waits for the host"); /* it would jump out of our loop */
  return thread && lua_status(thread) != STATUS_OK ? on_thread(L, real_close) : real_close(L);
}
#endif

/* Has calls.lua keep the frames of a coroutine that has just failed, before they are closed. */
static void note_failure(lua_State *L, bool has_frames) {
  if (!lua_checkstack(L, 3)) return;
  push_helper(L, "note_failure");
  if (has_frames) lua_pushvalue(L, 1);
  if (!try_call(L, has_frames, 0, 0)) pop(L, 1);
}

static int resume_wrapped(lua_State *L) {
  lua_pushvalue(L, UPVALUE(1));
  insert(L, 1);
  int before = lua_status(lua_tothread(L, 1)), results = resume(L);
  if (lua_toboolean(L, -results)) return results - 1;
  note_failure(L, before <= STATUS_YIELD && lua_status(lua_tothread(L, 1)) > STATUS_YIELD);
#if ENGINE >= 504
  if (lua_status(lua_tothread(L, 1)) > STATUS_YIELD) close(L); /* which pushes the error, or the one that replaced it */
#endif
  int type = lua_type(L, -1);
  if (type == T_STRING || (ENGINE <= 502 && type == T_NUMBER)) {
    luaL_where(L, 1);
    insert(L, -2);
    lua_concat(L, 2);
  }
  return lua_error(L);
}

static int wrap(lua_State *L) {
  real_create(L);
  lua_pushcclosure(L, resume_wrapped, 1);
  return 1;
}

#endif

#if ENGINE >= 502

/* The engine is never shown a script's __gc. A stand-in, which is a table that holds the object and lives exactly as
 * long, has ours. */
static lua_CFunction real_setmetatable, real_debug_setmetatable;
static int stand_ins, stand_in_metatable; /* references; the first is a weak table, by object */

static int waiting, waiting_count; /* a list of stand-ins that are due as soon as the script may run */

static int call_finalizer(lua_State *L) {
  call(L, 1, 0);
  return 0;
}

static int finalize(lua_State *L) {
  luaL_checktype(L, 1, T_TABLE);
  lua_settop(L, 1);
  if (core.busy == READING) { /* in a script that allocates little else, every cycle ends here */
    push_table(L, waiting);
    lua_pushvalue(L, 1);
    lua_rawseti(L, -2, ++waiting_count);
    return 0;
  }
  if (!meter.is_counting || core.busy) { /* not the script's time: wait for a later cycle */
    push_table(L, stand_in_metatable);
    lua_setmetatable(L, 1);
    return 0;
  }
  lua_rawgeti(L, 1, 1);
  if (lua_type(L, 2) != T_TABLE) return 0;
  push_table(L, stand_ins);
  lua_pushvalue(L, 2);
  lua_pushnil(L);
  lua_rawset(L, -3);
  if (!luaL_getmetafield(L, 2, "__gc") || (ENGINE < 504 && lua_type(L, -1) != T_FUNCTION)) return 0;
  insert(L, 2);
  lua_pushcclosure(lua_newthread(L), call_finalizer, 0);
  replace(L, 1);
  lua_settop(L, 3); /* the thread, the finalizer and the object */
  resume(L);
  return 0;
}

static int finalize_waiting(lua_State *L) {
  push_table(L, waiting);
  int count = waiting_count;
  lua_createtable(L, 0, 0); /* for any that a finalizer's own host calls add */
  lua_rawseti(L, REGISTRY, waiting);
  waiting_count = 0;
  for (int index = 1; index <= count; index++) {
    lua_pushcclosure(L, finalize, 0);
    lua_rawgeti(L, 1, index);
    call(L, 1, 0);
  }
  return 0;
}

static void add_stand_in(lua_State *L) {
  push_table(L, stand_ins);
  lua_pushvalue(L, 1);
  lua_rawget(L, -2);
  if (lua_type(L, -1) == T_NIL) {
    lua_pushvalue(L, 1);
    lua_createtable(L, 1, 0);
    lua_pushvalue(L, 1);
    lua_rawseti(L, -2, 1);
    push_table(L, stand_in_metatable);
    lua_setmetatable(L, -2);
    lua_rawset(L, -4);
  }
  pop(L, 2);
}

static int set_metatable(lua_State *L, lua_CFunction original) {
  if (lua_type(L, 1) != T_TABLE || lua_type(L, 2) != T_TABLE) return original(L);
  lua_settop(L, 2);
  if (original == real_setmetatable && luaL_getmetafield(L, 1, "__metatable")) return original(L); /* which raises */
  push_text(L, "__gc");
  lua_pushvalue(L, 3);
  lua_rawget(L, 2);
  if (lua_type(L, 4) == T_NIL) {
    lua_pushvalue(L, 2);
    lua_setmetatable(L, 1);
  } else {
    add_stand_in(L);
    lua_pushvalue(L, 3); /* from here on nothing makes a step of the collector, so no script sees __gc missing */
    lua_pushnil(L);
    lua_rawset(L, 2);
    lua_pushvalue(L, 2);
    lua_setmetatable(L, 1);
    lua_rawset(L, 2);
  }
  lua_settop(L, 1);
  return 1;
}

static int setmetatable(lua_State *L) { return set_metatable(L, real_setmetatable); }

static int debug_setmetatable(lua_State *L) { return set_metatable(L, real_debug_setmetatable); }

static void guard_finalizers(lua_State *L) {
  lua_createtable(L, 0, 0);
  lua_createtable(L, 0, 1);
  push_text(L, "k");
  lua_setfield(L, -2, "__mode");
  lua_setmetatable(L, -2);
  stand_ins = luaL_ref(L, REGISTRY);
  lua_createtable(L, 0, 0);
  waiting = luaL_ref(L, REGISTRY);
  lua_createtable(L, 0, 1);
  set_function(L, "__gc", finalize);
  stand_in_metatable = luaL_ref(L, REGISTRY);
  real_setmetatable = guard(L, NULL, "setmetatable", setmetatable);
  real_debug_setmetatable = guard(L, "debug", "setmetatable", debug_setmetatable);
}

#elif IS_JIT

static lua_CFunction real_jit_on;

static int jit_on(lua_State *L) { return core.may_compile ? real_jit_on(L) : 0; }

#else

static lua_CFunction real_unpack;

static int unpack(lua_State *L) {
  luaL_checktype(L, 1, T_TABLE);
  int64_t first = (int)luaL_optinteger(L, 2, 1);
  int64_t last = (int)luaL_optinteger(L, 3, (lua_Integer)lua_objlen(L, 1));
  if (first <= last && (last - first >= INT32_MAX / 2 || last == INT32_MAX))
    luaL_error(L, "too many results to unpack");
  return real_unpack(L);
}

#endif

/* Needs one free slot. */
void run_waiting_finalizers(lua_State *L) {
#if ENGINE >= 502
  if (waiting_count == 0) return;
  lua_pushcclosure(L, finalize_waiting, 0);
  if (!try_call(L, 0, 0, 0)) pop(L, 1);
#else
  (void)L;
#endif
}

void guards_open(lua_State *L) {
#if IS_JIT
  real_jit_on = guard(L, "jit", "on", jit_on);
#else
  lua_getfield(L, 1, "coroutine");
  lua_getfield(L, -1, "create");
  real_create = lua_tocfunction(L, -1);
  pop(L, 2);
  real_resume = guard(L, "coroutine", "resume", resume);
  guard(L, "coroutine", "wrap", wrap);
#if ENGINE >= 504
  real_close = guard(L, "coroutine", "close", close);
#endif
#if ENGINE >= 502
  guard_finalizers(L);
#else
  real_unpack = guard(L, NULL, "unpack", unpack);
#endif
#endif
}
