/* The module `hyperloglog`. A sketch is held as Redis's dense string, and hashes as Redis does, so sketches of
 * lua_sandbox and of Redis can be merged with it: a header, and then 2^14 registers of 6 bits, the low bits first. */
#include "builtins.h"

enum { INDEX_BITS = 14, REGISTERS = 1 << INDEX_BITS, HEADER = 16, TEXT_SIZE = HEADER + REGISTERS * 6 / 8 };

static const uint8_t EMPTY_HEADER[HEADER] = {'H', 'Y', 'L', 'L', [15] = 0x80}; /* dense, and with no count in it */

typedef struct {
  double count;                /* or -1, if it must be worked out anew */
  uint8_t text[TEXT_SIZE + 1]; /* one more, so that every register can be read as part of two bytes */
} Sketch;

static Class sketches = {.expected = "hyperloglog expected"};

static unsigned get_register(const Sketch *sketch, unsigned index) {
  const uint8_t *at = sketch->text + HEADER + index * 6 / 8;
  return (unsigned)(at[0] | at[1] << 8) >> index * 6 % 8 & 63;
}

/* Returns whether it was lower. */
static bool raise_register(Sketch *sketch, unsigned index, unsigned rank) {
  unsigned old = get_register(sketch, index);
  if (rank <= old) return false;
  uint8_t *at = sketch->text + HEADER + index * 6 / 8;
  unsigned change = (old ^ rank) << index * 6 % 8;
  at[0] ^= (uint8_t)change;
  at[1] ^= (uint8_t)(change >> 8);
  sketch->count = -1;
  return true;
}

static uint64_t little_endian(const uint8_t *at, size_t size) {
  uint64_t value = 0;
  while (size-- > 0) value = value << 8 | at[size];
  return value;
}

/* MurmurHash64A, with Redis's seed. */
static uint64_t hash_of(const uint8_t *at, size_t size) {
  const uint64_t factor = 0xc6a4a7935bd1e995;
  uint64_t hash = 0xadc83b19 ^ size * factor;
  for (; size >= 8; at += 8, size -= 8) {
    uint64_t word = little_endian(at, 8) * factor;
    hash = (hash ^ (word ^ word >> 47) * factor) * factor;
  }
  if (size) hash = (hash ^ little_endian(at, size)) * factor;
  hash = (hash ^ hash >> 47) * factor;
  return hash ^ hash >> 47;
}

/* Ertl's improved estimator (arXiv:1702.01284), less its term for full registers, which takes 2^50 keys to matter. */
static double estimate(const Sketch *sketch) {
  int ranks[64] = {0};
  for (unsigned index = 0; index < REGISTERS; index++) ranks[get_register(sketch, index)]++;
  if (ranks[0] == REGISTERS) return 0;
  double sum = 0, power = (double)ranks[0] / REGISTERS, sigma = power;
  for (int rank = 63; rank > 0; rank--) sum = (sum + ranks[rank]) / 2;
  for (double weight = 1; (power *= power) > 0; weight *= 2) sigma += power * weight;
  return 0.7213475204444817 * REGISTERS * REGISTERS / (sum + REGISTERS * sigma); /* 1 / (2 ln 2) */
}

static int push_count(lua_State *L, Sketch *sketch) {
  if (sketch->count < 0) sketch->count = estimate(sketch);
  if (sketch->count < 0x1p53) push_integer(L, (int64_t)(sketch->count + 0.5));
  else lua_pushnumber(L, sketch->count);
  return 1;
}

static void reset(Sketch *sketch) {
  memset(sketch, 0, sizeof *sketch);
  memcpy(sketch->text, EMPTY_HEADER, HEADER);
}

static void absorb(Sketch *sketch, const Sketch *other) {
  for (unsigned index = 0; index < REGISTERS; index++) raise_register(sketch, index, get_register(other, index));
}

static int create(lua_State *L) {
  reset(new_object(L, &sketches, sizeof(Sketch)));
  return 1;
}

/* A number is hashed as a double, so that it is the same key on every engine; unless no double is equal to it. */
static int add(lua_State *L) {
  Sketch *sketch = check_object(L, &sketches, 1);
  size_t size = 8;
  double number = to_double(L, 2);
  int64_t integer;
  const void *key = &number;
  if (lua_type(L, 2) == T_STRING) key = lua_tolstring(L, 2, &size);
  else if (lua_type(L, 2) != T_NUMBER) luaL_argerror(L, 2, "must be a string or number");
  else if (to_integer(L, 2, &integer) && (number >= 0x1p63 || (int64_t)number != integer)) key = &integer;
  uint64_t hash = hash_of(key, size);
  unsigned rank = 1 + (unsigned)__builtin_ctzll(hash >> INDEX_BITS | (uint64_t)1 << (64 - INDEX_BITS));
  lua_pushboolean(L, raise_register(sketch, hash % REGISTERS, rank));
  return 1;
}

/* count(sketch, ...): of their union. */
static int count(lua_State *L) {
  Sketch *first = check_object(L, &sketches, 1);
  if (lua_gettop(L) == 1) return push_count(L, first);
  Sketch all = *first;
  for (int slot = 2; slot <= lua_gettop(L); slot++) absorb(&all, check_object(L, &sketches, slot));
  return push_count(L, &all);
}

static int merge(lua_State *L) {
  Sketch *sketch = check_object(L, &sketches, 1);
  absorb(sketch, check_object(L, &sketches, 2));
  lua_settop(L, 1);
  return 1;
}

static int clear(lua_State *L) {
  reset(check_object(L, &sketches, 1));
  return 0;
}

static int tostring(lua_State *L) {
  Sketch *sketch = check_object(L, &sketches, 1);
  lua_pushlstring(L, (const char *)sketch->text, TEXT_SIZE);
  return 1;
}

/* Any bytes are valid registers. A count in the header is not believed. */
static int fromstring(lua_State *L) {
  Sketch *sketch = check_object(L, &sketches, 1);
  size_t size;
  const char *text = luaL_checklstring(L, 2, &size);
  if (size != TEXT_SIZE || memcmp(text, EMPTY_HEADER, 5))
    luaL_argerror(L, 2, "not a dense hyperloglog, which has 12304 bytes and starts with HYLL");
  memcpy(sketch->text + HEADER, text + HEADER, TEXT_SIZE - HEADER);
  sketch->count = -1;
  return 0;
}

int open_hyperloglog(lua_State *L) {
  static const Export exports[] = {
      {"add", add},     {"clear", clear}, {"count", count},       {"fromstring", fromstring},
      {"merge", merge}, {"new", create},  {"tostring", tostring}, {NULL, NULL},
  };
  open_class(L, &sketches);
  return push_exports(L, exports);
}
