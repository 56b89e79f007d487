/* The loop that serves the host's requests, and the script's questions to the host.
 *
 * While the host works out an answer it may make requests of its own, which are served on the asking thread. */
#include <stdio.h>
#include <stdlib.h>

#include "core.h"

enum { ENTRY_SIZE = 48 }; /* about what a key and its value take in a table */

/* Our own Lua and Python run off the meter, and outside memory_limit. Returns whether the meter was counting. */
static bool begin_own_work(void) {
  bool was_counting = meter.is_counting;
  meter.is_counting = false;
  core.busy = OWN_WORK;
  memory_lift();
  return was_counting;
}

static void end_own_work(lua_State *L, bool was_counting) {
  memory_lower(L);
  core.busy = NOT_BUSY;
  meter.is_counting = was_counting;
}

/* What `mark_startup` stores is ours. */
static void mark_startup(lua_State *L) {
  bool was_counting = begin_own_work();
  Buffer outcome = outbox; /* a finalizer might print */
  outbox = (Buffer){0};
  push_helper(L, "mark_startup");
  if (!try_call(L, 0, 1, 0)) end_broken("noting the globals after start-up failed");
  double entries = to_double(L, -1);
  if (entries > 0 && entries < INT32_MAX) memory.base += ENTRY_SIZE * (int64_t)entries;
  pop(L, 1);
  end_own_work(L, was_counting);
  free(outbox.data);
  outbox = outcome;
}

/* Saving and restoring are Python's. It gets the request's address and size, and answers with a reply that lacks its
 * meters. Before that it may answer with a function and an argument to run as the script, and is then called again. */
static void serve_in_python(lua_State *L, Reader payload) {
  int top = lua_gettop(L);
  bool was_counting = begin_own_work();
  push_helper(L, "serve_state");
  push_integer(L, (int64_t)(uintptr_t)payload.at);
  push_integer(L, payload.end - payload.at);
  for (int arguments = 2; try_call(L, arguments, 2, 0) && lua_type(L, top + 1) == T_FUNCTION; arguments = 0) {
    end_own_work(L, was_counting);
    meter_begin(L);
    try_call(L, 1, 0, 0);
    memory_check();
    meter_end();
    begin_own_work();
    lua_settop(L, top);
    push_helper(L, "serve_state");
  }
  if (lua_type(L, top + 2) == T_NONE || lua_type(L, top + 1) != T_STRING) end_broken("saving or restoring failed");
  size_t size;
  const char *text = lua_tolstring(L, top + 1, &size);
  Buffer reply = {0};
  memcpy(extend(&reply, FRAME_HEADER + size) + FRAME_HEADER, text, size);
  lua_settop(L, top);
  lua_gc(L, GC_COLLECT, 0);
  end_own_work(L, was_counting);
  free(outbox.data);
  outbox = reply;
  put_meters();
}

static void put_output(void) {
  put_bytes(output.buffer.data, output.buffer.size);
  output_drop();
}

static int64_t take_tag(Reader *reader) {
  take_array(reader);
  return take_integer(reader);
}

static void allow_compiling(lua_State *L, bool is_allowed) {
  core.may_compile = is_allowed;
  push_helper(L, "allow_compiling");
  lua_pushboolean(L, is_allowed);
  if (!try_call(L, 1, 0, 0)) end_broken("switching the compiler failed");
}

/* A request that runs one call. */
static void serve_call(lua_State *L, int64_t tag, Reader *reader, bool is_nested) {
  if (tag == CALL) {
    size_t size;
    const char *name = take_bytes(reader, &size);
    complete_outcome(call_global(L, name, size, reader, take_array(reader), is_nested));
  } else if (tag == EXECUTE) {
    bool is_startup = take_boolean(reader);
    Outcome outcome = execute(L, reader, is_nested);
    if (is_startup) mark_startup(L);
    complete_outcome(outcome);
  } else if (tag == INVOKE) {
    complete_outcome(invoke(L, reader, is_nested));
  } else {
    end_broken("a request that is no call");
  }
}

/* The fields of an ipc.Limited. */
static void serve_limited(lua_State *L, Reader *reader) {
  int64_t usual = core.instruction_limit, limit = take_integer(reader);
  bool stops_compiling = IS_JIT && core.may_compile && limit > 0;
  if (stops_compiling) allow_compiling(L, false);
  core.instruction_limit = limit > 0 ? limit : UNLIMITED;
  serve_call(L, take_tag(reader), reader, false);
  core.instruction_limit = usual;
  if (usual == UNLIMITED && limit > 0) lua_sethook(L, NULL, 0, 0);
  if (stops_compiling) allow_compiling(L, true);
}

