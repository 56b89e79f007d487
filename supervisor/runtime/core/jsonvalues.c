/* Makes Lua values of a tape, and offers JSON to our Lua. */
#include <stdio.h>

#include "json.h"

/* Messages mostly have the keys of the one before, in the same order, and copying a string from a stack slot is far
 * quicker than having the engine find it again. */
enum { LONGEST_KEPT_KEY = 28 };
static struct {
  int first_slot, next; /* the former is 0 while none are to be used */
  struct {
    uint32_t size; /* 0 for a slot that holds none */
    char text[LONGEST_KEPT_KEY];
  } kept[KEPT_KEYS];
} keys;

/* Needs KEPT_KEYS free slots. */
void json_make_key_slots(lua_State *L) {
  for (int i = 0; i < KEPT_KEYS; i++) {
    lua_pushnil(L);
    keys.kept[i].size = 0;
  }
}

static inline void push_key(lua_State *L, const Token *key) {
  int i = keys.next;
  if (!keys.first_slot || i == KEPT_KEYS || key->size == 0 || key->size > LONGEST_KEPT_KEY) {
    lua_pushlstring(L, key->text, key->size);
    return;
  }
  keys.next++;
  uint32_t same = 0;
  if (keys.kept[i].size == key->size)
    while (same < key->size && keys.kept[i].text[same] == key->text[same]) same++;
  if (same < key->size) {
    lua_pushlstring(L, key->text, key->size);
    replace(L, keys.first_slot + i);
    memcpy(keys.kept[i].text, key->text, keys.kept[i].size = key->size);
  }
  lua_pushvalue(L, keys.first_slot + i);
}

/* Returns the next token, or NULL if the stack is full. */
static const Token *push_token(lua_State *L, const Token *token, bool has_nulls) {
  switch (token->kind) {
  case J_STRING: lua_pushlstring(L, token->text, token->size); return token + 1;
  case J_INTEGER: push_integer(L, token->integer); return token + 1;
  case J_FLOAT: lua_pushnumber(L, token->number); return token + 1;
  case J_FALSE:
  case J_TRUE: lua_pushboolean(L, token->kind == J_TRUE); return token + 1;
  case J_NULL:
    if (has_nulls) lua_pushlightuserdata(L, NULL);
    else lua_pushnil(L);
    return token + 1;
  default: break;
  }
  if (!lua_checkstack(L, 4)) return NULL;
  int count = (int)token->size;
  bool is_object = token++->kind == J_OBJECT, ends_in_nil = false;
  lua_createtable(L, is_object ? 0 : count, is_object ? count : 0);
  for (int index = 1; index <= count; index++) {
    if (is_object) push_key(L, token++);
    ends_in_nil = token->kind == J_NULL && !has_nulls;
    if (!(token = push_token(L, token, has_nulls))) return NULL;
    if (is_object) lua_rawset(L, -3);
    else lua_rawseti(L, -2, index);
  }
  if (!is_object) mark_list(L, count, ends_in_nil);
  return token;
}

/* Needs a free slot. Returns false, with rubbish left on the stack, if the stack is full. No finalizer runs.
 * `key_slots` is 0, or the first of those that `json_make_key_slots` last pushed, in this very frame. */
bool json_push_with(lua_State *L, const Token *token, bool has_nulls, int key_slots) {
  keys.first_slot = key_slots;
  keys.next = 0;
  int was_busy = core.busy;
  core.busy = READING;
  memory_stretch();
  bool has_fitted = push_token(L, token, has_nulls);
  memory_unstretch(L);
  core.busy = was_busy;
  return has_fitted;
}

/* json_decode(text, keeps no nulls): the value; or nil, and what is wrong. */
static int decode(lua_State *L) {
  static Tape tape;
  size_t size;
  const char *text = luaL_checklstring(L, 1, &size);
  check_not_busy(L);
  Verdict verdict = json_parse(&tape, text, size, UNLIMITED);
  bool is_done = verdict == PARSED && json_push(L, json_root(&tape), !lua_toboolean(L, 2));
  size_t fault = tape.fault;
  empty(&tape.tokens);
  empty(&tape.texts);
  run_waiting_finalizers(L);
  if (is_done) return 1;
  char problem[64];
  if (verdict == MALFORMED && fault < size) snprintf(problem, sizeof problem, "malformed JSON at byte %zu", fault + 1);
  else if (verdict == MALFORMED) strcpy(problem, "the JSON ends too soon");
  else strcpy(problem, verdict == TOO_LARGE ? "the JSON is too large" : "the JSON is nested too deep");
  lua_settop(L, 0);
  lua_pushnil(L);
  push_text(L, problem);
  return 2;
}

/* json_encode(value) */
static int encode(lua_State *L) {
  static Buffer text;
  check_not_busy(L);
  lua_settop(L, 1);
  empty(&text);
  json_write(L, &text, "encode");
  json_push(L, &(Token){.text = (char *)text.data, .size = (uint32_t)text.size, .kind = J_STRING}, false);
  empty(&text);
  run_waiting_finalizers(L);
  return 1;
}

static int has_nulls(lua_State *L) {
  lua_pushboolean(L, core.has_nulls);
  return 1;
}

void json_open(lua_State *L) {
  set_function(L, "has_nulls", has_nulls);
  set_function(L, "json_decode", decode);
  set_function(L, "json_encode", encode);
  lua_pushlightuserdata(L, NULL);
  lua_setfield(L, -2, "null");
}
