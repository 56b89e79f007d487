/* The module `bit`: the API of Lua BitOp, which LuaJIT has built in. Results are signed 32-bit numbers. */
#include "builtins.h"

/* The low 32 bits of the nearest whole number. Adding 1.5 * 2^52 moves them to the end of the mantissa. */
static uint32_t bits(lua_State *L, int slot) {
  int64_t integer;
  double shifted = luaL_checknumber(L, slot) + 0x1.8p52;
  if (lua_type(L, slot) != T_NUMBER || !to_integer(L, slot, &integer)) memcpy(&integer, &shifted, sizeof integer);
  return (uint32_t)integer;
}

static int give(lua_State *L, uint32_t result) {
  push_integer(L, (int32_t)result);
  return 1;
}

#define FOLD(name, operator)                                                                                           \
  static int name(lua_State *L) {                                                                                      \
    uint32_t result = bits(L, 1);                                                                                      \
    for (int slot = 2; slot <= lua_gettop(L); slot++) result operator bits(L, slot);                                   \
    return give(L, result);                                                                                            \
  }

#define SHIFT(name, expression)                                                                                        \
  static int name(lua_State *L) {                                                                                      \
    uint32_t x = bits(L, 1), n = bits(L, 2) & 31;                                                                      \
    return give(L, expression);                                                                                        \
  }

FOLD(band, &=)
FOLD(bor, |=)
FOLD(bxor, ^=)
SHIFT(lshift, x << n)
SHIFT(rshift, x >> n)
SHIFT(arshift, x >> 31 ? ~(~x >> n) : x >> n)
SHIFT(rol, x << n | x >> (-n & 31))
SHIFT(ror, x >> n | x << (-n & 31))

static int tobit(lua_State *L) { return give(L, bits(L, 1)); }

static int bnot(lua_State *L) { return give(L, ~bits(L, 1)); }

static int bswap(lua_State *L) { return give(L, __builtin_bswap32(bits(L, 1))); }

/* tohex(x, count = 8): the last digits, at most 8; in upper case if the count is negative. */
static int tohex(lua_State *L) {
  char text[8];
  uint32_t x = bits(L, 1);
  int64_t count = lua_type(L, 2) <= T_NIL ? 8 : (int32_t)bits(L, 2);
  const char *digits = count < 0 ? "0123456789ABCDEF" : "0123456789abcdef";
  size_t size = count < -8 || count > 8 ? 8 : (size_t)(count < 0 ? -count : count);
  for (size_t at = size; at-- > 0; x >>= 4) text[at] = digits[x & 15];
  lua_pushlstring(L, text, size);
  return 1;
}

int open_bit(lua_State *L) {
  static const Export exports[] = {
      {"arshift", arshift}, {"band", band},     {"bnot", bnot}, {"bor", bor}, {"bswap", bswap},
      {"bxor", bxor},       {"lshift", lshift}, {"rol", rol},   {"ror", ror}, {"rshift", rshift},
      {"tobit", tobit},     {"tohex", tohex},   {NULL, NULL},
  };
  return push_exports(L, exports);
}
