/* Lua values into JSON: keys sorted, and nothing that a terminal or a reader of lines would act on.
 *
 * The text is what Python's `json` writes for the value as it would reach the host; a test holds the two together.
 * Every access is raw and makes no Lua object, so neither a metamethod nor a finalizer runs. */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "json.h"

enum { LARGEST_COST = INT32_MAX / 8 }; /* so that the text, with its escapes, is a string on every engine */

typedef struct {
  size_t key, key_size; /* in `names`, as it is sorted */
  size_t start, size;   /* of "key":value in the text */
} Entry;

static Buffer entries, names, unsorted; /* the first two are stacks, of the objects that are open */
static int64_t room;
static bool has_twins;

static void add_byte(Buffer *text, int byte) { *extend(text, 1) = (uint8_t)byte; }

static void add_integer(Buffer *text, int64_t value) {
  char digits[20], *end = digits + sizeof digits, *at = end;
  uint64_t rest = value < 0 ? 0 - (uint64_t)value : (uint64_t)value;
  do *--at = (char)('0' + rest % 10);
  while (rest /= 10);
  if (value < 0) *--at = '-';
  add_bytes(text, at, (size_t)(end - at));
}

static bool reads_back(int64_t digits, int exponent, double number) {
  char text[48];
  snprintf(text, sizeof text, "%llde%d", (long long)digits, exponent);
  return strtod(text, NULL) == number;
}

/* The fewest digits that, times ten to the `exponent`, read back as this positive number; perhaps with zeros after. */
static int64_t shortest(double number, int *exponent) {
  int64_t digits = number < 1e9 ? (int64_t)(number * 1e6 + 0.5) : 0;
  *exponent = -6;
  if ((double)digits / 1e6 == number) return digits;
  for (int count = number < DBL_MIN ? 1 : DBL_DIG;; count++) {
    char text[32], *at = text;
    snprintf(text, sizeof text, "%.*e", count - 1, number);
    for (digits = 0; *at != 'e'; at++)
      if (*at >= '0' && *at <= '9') digits = digits * 10 + *at - '0';
    *exponent = atoi(at + 1) - count + 1;
    if (count == 17 || reads_back(digits, *exponent, number)) return digits;
    /* Above a power of two the doubles are twice as far apart, so the farther neighbour may do. */
    if (count == 16 && reads_back(digits + 1, *exponent, number)) return digits + 1;
  }
}

/* As Python's `repr`. */
static void add_float(Buffer *text, double number) {
  if (signbit(number)) add_byte(text, '-');
  number = fabs(number);
  if (number == 0 || isinf(number)) {
    add_text(text, number == 0 ? "0.0" : "inf");
    return;
  }
  int exponent;
  char digits[32];
  Buffer view = {(uint8_t *)digits, 0, sizeof digits};
  add_integer(&view, shortest(number, &exponent));
  int count = (int)view.size, point = count + exponent; /* how many digits come before the point */
  while (digits[count - 1] == '0') count--;
  bool is_fixed = point > -4 && point <= 16;
  int before = is_fixed ? point : 1;
  for (int at = before > 0 ? 0 : before - 1; at < count || (is_fixed && at <= before); at++) {
    if (at == before) add_byte(text, '.');
    add_byte(text, at >= 0 && at < count ? digits[at] : '0');
  }
  if (!is_fixed) add_bytes(text, digits, (size_t)snprintf(digits, sizeof digits, "e%+03d", point - 1));
}

static void add_hex(Buffer *text, const char *prefix, int byte) {
  add_text(text, prefix);
  add_byte(text, "0123456789abcdef"[byte >> 4]);
  add_byte(text, "0123456789abcdef"[byte & 15]);
}

/* A byte that is not UTF-8 becomes the four characters \xNN. */
void json_write_string(Buffer *text, const char *data, size_t size) {
  static const char special[] = "\"\\\b\f\n\r\t", letters[] = "\"\\bfnrt";
  add_byte(text, '"');
  for (const uint8_t *at = (const uint8_t *)data, *end = at + size;;) {
    const uint8_t *from = at;
    while (at < end && *at >= ' ' && *at < 0x7f && *at != '"' && *at != '\\') at++;
    add_bytes(text, from, (size_t)(at - from));
    if (at == end) break;
    int length = utf8_length(at, end);
    const char *found = length == 1 ? memchr(special, *at, sizeof special - 1) : NULL;
    if (found) add_bytes(text, (char[]){'\\', letters[found - special]}, 2);
    else if (length == 0) add_hex(text, "\\\\x", *at);
    else if (length == 1 || (at[0] == 0xc2 && at[1] < 0xa0)) add_hex(text, "\\u00", at[length - 1]);
    else if (at[0] == 0xe2 && at[1] == 0x80 && (at[2] | 1) == 0xa9) add_hex(text, "\\u20", at[2] - 0x80);
    else add_bytes(text, at, (size_t)length);
    at += length ? length : 1;
  }
  add_byte(text, '"');
}

static bool charge(int64_t size) { return (room -= size) >= 0; }

