/* MessagePack from the host into Lua values.
 *
 * The host has applied the rules of conversion. Every length is checked here all the same, and whatever is not plain
 * data is malformed. */
#include "core.h"

static const char MALFORMED[] = "a malformed message";
static const char NO_STACK[] = "stack overflow (a value from the host does not fit)";

typedef struct {
  enum { BAD, NIL, BOOLEAN, INTEGER, FLOAT, STRING, ARRAY, MAP, FUNCTION } kind;
  union {
    int64_t integer; /* of a boolean or a function too */
    double number;
    size_t size; /* no more than the bytes that are left */
  };
} Head;

static bool take_field(Reader *reader, int size, uint64_t *value) {
  if (reader->end - reader->at < size) return false;
  *value = load_big_endian(reader->at, size);
  reader->at += size;
  return true;
}

static inline Head sized(const Reader *reader, int kind, uint64_t size) {
  return (Head){.kind = size <= (uint64_t)(reader->end - reader->at) ? kind : BAD, .size = (size_t)size};
}

static Head take_long_head(Reader *reader, int first) {
  uint64_t field;
  if (first >= 0xc4 && first <= 0xc6 && take_field(reader, 1 << (first - 0xc4), &field))
    return sized(reader, STRING, field);
  if (first >= 0xd9 && first <= 0xdb && take_field(reader, 1 << (first - 0xd9), &field))
    return sized(reader, STRING, field);
  if (first >= 0xdc && first <= 0xdf && take_field(reader, first & 1 ? 4 : 2, &field) && field <= INT32_MAX)
    return sized(reader, first < 0xde ? ARRAY : MAP, field);
  if (first >= 0xcc && first <= 0xcf && take_field(reader, 1 << (first - 0xcc), &field) && field <= INT64_MAX)
    return (Head){.kind = INTEGER, .integer = (int64_t)field};
  if (first >= 0xd0 && first <= 0xd3 && take_field(reader, 1 << (first - 0xd0), &field)) {
    uint64_t sign = (uint64_t)1 << ((8 << (first - 0xd0)) - 1);
    return (Head){.kind = INTEGER, .integer = (int64_t)((field ^ sign) - sign)};
  }
  if (first == 0xcb && take_field(reader, 8, &field)) {
    Head head = {.kind = FLOAT};
    memcpy(&head.number, &field, sizeof field);
    return head;
  }
  if (first == 0xd7 && take_field(reader, 1, &field) && field == FUNCTION_EXTENSION && take_field(reader, 8, &field))
    return (Head){.kind = FUNCTION, .integer = (int64_t)field};
  if (first == 0xc2 || first == 0xc3) return (Head){.kind = BOOLEAN, .integer = first == 0xc3};
  return (Head){.kind = first == 0xc0 ? NIL : BAD};
}

static inline Head take_head(Reader *reader) {
  if (reader->at >= reader->end) return (Head){.kind = BAD};
  int first = *reader->at++;
  if (first < 0x80 || first >= 0xe0) return (Head){.kind = INTEGER, .integer = (int8_t)first};
  if (first < 0xa0) return sized(reader, first < 0x90 ? MAP : ARRAY, first & 0x0f);
  if (first < 0xc0) return sized(reader, STRING, first & 0x1f);
  return take_long_head(reader, first);
}

/* The fields of a message. The host makes those itself, so a wrong one ends the process. */

static Head expect(Reader *reader, unsigned kind) {
  Head head = take_head(reader);
  if (head.kind != kind) end_broken(MALFORMED);
  return head;
}

size_t take_array(Reader *reader) { return expect(reader, ARRAY).size; }

int64_t take_integer(Reader *reader) { return expect(reader, INTEGER).integer; }

bool take_boolean(Reader *reader) { return expect(reader, BOOLEAN).integer; }

const char *take_bytes(Reader *reader, size_t *size) {
  *size = expect(reader, STRING).size;
  reader->at += *size;
  return (const char *)reader->at - *size;
}

/* Values */

static const char *push_at(lua_State *L, Reader *reader, Head head, int depth);

/* The table at the top is marked with its length, negated if it ends in nil; that is how it goes back as a list. Takes
 * three slots. */
void mark_list(lua_State *L, int length, bool ends_in_nil) {
  push_table(L, core.lists);
  lua_pushvalue(L, -2);
  push_integer(L, ends_in_nil ? -length : length);
  lua_rawset(L, -3);
  pop(L, 1);
}

static const char *push_list(lua_State *L, Reader *reader, int length, int depth) {
  Head item = {.kind = BAD};
  lua_createtable(L, length, 0);
  for (int index = 0; index < length; index++) {
    const char *problem = push_at(L, reader, item = take_head(reader), depth);
    if (problem) return problem;
    lua_rawseti(L, -2, index + 1);
  }
  mark_list(L, length, item.kind == NIL && !core.has_nulls);
  return NULL;
}

static const char *push_dict(lua_State *L, Reader *reader, int count, int depth) {
  lua_createtable(L, 0, count);
  for (; count > 0; count--) {
    Head key = take_head(reader);
    if (key.kind <= NIL || key.kind >= ARRAY || (key.kind == FLOAT && key.number != key.number)) return MALFORMED;
    push_at(L, reader, key, depth);
    const char *problem = push_at(L, reader, take_head(reader), depth);
    if (problem) return problem;
    lua_rawset(L, -3);
  }
  return NULL;
}

static const char *push_at(lua_State *L, Reader *reader, Head head, int depth) {
  switch (head.kind) {
  case STRING:
    lua_pushlstring(L, (const char *)reader->at, head.size);
    reader->at += head.size;
    return NULL;
  case INTEGER: push_integer(L, head.integer); return NULL;
  case FLOAT: lua_pushnumber(L, head.number); return NULL;
  case BOOLEAN: lua_pushboolean(L, (int)head.integer); return NULL;
  case NIL:
    if (depth > 0 && core.has_nulls) lua_pushlightuserdata(L, NULL);
    else lua_pushnil(L);
    return NULL;
  case FUNCTION: return !lua_checkstack(L, 2) ? NO_STACK : push_function(L, head.integer) ? NULL : MALFORMED;
  case ARRAY:
  case MAP:
    if (depth >= MAX_DEPTH) return MALFORMED;
    if (!lua_checkstack(L, 4)) return NO_STACK;
    return (head.kind == ARRAY ? push_list : push_dict)(L, reader, (int)head.size, depth + 1);
  default: return MALFORMED;
  }
}

/* Needs `count` free slots. Returns NULL; or why it could not, with rubbish left on the stack. */
const char *push_values(lua_State *L, Reader *reader, size_t count) {
  const char *problem = NULL;
  memory_stretch();
  for (; count > 0 && !problem; count--) problem = push_at(L, reader, take_head(reader), 0);
  memory_unstretch(L);
  return problem;
}
