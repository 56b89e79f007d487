/* Makes Lua values of a tape, and offers JSON to our Lua. */
#include <stdio.h>

#include "json.h"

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
    if (is_object) {
      lua_pushlstring(L, token->text, token->size);
      token++;
    }
    ends_in_nil = token->kind == J_NULL && !has_nulls;
    if (!(token = push_token(L, token, has_nulls))) return NULL;
    if (is_object) lua_rawset(L, -3);
    else lua_rawseti(L, -2, index);
  }
  if (!is_object) mark_list(L, count, ends_in_nil);
  return token;
}

/* Needs a free slot. Returns false, with rubbish left on the stack, if the stack is full. No finalizer runs. */
bool json_push(lua_State *L, const Token *token, bool has_nulls) {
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
