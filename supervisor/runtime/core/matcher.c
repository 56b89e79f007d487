/* Runs a message_matcher on a tape. daemon/matcher.py compiles it into comparisons, each of which names the next. */
#include "plugin.h"

/* As in daemon/matcher.py. */
enum { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8, FOUND = 16, NOT_FOUND = 32, LITERAL = 64 };

typedef struct {
  const char *key;
  size_t key_size;
  bool is_in_fields;
  int64_t accepted; /* the outcomes that make it true */
  Tape value;
  int64_t next[2]; /* if false and if true: a later test; or, counting from the end, 0 to accept and 1 to refuse */
} Test;

static Buffer tests;
static int64_t first, count;

/* The fields of an ipc.Matcher, whose bytes must last. */
void matcher_load(Reader *reader) {
  take_array(reader);
  first = take_integer(reader);
  count = (int64_t)take_array(reader);
  for (int64_t index = 0; index < count; index++) {
    Test test = {0};
    size_t size;
    take_array(reader);
    test.key = take_bytes(reader, &test.key_size);
    test.is_in_fields = take_boolean(reader);
    test.accepted = take_integer(reader);
    const char *value = take_bytes(reader, &size);
    test.next[0] = take_integer(reader);
    test.next[1] = take_integer(reader);
    if (json_parse(&test.value, value, size, UNLIMITED) != PARSED || test.next[0] <= index || test.next[1] <= index)
      end_broken("a malformed matcher");
    add_bytes(&tests, &test, sizeof test);
  }
  if (first < 0) end_broken("a malformed matcher");
}

static bool is_number(const Token *token) { return token->kind == J_INTEGER || token->kind == J_FLOAT; }

static bool is_boolean(const Token *token) { return token->kind == J_FALSE || token->kind == J_TRUE; }

/* As the engine would hold it. A long double holds both kinds exactly. */
static long double number_of(const Token *token) {
  if (token->kind == J_FLOAT) return token->number;
  return ENGINE >= 503 ? (long double)token->integer : (double)token->integer;
}

/* 0 for values of different types, which no comparison accepts. */
static int compare(const Token *actual, const Token *value) {
  if (value->kind == J_NULL) return actual ? UNORDERED : EQUAL;
  if (!actual) return 0;
  if (is_boolean(actual) && is_boolean(value)) return actual->kind == value->kind ? EQUAL : UNORDERED;
  if (is_number(actual) && is_number(value)) {
    long double one = number_of(actual), other = number_of(value);
    return one < other ? LESS : one > other ? GREATER : one == other ? EQUAL : UNORDERED;
  }
  if (actual->kind != J_STRING || value->kind != J_STRING) return 0;
  int order = compare_bytes(actual->text, actual->size, value->text, value->size);
  return order < 0 ? LESS : order > 0 ? GREATER : EQUAL;
}

/* With the engine's own `string.find`. Returns -1 if that raised. */
static int search(lua_State *L, const Token *actual, const Token *pattern, bool is_literal, int handler) {
  if (!actual || actual->kind != J_STRING) return 0;
  push_helper(L, "find");
  json_push(L, actual, false);
  json_push(L, pattern, false);
  push_integer(L, 1);
  lua_pushboolean(L, is_literal);
  if (!try_call(L, 4, 1, handler)) return -1;
  int outcome = lua_toboolean(L, -1) ? FOUND : NOT_FOUND;
  pop(L, 1);
  return outcome;
}

/* On the message at hand. Needs five slots. FAILED leaves an error on the stack. */
Match matcher_run(lua_State *L, int handler) {
  int64_t index = first;
  while (index < count) {
    const Test *test = (const Test *)tests.data + index;
    const Token *actual = message_find(test->is_in_fields, test->key, test->key_size, false);
    const Token *value = json_root(&test->value);
    bool is_search = test->accepted & (FOUND | NOT_FOUND);
    int outcome = is_search ? search(L, actual, value, test->accepted & LITERAL, handler) : compare(actual, value);
    if (outcome < 0) return FAILED;
    index = test->next[(outcome & test->accepted) != 0];
  }
  return index == count ? YES : NO;
}
