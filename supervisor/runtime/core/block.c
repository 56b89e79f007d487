/* Runs a plugin of the daemon over a block of raw lines, or fires its timer.
 *
 * Each line is counted in the shared page before it starts, so the host knows which one was running if the process
 * ends. The reply is an ipc.Digest: counts, the injected lines, and a note for each line that did not simply go well.
 */
#include <stdlib.h>

#include "plugin.h"

/* As in host/blocks.py. The first three are a Verdict. */
enum { TOO_LONG = TOO_LARGE + 1, HAS_RAISED, NO_STATUS, HAS_FAILED, HAS_STOPPED };
enum { LONGEST_TEXT = 1000, LINE_OVERHEAD = 100 };

/* The stack. BARE is a function that takes no message. */
enum { HANDLER = 1, ENV, NAME, KEYS, BARE = KEYS + KEPT_KEYS, OWN_SLOTS = BARE + 12 };

static bool is_json;
static int64_t input_limit;

static struct {
  int64_t done, matched, unmatched, blank;
  Buffer notes;
  bool must_end;
} digest;

static void note(int kind, const void *text, size_t size) {
  uint8_t *at = extend(&digest.notes, 9);
  store_big_endian(at, (uint64_t)digest.done, 4);
  at[4] = (uint8_t)kind;
  store_big_endian(at + 5, size, 4);
  add_bytes(&digest.notes, text, size);
}

/* Of the error at the top. */
static void note_error(lua_State *L) {
  complete_outcome(put_error(L, false));
  note(HAS_RAISED, outbox.data + FRAME_HEADER, outbox.size - FRAME_HEADER);
}

/* The two results are at the top. Returns whether the call counts. */
static bool note_status(lua_State *L) {
  double status = to_double(L, -2);
  if (lua_type(L, -2) != T_NUMBER || status != status) {
    note(NO_STATUS, "", 0);
    return false;
  }
  if (status == 0) return true;
  if (lua_type(L, -1) != T_STRING) {
    push_text(L, "process_message() returned ");
    lua_pushvalue(L, -3);
    lua_concat(L, 2);
  }
  size_t size;
  const char *text = lua_tolstring(L, -1, &size);
  note(status > 0 ? HAS_STOPPED : HAS_FAILED, text, size < LONGEST_TEXT ? size : LONGEST_TEXT);
  digest.must_end |= status > 0;
  return true;
}

/* Pushes what is to be called for the message, and its arguments; or else an error. */
static bool push_callback(lua_State *L) {
  lua_pushvalue(L, NAME);
  lua_rawget(L, ENV);
  if (lua_type(L, -1) != T_FUNCTION) {
    push_helper(L, "call_slowly");
    replace(L, -2);
    lua_pushvalue(L, NAME);
  } else if (lua_topointer(L, -1) == lua_topointer(L, BARE)) {
    return true;
  }
  if (message_push(L, KEYS)) return true;
  lua_settop(L, BARE);
  push_text(L, "stack overflow (the message does not fit)");
  return false;
}

/* Unless `is_ready`, there is an error in place of the function and its arguments. */
static void run_callback(lua_State *L, bool is_ready, bool wants_status) {
  digest.matched++;
  run_waiting_finalizers(L);
  inject_begin();
  bool is_kept = is_ready && try_call(L, lua_gettop(L) - BARE - 1, 2, HANDLER);
  memory_check();
  if (!is_kept) note_error(L);
  else if (wants_status) is_kept = note_status(L);
  digest.must_end |= !inject_end(is_kept);
  lua_settop(L, BARE);
}

static bool is_blank(const char *line, size_t size) {
  while (size > 0 && (line[size - 1] == ' ' || (line[size - 1] >= '\t' && line[size - 1] <= '\r'))) size--;
  return size == 0;
}

/* Makes the line the message at hand. Returns 0, or why it is none. */
static int parse(const char *line, size_t size) {
  int fault = PARSED;
  if (is_json) fault = json_parse(&message.tape, line, size, core.message_limit);
  else if (size >= INT32_MAX || (int64_t)size + 2 * ELEMENT_SIZE > core.message_limit) fault = TOO_LARGE;
  else json_wrap(&message.tape, "Payload", line, (uint32_t)size);
  if (fault || json_root(&message.tape)->kind != J_OBJECT) return fault ? fault : MALFORMED;
  message.line = line;
  message.size = size;
  return 0;
}

