/* `inject_message` and `inject_payload`. Their lines wait here, and travel with the reply. host/blocks.py checks them.
 */
#include <stdio.h>

#include "plugin.h"

enum { LONGEST_LABEL = 255 };

Injections injections;

static bool is_allowed;
static int64_t size_before, count_before; /* this call */

void inject_begin(void) {
  is_allowed = true;
  size_before = injections.size;
  count_before = injections.count;
  output_mark();
}

/* Unless `is_kept`, takes back the call's lines, and what it did to the payload. Returns false if the host has some of
 * those lines already, so that no others may follow in this request. */
bool inject_end(bool is_kept) {
  is_allowed = false;
  output_unmark(is_kept);
  if (is_kept) return true;
  size_t size = (size_t)(injections.size - size_before);
  bool is_whole = size <= injections.lines.size;
  injections.lines.size = is_whole ? injections.lines.size - size : 0;
  injections.size = size_before;
  injections.count = count_before;
  return is_whole;
}

/* Without a position, as a host function's error is. */
static void refuse(lua_State *L, const char *format, int64_t number) {
  char text[128];
  snprintf(text, sizeof text, format, (long long)number);
  push_text(L, text);
  lua_error(L);
}

static void check_may_inject(lua_State *L) {
  check_not_busy(L);
  if (!is_allowed) refuse(L, "messages can be injected only from process_message and timer_event", 0);
  if (injections.count - count_before >= injections.limit)
    refuse(L, "inject_limit exceeded (%lld messages in one call)", injections.limit);
}

/* The line is from `start` on in the buffer. */
static int keep_line(lua_State *L, size_t start) {
  Buffer *lines = &injections.lines;
  int64_t size = (int64_t)(lines->size - start) + 1;
  if (injections.size - size_before + size > MOST_IN_A_CALL) {
    lines->size = start;
    refuse(L, "one call may inject at most %lld bytes", MOST_IN_A_CALL);
  }
  add_text(lines, "\n");
  injections.size += size;
  injections.count++;
  if (lines->size > SPILL_BYTES) {
    begin_message(SPILL, 1);
    put_bytes(lines->data, lines->size);
    send_message();
    empty(lines);
  }
  return 0;
}

static int inject_message(lua_State *L) {
  Buffer *lines = &injections.lines;
  if (lua_type(L, 1) != T_TABLE) refuse_argument(L, 1, "inject_message", "table");
  check_may_inject(L);
  lua_settop(L, 1);
  size_t start = lines->size;
  json_write(L, lines, "inject_message");
  int64_t size = (int64_t)(lines->size - start);
  bool is_list = lines->data[start] == '[';
  if (is_list || size > core.output_limit) lines->size = start;
  if (is_list) refuse(L, "bad argument #1 to 'inject_message' (a table with named keys expected, got a list)", 0);
  if (size > core.output_limit) refuse(L, "output_limit exceeded: the message is %lld bytes as JSON", size);
  return keep_line(L, start);
}

/* In characters if it is text, and else in bytes. */
static size_t length_of(const char *data, size_t size) {
  size_t count = 0;
  for (const uint8_t *at = (const uint8_t *)data, *end = at + size; at < end; count++) {
    int length = utf8_length(at, end);
    if (!length || core.is_binary) return size;
    at += length;
  }
  return count;
}

/* inject_payload(type, name, ...) */
static int inject_payload(lua_State *L) {
  Buffer *lines = &injections.lines;
  const char *labels[] = {"txt", ""};
  size_t sizes[] = {3, 0};
  for (int slot = 1; slot <= 2; slot++) {
    if (lua_type(L, slot) == T_STRING) labels[slot - 1] = lua_tolstring(L, slot, &sizes[slot - 1]);
    else if (lua_type(L, slot) > T_NIL) luaL_error(L, "bad argument #%d to 'inject_payload' (string expected)", slot);
  }
  append_all(L, 3, "inject_payload", 1);
  check_may_inject(L);
  if (length_of(labels[0], sizes[0]) > LONGEST_LABEL || length_of(labels[1], sizes[1]) > LONGEST_LABEL)
    refuse(L, "a payload's type and name must be strings of at most %lld characters", LONGEST_LABEL);
  size_t start = lines->size;
  add_text(lines, "{\"Fields\":{\"payload_name\":");
  json_write_string(lines, labels[1], sizes[1]);
  add_text(lines, ",\"payload_type\":");
  json_write_string(lines, labels[0], sizes[0]);
  add_text(lines, "},\"Payload\":");
  json_write_string(lines, output.buffer.size ? (char *)output.buffer.data : "", output.buffer.size);
  add_text(lines, ",\"Type\":\"inject_payload\"}");
  output_drop();
  return keep_line(L, start);
}

void inject_open(lua_State *L) {
  set_function(L, "inject_message", inject_message);
  set_function(L, "inject_payload", inject_payload);
}
