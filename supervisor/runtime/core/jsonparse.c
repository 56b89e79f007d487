/* Parses JSON into a tape, and finds values there by name.
 *
 * Each `take_` function returns where it got to, or NULL once it has noted why it cannot go on. */
#include <math.h>
#include <stdlib.h>

#include "json.h"

_Static_assert(sizeof(Token) == ELEMENT_SIZE, "a tape's size is what its elements count against message_limit");

#define HOT static inline __attribute__((always_inline))

static struct {
  const char *end, *fault;
  Buffer tokens;
  char *spare; /* in the tape's texts, which has room for all of the JSON text; no value is longer than its source */
  int64_t room;
  Verdict verdict;
} parser;

static const char *refuse(const char *at, Verdict verdict) {
  parser.fault = at;
  parser.verdict = verdict;
  return NULL;
}

static inline void add(Token token) { *(Token *)extend(&parser.tokens, sizeof token) = token; }

/* The byte at `at`, or past the end one that no rule takes. */
static inline int peek(const char *at) { return at < parser.end ? *at : 0; }

static inline const char *skip_space(const char *at) {
  while (at < parser.end && *at <= ' ' && (*at == ' ' || *at == '\t' || *at == '\n' || *at == '\r')) at++;
  return at;
}

static inline bool is_digit(int byte) { return byte >= '0' && byte <= '9'; }

/* The next quote or backslash, or the end. */
HOT const char *skip_plain(const char *at) {
  const uint64_t ones = 0x0101010101010101;
  for (; __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && parser.end - at >= 8; at += 8) {
    uint64_t eight;
    memcpy(&eight, at, 8);
    uint64_t quotes = eight ^ ones * '"', slashes = eight ^ ones * '\\';
    uint64_t found = (((quotes - ones) & ~quotes) | ((slashes - ones) & ~slashes)) & ones << 7;
    if (found) return at + __builtin_ctzll(found) / 8;
  }
  while (at < parser.end && *at != '"' && *at != '\\') at++;
  return at;
}

/* Of the escape \uXXXX at `at`, or -1 if there is none. */
static int32_t code_unit(const char *at) {
  if (parser.end - at < 6 || at[0] != '\\' || at[1] != 'u') return -1;
  int32_t unit = 0;
  for (int i = 2; i < 6; i++) {
    int letter = at[i] | 0x20;
    if (!is_digit(at[i]) && (letter < 'a' || letter > 'f')) return -1;
    unit = unit << 4 | (is_digit(at[i]) ? at[i] - '0' : letter - 'a' + 10);
  }
  return unit;
}