static void run_line(lua_State *L, const char *line, size_t size) {
  if (size >= 3 && !memcmp(line, "\xef\xbb\xbf", 3)) line += 3, size -= 3;
  size -= size > 0 && line[size - 1] == '\r';
  int fault = (int64_t)size > input_limit ? TOO_LONG : 0;
  if (!fault && is_blank(line, size)) {
    digest.blank++;
  } else if (fault || (fault = parse(line, size))) {
    note(fault, "", 0);
  } else {
    memory_review(L);
    meter_begin(L);
    Match match = matcher_run(L, HANDLER);
    if (match == NO) digest.unmatched++;
    else run_callback(L, match == YES && push_callback(L), true);
    message_end(L);
    meter_end();
  }
}

static void begin_digest(lua_State *L) {
  if (lua_gettop(L) != 0 || !lua_checkstack(L, OWN_SLOTS)) end_broken("a request that cannot be served now");
  digest.done = digest.matched = digest.unmatched = digest.blank = injections.size = injections.count = 0;
  digest.must_end = false;
  lua_rawgeti(L, REGISTRY, core.note_traceback);
  push_table(L, core.env);
  push_text(L, "process_message");
  json_make_key_slots(L);
  push_helper(L, "bare_callback");
}

static void put_digest(lua_State *L) {
  lua_settop(L, 0);
  memory_check();
  begin_message(DIGEST, 9);
  put_integer(digest.done);
  put_integer(digest.matched);
  put_integer(digest.unmatched);
  put_integer(digest.blank);
  put_bytes(digest.notes.data, digest.notes.size);
  put_integer(injections.count);
  put_integer(injections.size);
  put_bytes(injections.lines.data, injections.lines.size);
  put_meters();
  empty(&digest.notes);
  empty(&injections.lines);
  link_rest(); /* the next block is far off, and other plugins need the core */
}

/* The fields of an ipc.Block. */
void run_block(lua_State *L, Reader *request) {
  size_t size;
  int64_t room = take_integer(request), size_in_page = take_integer(request);
  const char *at = take_bytes(request, &size);
  if (size_in_page) at = batch_page(size = (size_t)size_in_page);
  const char *end = at + size;
  size_t sizes = take_array(request);

  Buffer lines = inbox; /* which the host's answers would overwrite */
  inbox = (Buffer){0};
  begin_digest(L);
  if (core.instruction_limit != UNLIMITED) memory_expect_young_garbage(L);
  batch_begin();
  do {
    const char *stop = sizes ? NULL : memchr(at, '\n', (size_t)(end - at));
    size = sizes ? (size_t)take_integer(request) : stop ? (size_t)(stop - at) : SIZE_MAX;
    if (size >= (size_t)(end - at)) end_broken("a malformed block");
    output.item = digest.done;
    run_line(L, at, size);
    at += size + 1;
    digest.done++;
    digest.must_end |= injections.size + LINE_OVERHEAD * injections.count > room || digest.notes.size > SPILL_BYTES;
  } while (at < end && !digest.must_end && batch_go_on((uint64_t)digest.done, 0));
  free(inbox.data);
  inbox = lines;
  put_digest(L);
}

/* The fields of an ipc.Timer. */
void run_timer(lua_State *L, Reader *request) {
  begin_digest(L);
  push_helper(L, "fire_timer");
  push_integer(L, take_integer(request));
  lua_pushboolean(L, take_boolean(request));
  output.item = 0;
  meter_begin(L);
  run_callback(L, true, false);
  meter_end();
  digest.done = 1;
  put_digest(L);
}

/* enlist(an ipc.Plugin in MessagePack): returns whether its input is JSON. */
static int enlist(lua_State *L) {
  static Buffer kept;
  size_t size;
  const char *data = luaL_checklstring(L, 1, &size);
  if (kept.data || !size) return luaL_error(L, "cannot enlist");
  add_bytes(&kept, data, size);
  Reader reader = {kept.data, kept.data + size};
  take_array(&reader);
  is_json = take_boolean(&reader);
  input_limit = take_integer(&reader);
  injections.limit = take_integer(&reader);
  if (!input_limit) input_limit = UNLIMITED;
  if (!injections.limit) injections.limit = UNLIMITED;
  matcher_load(&reader);
  lua_pushboolean(L, is_json);
  return 1;
}

void block_open(lua_State *L) {
  set_function(L, "enlist", enlist);
  message_open(L);
  inject_open(L);
}