/* A scalar, as a value; or as a key, which is plain text that is yet to be quoted. */
static bool add_scalar(lua_State *L, int slot, Buffer *text, bool is_key) {
  int type = lua_type(L, slot);
  int64_t integer;
  if (type == T_STRING) {
    size_t size;
    const char *data = lua_tolstring(L, slot, &size);
    if (size > ELEMENT_SIZE && !charge((int64_t)size - ELEMENT_SIZE)) return false;
    if (!is_key) json_write_string(text, data, size);
    else
      for (const uint8_t *at = (const uint8_t *)data, *end = at + size; at < end;) {
        const uint8_t *from = at;
        for (int length; at < end && (length = utf8_length(at, end));) at += length;
        add_bytes(text, from, (size_t)(at - from));
        if (at < end) add_hex(text, "\\x", *at++);
      }
  } else if (type == T_NUMBER && to_integer(L, slot, &integer)) {
    add_integer(text, integer);
  } else if (type == T_NUMBER && (is_key || isfinite(to_double(L, slot)))) {
    add_float(text, to_double(L, slot));
  } else if (type == T_BOOLEAN) {
    add_text(text, lua_toboolean(L, slot) ? "true" : "false");
  } else if (!is_key && (type == T_NIL || type == T_NUMBER || (type == T_POINTER && !lua_topointer(L, slot)))) {
    add_text(text, "null");
  } else {
    return false;
  }
  return true;
}

static int compare(const Entry *one, const Entry *other) {
  return compare_bytes(names.data + one->key, one->key_size, names.data + other->key, other->key_size);
}

/* Shell's sort. The C library's may make system calls. */
static void sort(Entry *all, size_t count) {
  for (size_t gap = count < 16 ? 1 : count / 3; gap > 0; gap = gap == 2 ? 1 : gap * 5 / 11)
    for (size_t next = gap; next < count; next++) {
      Entry entry = all[next];
      size_t at = next;
      for (; at >= gap && compare(&all[at - gap], &entry) > 0; at -= gap) all[at] = all[at - gap];
      all[at] = entry;
    }
}

static bool add_value(lua_State *L, int slot, Buffer *text, int depth);

/* The entries are written in the table's order, and then moved into theirs. */
static bool add_object(lua_State *L, int slot, Buffer *text, int depth) {
  size_t start = text->size, first = entries.size, first_name = names.size, count = 0;
  for (lua_pushnil(L); lua_next(L, slot); lua_settop(L, slot + 1), count++) {
    Entry entry = {.key = names.size, .start = text->size};
    if (!charge(2 * ELEMENT_SIZE) || !add_scalar(L, slot + 1, &names, true)) return false;
    entry.key_size = names.size - entry.key;
    json_write_string(text, (char *)names.data + entry.key, entry.key_size);
    add_byte(text, ':');
    if (!add_value(L, slot + 2, text, depth)) return false;
    entry.size = text->size - entry.start;
    add_bytes(&entries, &entry, sizeof entry);
  }
  Entry *all = (Entry *)(entries.data + first);
  sort(all, count);
  unsorted.size = 0;
  if (count) add_bytes(&unsorted, text->data + start, text->size - start);
  text->size = start;
  add_byte(text, '{');
  for (size_t index = 0; index < count; index++) {
    if (index) add_byte(text, ',');
    has_twins |= index && !compare(&all[index - 1], &all[index]);
    add_bytes(text, unsorted.data + (all[index].start - start), all[index].size);
  }
  add_byte(text, '}');
  entries.size = first;
  names.size = first_name;
  return true;
}

/* `slot` is the top. */
static bool add_value(lua_State *L, int slot, Buffer *text, int depth) {
  if (lua_type(L, slot) != T_TABLE) return add_scalar(L, slot, text, false);
  if (depth >= MAX_DEPTH || !lua_checkstack(L, 4)) return false;
  int64_t length = list_length(L, slot);
  if (length < 0) return add_object(L, slot, text, depth + 1);
  if (!charge(ELEMENT_SIZE * length)) return false;
  add_byte(text, '[');
  for (int64_t index = 1; index <= length; index++) {
    if (index > 1) add_byte(text, ',');
    lua_rawgeti(L, slot, (Index)index);
    if (!add_value(L, slot + 1, text, depth + 1)) return false;
    pop(L, 1);
  }
  add_byte(text, ']');
  return true;
}

/* Appends the one value on the stack, or raises with the text as it was. `caller` is as in ipc.BadValue. */
void json_write(lua_State *L, Buffer *text, const char *caller) {
  size_t start = text->size;
  room = (core.message_limit < LARGEST_COST ? core.message_limit : LARGEST_COST) - ELEMENT_SIZE;
  has_twins = false;
  extend(&entries, 0);
  extend(&names, 0);
  bool is_written = add_value(L, 1, text, 0);
  empty(&entries);
  empty(&names);
  empty(&unsorted);
  if (is_written && !has_twins) return;
  text->size = start;
  lua_settop(L, 1);
  outbox.size = 0;
  bool has_handles = core.has_handles;
  core.has_handles = false;
  bool has_fault = !is_written && !put_values(L, 1, 1); /* which finds the place */
  core.has_handles = has_handles;
  if (has_fault) {
    begin_message(BAD_VALUE, 2);
    put_name(caller);
    put_refusal(L);
    converse(L);
  }
  if (!is_written) push_text(L, "the value is too large for JSON");
  else if (!strcmp(caller, "inject_message")) push_text(L, "two keys of the message are the same in JSON");
  else push_text(L, "two keys of a table are the same in JSON, as 1 and \"1\" are");
  lua_error(L);
}
