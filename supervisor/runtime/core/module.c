/* The module: opening it, and the functions through which engine.py sets it up. */
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <unistd.h>

#include "json.h"

Core core = {.instruction_limit = UNLIMITED, .output_limit = UNLIMITED, .message_limit = UNLIMITED};

void push_table(lua_State *L, int reference) {
  lua_rawgeti(L, REGISTRY, reference);
  if (lua_type(L, -1) != T_TABLE) end_broken("the script has changed the registry");
}

/* Our Lua and Python put their helpers in the module's own table. Takes two slots. */
void push_helper(lua_State *L, const char *name) {
  push_table(L, core.helpers);
  push_text(L, name);
  lua_rawget(L, -2);
  replace(L, -2);
}

/* In the table at the top. */
void set_function(lua_State *L, const char *name, lua_CFunction function) {
  lua_pushcclosure(L, function, 0);
  lua_setfield(L, -2, name);
}

void refuse_argument(lua_State *L, int slot, const char *function, const char *expected) {
  const char *given = lua_typename(L, lua_type(L, slot) == T_NONE ? T_NIL : lua_type(L, slot));
  luaL_error(L, "bad argument #%d to '%s' (%s expected, got %s)", slot, function, expected, given);
}

static int64_t check_size(lua_State *L, int index) {
  double size = luaL_checknumber(L, index);
  if (!(size > -0x1p62 && size < 0x1p62)) luaL_error(L, "a size is out of range");
  return (int64_t)size;
}

static int64_t check_limit(lua_State *L, int index) {
  int64_t limit = check_size(L, index);
  return limit > 0 ? limit : UNLIMITED;
}

static int reference_to(lua_State *L, int index, int type) {
  luaL_checktype(L, index, type);
  lua_pushvalue(L, index);
  return luaL_ref(L, REGISTRY);
}

/* connect(lists, note_traceback, report) */
static int connect(lua_State *L) {
  core.lists = reference_to(L, 1, T_TABLE);
  core.note_traceback = reference_to(L, 2, T_FUNCTION);
  core.report = reference_to(L, 3, T_FUNCTION);
  return 0;
}

/* configure(env, instruction_limit, output_limit, message_limit, log_limit, is_logging, is_binary, has_on_print,
 * has_handles, call_cpu_limit, cpu_limit) */
static int configure(lua_State *L) {
  core.env = reference_to(L, 1, T_TABLE);
  core.instruction_limit = check_limit(L, 2);
  core.output_limit = check_limit(L, 3);
  core.message_limit = check_limit(L, 4);
  core.log_limit = check_limit(L, 5);
  core.is_logging = lua_toboolean(L, 6);
  core.is_binary = lua_toboolean(L, 7);
  core.has_on_print = lua_toboolean(L, 8);
  core.has_handles = lua_toboolean(L, 9);
  core.call_cpu_limit = luaL_checknumber(L, 10);
  core.cpu_limit = luaL_checknumber(L, 11);
  core.may_compile = core.instruction_limit == UNLIMITED;
  return 0;
}

/* limit_memory(limit): allows that many bytes on top of what is in use now. */
static int limit_memory(lua_State *L) {
  memory.limit = check_limit(L, 1);
  memory.base = memory.used;
  memory.peak = 0;
  return 0;
}

/* exempt(size): counts that many more bytes as ours rather than the script's. */
static int exempt(lua_State *L) {
  memory.base += check_size(L, 1);
  return 0;
}

/* The script's memory, in bytes. */
static int memory_used(lua_State *L) {
  push_integer(L, memory.used - memory.base);
  return 1;
}

/* decode(text): the value that it holds in MessagePack. */
static int decode(lua_State *L) {
  size_t size;
  const uint8_t *data = (const uint8_t *)luaL_checklstring(L, 1, &size);
  Reader reader = {data, data + size};
  const char *problem = push_values(L, &reader, 1);
  return problem ? luaL_error(L, "%s", problem) : 1;
}

/* Two whole numbers from the kernel's generator, each of which every engine holds exactly. */
static int seeds(lua_State *L) {
  uint64_t bits[2];
  if (syscall(SYS_getrandom, bits, sizeof bits, 0) != sizeof bits) return luaL_error(L, "getrandom failed");
  push_integer(L, (int64_t)(bits[0] >> 16));
  push_integer(L, (int64_t)(bits[1] >> 16));
  return 2;
}

static int through_c(lua_State *L) {
  lua_pushvalue(L, UPVALUE(1));
  insert(L, 1);
  call(L, lua_gettop(L) - 1, ALL_RESULTS);
  return lua_gettop(L);
}

/* as_builtin(f): a C function that calls f. Like the engine's own, it leaves its caller's frame to a tail call. */
static int as_builtin(lua_State *L) {
  luaL_checktype(L, 1, T_FUNCTION);
  lua_settop(L, 1);
  lua_pushcclosure(L, through_c, 1);
  return 1;
}

/* Takes the globals, and the bytes that the state holds so far. */
__attribute__((visibility("default"))) int luaopen_core(lua_State *L) {
  luaL_checktype(L, 1, T_TABLE);
  meter.thread = core.main_thread = L;
  memory_open(L, check_size(L, 2));
  lua_settop(L, 1);
  guards_open(L);
  watch_open(L);
  handles_open(L);
  lua_createtable(L, 0, 0);
  core.helpers = reference_to(L, 2, T_TABLE);
  set_function(L, "as_builtin", as_builtin);
  set_function(L, "configure", configure);
  set_function(L, "connect", connect);
  set_function(L, "decode", decode);
  set_function(L, "exempt", exempt);
  set_function(L, "limit_memory", limit_memory);
  set_function(L, "memory_used", memory_used);
  set_function(L, "seeds", seeds);
  builtins_open(L);
  output_open(L);
  serve_open(L);
  json_open(L);
  block_open(L);
  return 1;
}