static const char *take_escape(const char *at) {
  static const char letters[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
  const char *letter = memchr(letters, peek(at + 1), sizeof letters - 1);
  if (letter) {
    *parser.spare++ = meanings[letter - letters];
    return at + 2;
  }
  int32_t code = code_unit(at);
  if (code < 0) return refuse(at, MALFORMED);
  at += 6;
  if (code >> 10 == 0xd800 >> 10 && (code_unit(at) & ~0x3ff) == 0xdc00) {
    code = 0x10000 + ((code & 0x3ff) << 10 | (code_unit(at) & 0x3ff));
    at += 6;
  } else if (code >= 0xd800 && code <= 0xdfff) {
    code = 0xfffd;
  }
  int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
  *parser.spare++ = (char)(more ? 0xff80 >> more | code >> 6 * more : code);
  while (more-- > 0) *parser.spare++ = (char)(0x80 | (code >> 6 * more & 0x3f));
  return at;
}

/* `at` is the string's first backslash, or the end. */
static const char *take_escaped_string(const char *from, const char *at) {
  const char *text = parser.spare;
  for (;; at = skip_plain(from)) {
    if (at == parser.end) return refuse(at, MALFORMED);
    memcpy(parser.spare, from, (size_t)(at - from));
    parser.spare += at - from;
    if (*at == '"') break;
    if (!(from = take_escape(at))) return NULL;
  }
  add((Token){.text = text, .size = (uint32_t)(parser.spare - text), .kind = J_STRING});
  return at + 1;
}

/* From just after its quote. */
HOT const char *take_string(const char *from) {
  const char *at = skip_plain(from);
  if (peek(at) != '"') return take_escaped_string(from, at);
  add((Token){.text = from, .size = (uint32_t)(at - from), .kind = J_STRING});
  return at + 1;
}

/* At least one. `value` is right for up to 19 of them. */
static inline const char *take_digits(const char *at, uint64_t *value) {
  if (!is_digit(peek(at))) return refuse(at, MALFORMED);
  while (is_digit(peek(at))) *value = *value * 10 + (uint64_t)(*at++ - '0');
  return at;
}

static const char *take_number(const char *from) {
  bool is_negative = peek(from) == '-';
  const char *first = from + is_negative;
  uint64_t digits = 0, ignored = 0;
  const char *point = peek(first) == '0' ? first + 1 : take_digits(first, &digits);
  const char *exponent = point && peek(point) == '.' ? take_digits(point + 1, &digits) : point, *at = exponent;
  if (at && (peek(at) | 0x20) == 'e') at = take_digits(at + 1 + (peek(at + 1) == '-' || peek(at + 1) == '+'), &ignored);
  if (!at) return NULL;
  if (at == point && at - first <= 19 && digits <= (uint64_t)INT64_MAX + is_negative) {
    add((Token){.integer = (int64_t)(is_negative ? 0 - digits : digits), .kind = J_INTEGER});
  } else if (at == exponent && at - first <= 16) { /* both sides are exact, so the quotient is the nearest double */
    double scale = is_negative ? -1 : 1;
    while (++point < at) scale *= 10;
    add((Token){.number = (double)digits / scale, .kind = J_FLOAT});
  } else {
    memcpy(parser.spare, from, (size_t)(at - from));
    parser.spare[at - from] = '\0';
    add((Token){.number = strtod(parser.spare, NULL), .kind = J_FLOAT});
  }
  return at;
}

static const char *take_word(const char *at, const char *word, Token token) {
  size_t size = strlen(word);
  if ((size_t)(parser.end - at) < size || memcmp(at, word, size)) return refuse(at, MALFORMED);
  add(token);
  return at + size;
}

static const char *take_container(const char *at, Kind kind, int depth);

HOT const char *take_value(const char *at, int depth) {
  switch (peek(at)) {
  case '"': return take_string(at + 1);
  case '{': return take_container(at, J_OBJECT, depth);
  case '[': return take_container(at, J_ARRAY, depth);
  case 't': return take_word(at, "true", (Token){.kind = J_TRUE});
  case 'f': return take_word(at, "false", (Token){.kind = J_FALSE});
  case 'n': return take_word(at, "null", (Token){.kind = J_NULL});
  case 'N': return take_word(at, "NaN", (Token){.number = NAN, .kind = J_FLOAT});
  case 'I': return take_word(at, "Infinity", (Token){.number = INFINITY, .kind = J_FLOAT});
  case '-':
    if (peek(at + 1) == 'I') return take_word(at, "-Infinity", (Token){.number = -INFINITY, .kind = J_FLOAT});
  }
  return take_number(at);
}

static const char *take_container(const char *at, Kind kind, int depth) {
  if (depth >= MAX_DEPTH) return refuse(at, TOO_DEEP);
  size_t start = parser.tokens.size;
  uint32_t count = 0;
  int closing = kind == J_OBJECT ? '}' : ']';
  add((Token){.kind = kind});
  for (at = skip_space(at + 1); peek(at) != closing; at = skip_space(at)) {
    if (count++) {
      if (peek(at) != ',') return refuse(at, MALFORMED);
      at = skip_space(at + 1);
    }
    if ((int64_t)parser.tokens.size > parser.room) return refuse(at, TOO_LARGE);
    if (kind == J_OBJECT) {
      if (peek(at) != '"') return refuse(at, MALFORMED);
      if (!(at = take_string(at + 1))) return NULL;
      if (peek(at = skip_space(at)) != ':') return refuse(at, MALFORMED);
      at = skip_space(at + 1);
    }
    if (!(at = take_value(at, depth + 1))) return NULL;
  }
  Token *token = (Token *)(parser.tokens.data + start);
  token->size = count;
  token->span = (parser.tokens.size - start) / sizeof(Token);
  return at + 1;
}

/* As message_limit counts it. */
static int64_t cost_of(const Tape *tape) {
  int64_t cost = 0;
  for (const Token *token = json_root(tape), *end = json_next(token); token < end; token++)
    cost += token->kind == J_STRING && token->size > ELEMENT_SIZE ? token->size : ELEMENT_SIZE;
  return cost;
}

/* The tape lasts as long as the text does. `room` is the most that the value may cost. */
Verdict json_parse(Tape *tape, const char *text, size_t size, int64_t room) {
  if (size >= INT32_MAX) return TOO_LARGE;
  empty(&tape->tokens);
  empty(&tape->texts);
  parser.spare = (char *)extend(&tape->texts, size + 1);
  parser.tokens = tape->tokens;
  parser.end = text + size;
  parser.room = room;
  const char *at = take_value(skip_space(text), 0);
  tape->tokens = parser.tokens;
  if (at && (at = skip_space(at)) != parser.end) at = refuse(at, MALFORMED);
  if (at) return (int64_t)(tape->tokens.size + size) > room && cost_of(tape) > room ? TOO_LARGE : PARSED;
  tape->fault = (size_t)(parser.fault - text);
  return parser.verdict;
}

/* Makes the tape of an object with one key, whose value is `text`. */
void json_wrap(Tape *tape, const char *key, const char *text, uint32_t size) {
  Token tokens[] = {{.span = 3, .size = 1, .kind = J_OBJECT},
                    {.text = key, .size = (uint32_t)strlen(key), .kind = J_STRING},
                    {.text = text, .size = size, .kind = J_STRING}};
  empty(&tape->tokens);
  add_bytes(&tape->tokens, tokens, sizeof tokens);
}

/* Of a key that occurs twice, the last. */
static const Token *member(const Token *object, const char *key, size_t size) {
  const Token *found = NULL;
  for (const Token *token = object + 1, *end = json_next(object); token < end; token = json_next(token + 1))
    if (token->size == size && (!size || *token->text == *key) && !memcmp(token->text, key, size)) found = token + 1;
  return found;
}

/* The key itself wins, and then the longest start of it that leads to a value. daemon/fields.py has the same rules. */
const Token *json_reach(const Token *object, const char *key, size_t size, bool has_nulls) {
  if (!object || object->kind != J_OBJECT) return NULL;
  const Token *found = member(object, key, size);
  if (found && found->kind == J_NULL && !has_nulls) found = NULL;
  for (size_t dot = size; !found && dot-- > 0;)
    if (key[dot] == '.') found = json_reach(member(object, key, dot), key + dot + 1, size - dot - 1, has_nulls);
  return found;
}