/* Serves requests until one is an answer or a refusal. Returns which, with the reader at its field. */
static int serve_requests(lua_State *L, Reader *reader, bool is_nested) {
  for (;;) {
    if (is_nested && core.call_cpu_limit > 0) link_rest(); /* spinning would be charged to the call */
    Reader payload = *reader = receive();
    int64_t tag = take_tag(reader);
    if (tag == RELEASE) {
      for (size_t count = take_array(reader); count > 0; count--) release_function(L, take_integer(reader));
      payload = *reader;
      tag = take_tag(reader);
    }
    if (tag == CALL || tag == EXECUTE || tag == INVOKE) {
      serve_call(L, tag, reader, is_nested);
    } else if (tag == LIMITED && !is_nested) {
      serve_limited(L, reader);
    } else if (tag == BATCH) {
      run_batch(L, reader, is_nested);
    } else if (tag == BLOCK && !is_nested) {
      run_block(L, reader);
    } else if (tag == TIMER && !is_nested) {
      run_timer(L, reader);
    } else if (tag == TEND && !is_nested) {
      complete_outcome(call_helper(L, reader));
    } else if (tag == TAKE_OUTPUT) {
      fflush(NULL); /* the files that the script has left open, in case the child is about to be killed */
      begin_message(DATA, 3);
      put_output();
      put_array(0);
      put_meters();
    } else if (tag == CAPTURE || (tag == RESTORE && !is_nested)) {
      serve_in_python(L, payload);
    } else if (is_nested && (tag == ANSWER || tag == ANSWERS || tag == REFUSAL)) {
      return (int)tag;
    } else {
      end_broken("a request that cannot be served now");
    }
    send_message();
  }
}

/* serve(address of the shared page or 0, address of a first frame or 0, its size): never returns. */
static int serve(lua_State *L) {
  Reader reader;
  batch_open((void *)(uintptr_t)luaL_optinteger(L, 1, 0));
  const void *first = (const void *)(uintptr_t)luaL_optinteger(L, 2, 0);
  int64_t size = luaL_optinteger(L, 3, 0);
  if (first && size > 0) link_preload(first, (size_t)size);
  lua_settop(L, 0);
  end_own_work(L, false);
  return serve_requests(L, &reader, false);
}

/* An answer would overwrite the inbox. Only a finalizer that no stand-in covers can get here while it is being read. */
void check_not_busy(lua_State *L) {
  memory_check();
  if (core.busy) luaL_error(L, "the host cannot be reached from here");
}

/* Sends the question in the outbox. Returns its answer to Lua, or raises its refusal. */
int converse(lua_State *L) {
  Reader reader;
  send_message();
  lua_settop(L, 0);
  lua_State *outer = core.asker;
  core.asker = L;
  int tag = serve_requests(L, &reader, true);
  core.asker = outer;
  size_t count = tag == ANSWERS ? take_array(&reader) : 1;
  core.busy = READING;
  bool has_room = count <= 1 || (count < INT32_MAX / 2 && lua_checkstack(L, (int)count + 1));
  const char *problem = has_room ? push_values(L, &reader, count) : "stack overflow (too many results)";
  core.busy = NOT_BUSY;
  if (problem) {
    lua_settop(L, 0);
    push_text(L, problem);
  }
  run_waiting_finalizers(L);
  return problem || tag == REFUSAL ? lua_error(L) : (int)count;
}

/* ask(number of a host function, ...) */
static int ask(lua_State *L) {
  int64_t function = luaL_optinteger(L, 1, 0);
  int count = lua_gettop(L) > 0 ? lua_gettop(L) - 1 : 0;
  check_not_busy(L);
  begin_message(HOST_CALL, 2);
  put_integer(function);
  put_array((size_t)count);
  if (!put_values(L, 2, count)) {
    begin_message(BAD_CALL, 2);
    put_integer(function);
    put_refusal(L);
  }
  return converse(L);
}

/* ask_with_output(number of an output sink) */
static int ask_with_output(lua_State *L) {
  int64_t function = luaL_optinteger(L, 1, 0);
  check_not_busy(L);
  begin_message(HOST_CALL, 2);
  put_integer(function);
  put_array(1);
  put_output();
  return converse(L);
}

/* A message whose fields are the first `count` arguments, each a string or a boolean. */
static void put_plain_message(lua_State *L, int tag, int count) {
  check_not_busy(L);
  lua_settop(L, count);
  begin_message(tag, count);
  for (int slot = 1; slot <= count; slot++) {
    size_t size;
    const char *text = lua_type(L, slot) == T_STRING ? lua_tolstring(L, slot, &size) : NULL;
    if (text) put_bytes(text, size);
    else put_boolean(lua_toboolean(L, slot));
  }
}

static int find_module(lua_State *L) {
  put_plain_message(L, FIND_MODULE, 1);
  return converse(L);
}

static int tell_unmatched(lua_State *L) {
  put_plain_message(L, UNMATCHED, 4);
  send_message();
  return 0;
}

void serve_open(lua_State *L) {
  set_function(L, "ask", ask);
  set_function(L, "ask_with_output", ask_with_output);
  set_function(L, "find_module", find_module);
  set_function(L, "serve", serve);
  set_function(L, "tell_unmatched", tell_unmatched);
}
