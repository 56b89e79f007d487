/* JSON, by the rules under "Odd values" in docs/daemon.md. */
#ifndef JSON_H
#define JSON_H

#include "core.h"

/* jsonparse.c: text into a tape, which is its values in order, with no Lua object made */

typedef enum { J_NULL, J_FALSE, J_TRUE, J_INTEGER, J_FLOAT, J_STRING, J_ARRAY, J_OBJECT } Kind;

/* An array is followed by its items, and an object by each key and its value. */
typedef struct {
  union {
    const char *text; /* in the JSON text, or in the tape's `texts` */
    int64_t integer;
    double number;
    size_t span; /* of an array or an object: how many tokens, this one included */
  };
  uint32_t size; /* bytes, items or keys */
  Kind kind;
} Token;

typedef struct {
  Buffer tokens, texts;
  size_t fault; /* where the text is malformed */
} Tape;

typedef enum { PARSED, MALFORMED, TOO_DEEP, TOO_LARGE } Verdict;

Verdict json_parse(Tape *tape, const char *text, size_t size, int64_t room);
void json_wrap(Tape *tape, const char *key, const char *text, uint32_t size);
const Token *json_reach(const Token *object, const char *key, size_t size, bool has_nulls);

static inline const Token *json_root(const Tape *tape) { return (const Token *)tape->tokens.data; }

static inline const Token *json_next(const Token *token) { return token + (token->kind >= J_ARRAY ? token->span : 1); }

/* jsonvalues.c: a tape into Lua */

enum { KEPT_KEYS = 32 };

void json_make_key_slots(lua_State *L);
bool json_push_with(lua_State *L, const Token *token, bool has_nulls, int key_slots);
void json_open(lua_State *L);

static inline bool json_push(lua_State *L, const Token *token, bool has_nulls) {
  return json_push_with(L, token, has_nulls, 0);
}

/* jsonwrite.c: Lua into text */

void json_write(lua_State *L, Buffer *text, const char *caller);
void json_write_string(Buffer *text, const char *data, size_t size);

static inline void add_bytes(Buffer *buffer, const void *data, size_t size) {
  if (size) memcpy(extend(buffer, size), data, size);
}

static inline void add_text(Buffer *buffer, const char *text) { add_bytes(buffer, text, strlen(text)); }

/* Below, at or above zero, as the first is in byte order. */
static inline int compare_bytes(const void *one, size_t size, const void *other, size_t other_size) {
  int order = memcmp(one, other, size < other_size ? size : other_size);
  return order ? order : (size > other_size) - (size < other_size);
}

#endif
