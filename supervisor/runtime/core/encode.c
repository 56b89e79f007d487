/* Lua values into MessagePack, in the outbox. data/bridge.py is the same in Python, and a test holds the two together.
 *
 * Every access is raw and makes no step of the collector, so neither a metamethod nor a finalizer runs. */
#include "core.h"

enum { SHOWN_KEY = 160 }; /* bytes: the 40 characters that a place shows */

/* So that no string or count outgrows its field, nor a message its frame. */
#define LARGEST_VALUE ((int64_t)INT32_MAX)

static struct {
  int64_t room;
  int64_t latest_handle; /* before the walk */
  int position;          /* of the value at hand, from 1 */
  int depth;             /* of the steps that lead from it to the part at hand */
  struct {
    const void *table;
    int key_slot; /* on the stack; or 0, for an index of a list */
    int64_t index;
  } steps[MAX_DEPTH];
  const char *fault, *kind; /* see ipc.Fault */
} walk;

static void put_byte(int byte) { *extend(&outbox, 1) = (uint8_t)byte; }

static void put_tagged(int tag, uint64_t value, int size) {
  uint8_t *at = extend(&outbox, 1 + (size_t)size);
  at[0] = (uint8_t)tag;
  store_big_endian(at + 1, value, size);
}

void put_nil(void) { put_byte(0xc0); }

void put_boolean(bool value) { put_byte(value ? 0xc3 : 0xc2); }

void put_integer(int64_t value) {
  if (value >= -32 && value < 128) put_byte((int)value);
  else if (value >= INT32_MIN && value <= INT32_MAX) put_tagged(0xd2, (uint64_t)value, 4);
  else put_tagged(0xd3, (uint64_t)value, 8);
}

static void put_string(const void *data, size_t size, bool is_text) {
  if (is_text && size < 32) put_byte(0xa0 + (int)size);
  else if (size < 256) put_tagged(is_text ? 0xd9 : 0xc4, size, 1);
  else put_tagged(is_text ? 0xdb : 0xc6, size, 4);
  if (size) memcpy(extend(&outbox, size), data, size);
}

void put_bytes(const void *data, size_t size) { put_string(data, size, false); }

void put_name(const char *name) { put_string(name, strlen(name), true); }

void put_array(size_t count) {
  if (count < 16) put_byte(0x90 + (int)count);
  else put_tagged(0xdd, count, 4);
}

void put_meters(void) {
  put_array(6);
  put_integer(meter.used);
  put_integer(meter.used > meter.most ? meter.used : meter.most);
  put_integer(memory.used > memory.base ? memory.used - memory.base : 0);
  put_integer(memory.peak);
  put_integer((int64_t)output.buffer.size);
  put_integer((int64_t)output.peak);
}

static bool is_utf8(const uint8_t *at, size_t size) {
  for (const uint8_t *end = at + size; at < end;) {
    uint64_t eight;
    int length = end - at >= 8 && (memcpy(&eight, at, 8), !(eight & 0x8080808080808080)) ? 8 : utf8_length(at, end);
    if (!length) return false;
    at += length;
  }
  return true;
}

static bool is_text(const char *data, size_t size) { return !core.is_binary && is_utf8((const uint8_t *)data, size); }

static bool refuse(const char *fault, int type) {
  walk.fault = fault;
  walk.kind = type == T_TABLE ? "table" : type == T_FUNCTION ? "function" : type == T_THREAD ? "coroutine" : "userdata";
  return false;
}

static bool charge(int64_t size) {
  walk.room -= size;
  return walk.room >= 0 || refuse("size", T_TABLE);
}

static bool put_scalar(lua_State *L, int slot, int type, const char *fault) {
  if (type == T_STRING) {
    size_t size;
    const char *data = lua_tolstring(L, slot, &size);
    if (size > ELEMENT_SIZE && !charge((int64_t)size - ELEMENT_SIZE)) return false;
    put_string(data, size, is_text(data, size));
  } else if (type == T_NUMBER) {
    int64_t integer;
    if (to_integer(L, slot, &integer)) {
      put_integer(integer);
    } else {
      double number = to_double(L, slot);
      uint64_t bits;
      memcpy(&bits, &number, sizeof bits);
      put_tagged(0xcb, bits, 8);
    }
  } else if (type == T_BOOLEAN) {
    put_boolean(lua_toboolean(L, slot));
  } else if (type == T_NIL || (is_null(L, slot) && strcmp(fault, "key"))) {
    put_nil();
  } else {
    return refuse(fault, type);
  }
  return true;
}

/* The length of the table as a list, or -1 if it is a dict. `slot` is the top. */
int64_t list_length(lua_State *L, int slot) {
  int64_t count = 0, last = 0, key;
  for (lua_pushnil(L); lua_next(L, slot); lua_settop(L, slot + 1)) {
    if (lua_type(L, slot + 1) != T_NUMBER || !to_integer(L, slot + 1, &key) || key < 1) {
      lua_settop(L, slot);
      return -1;
    }
    count++;
    if (key > last) last = key;
  }
  push_table(L, core.lists);
  lua_pushvalue(L, slot);
  lua_rawget(L, -2);
  bool is_marked = lua_type(L, -1) == T_NUMBER;
  double given = is_marked ? to_double(L, -1) : 0; /* a state file can hold any number */
  lua_settop(L, slot);
  if (!is_marked) return count > 0 && count == last ? count : -1;
  int64_t mark = given > -0x1p53 && given < 0x1p53 ? (int64_t)given : (int64_t)1 << 53;
  if (last - count > (mark < 0 ? -mark : mark)) return -1;
  return last > -mark ? last : -mark;
}

static bool put_value(lua_State *L, int slot);

/* Puts the value at `slot`, which is the top, as one step further down. On a refusal the step stays. */
static bool put_part(lua_State *L, int slot, int key_slot, int64_t index) {
  walk.steps[walk.depth].key_slot = key_slot;
  walk.steps[walk.depth++].index = index;
  if (!put_value(L, slot)) return false;
  walk.depth--;
  lua_settop(L, slot - 1);
  return true;
}

static bool put_list(lua_State *L, int slot, int64_t length) {
  if (!charge(ELEMENT_SIZE * length)) return false;
  put_array((size_t)length);
  for (int64_t index = 1; index <= length; index++) {
    lua_rawgeti(L, slot, (Index)index);
    if (!put_part(L, slot + 1, 0, index)) return false;
  }
  return true;
}

static bool put_dict(lua_State *L, int slot) {
  size_t header = outbox.size;
  uint64_t count = 0;
  put_tagged(0xdf, 0, 4);
  for (lua_pushnil(L); lua_next(L, slot); count++) {
    int type = lua_type(L, slot + 1);
    if (type == T_BOOLEAN) { /* in Python, True is 1 and False is 0 */
      lua_rawgeti(L, slot, lua_toboolean(L, slot + 1));
      if (lua_type(L, -1) != T_NIL) return refuse("collision", T_TABLE);
      pop(L, 1);
    }
    if (!charge(2 * ELEMENT_SIZE) || !put_scalar(L, slot + 1, type, "key")) return false;
    if (!put_part(L, slot + 2, slot + 1, 0)) return false;
  }
  store_big_endian(outbox.data + header + 1, count, 4);
  return true;
}

static bool put_function(lua_State *L, int slot) {
  if (!lua_checkstack(L, 3)) return refuse("stack", T_TABLE);
  int64_t number = hold_function(L, slot);
  if (!number) return refuse("handles", T_FUNCTION);
  put_tagged(0xc9, 8, 4);
  put_tagged(FUNCTION_EXTENSION, (uint64_t)number, 8);
  return true;
}

static bool put_value(lua_State *L, int slot) {
  int type = lua_type(L, slot);
  if (type == T_FUNCTION && core.has_handles) return put_function(L, slot);
  if (type != T_TABLE) return put_scalar(L, slot, type, "value");
  if (walk.depth >= MAX_DEPTH) return refuse("depth", T_TABLE);
  if (!lua_checkstack(L, 4)) return refuse("stack", T_TABLE);
  walk.steps[walk.depth].table = lua_topointer(L, slot);
  int64_t length = list_length(L, slot);
  return length < 0 ? put_dict(L, slot) : put_list(L, slot, length);
}

/* Puts `count` values, from the slot `first` on, within one message_limit. If that fails, the keys that lead to the
 * fault are left on the stack for `put_refusal`, and the outbox holds nothing of use. */
bool put_values(lua_State *L, int first, int count) {
  int top = lua_gettop(L);
  walk.room = core.message_limit < LARGEST_VALUE ? core.message_limit : LARGEST_VALUE;
  walk.depth = 0;
  walk.latest_handle = latest_handle;
  for (walk.position = 1; walk.position <= count; walk.position++) {
    int slot = first + walk.position - 1;
    if (!charge(ELEMENT_SIZE)) return false;
    if (slot != top && lua_type(L, slot) == T_TABLE) {
      if (!lua_checkstack(L, 1)) return refuse("stack", T_TABLE);
      lua_pushvalue(L, slot);
      if (!put_value(L, top + 1)) return false;
      pop(L, 1);
    } else if (!put_value(L, slot)) {
      return false;
    }
  }
  return true;
}

static void put_shown_key(lua_State *L, int slot) {
  if (lua_type(L, slot) != T_STRING) {
    put_scalar(L, slot, lua_type(L, slot), "key");
    return;
  }
  size_t size;
  const char *data = lua_tolstring(L, slot, &size);
  bool as_text = is_text(data, size);
  if (size > SHOWN_KEY)
    for (size = SHOWN_KEY; as_text && (data[size] & 0xc0) == 0x80;) size--;
  put_string(data, size, as_text);
}

/* A cycle first shows as too much depth or size, and is recognised here. */
static void cut_at_a_cycle(void) {
  for (int inner = 1; inner < walk.depth; inner++)
    for (int outer = 0; outer < inner; outer++)
      if (walk.steps[outer].table == walk.steps[inner].table) {
        walk.depth = inner;
        walk.fault = "cycle";
        return;
      }
}

/* An ipc.Fault, for the latest `put_values`. The host puts it into words, and never sees the functions before it. */
void put_refusal(lua_State *L) {
  for (int64_t number = latest_handle; number > walk.latest_handle && lua_checkstack(L, 3); number--)
    release_function(L, number);
  cut_at_a_cycle();
  put_array(4);
  put_name(walk.fault);
  put_name(walk.kind);
  put_integer(walk.position);
  put_array((size_t)walk.depth);
  for (int step = 0; step < walk.depth; step++) {
    if (walk.steps[step].key_slot) put_shown_key(L, walk.steps[step].key_slot);
    else put_integer(walk.steps[step].index);
  }
}
