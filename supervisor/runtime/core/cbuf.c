/* The numbers of a circular buffer. runtime/cbuf.lua has its headers and annotations.
 *
 * Rows are numbered from the epoch. A buffer holds the `rows` numbers up to `newest`, each at its number modulo `rows`.
 * A cell is NaN until it is given a value, and so is its delta, the change since the last "cbufd" output. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "builtins.h"
#include "json.h"

enum { MOST_COLUMNS = 256, NANOSECONDS = 1000000000 };
enum { SUM, MIN, MAX, NONE }; /* as in cbuf.lua */
enum { VALUE, DELTA };

#define LAST_SECOND 9e9 /* so that any time fits in 64 bits as nanoseconds */

typedef double Cell[2];

typedef struct {
  int64_t rows, columns, seconds, newest;
  uint8_t aggregations[MOST_COLUMNS];
  Cell cells[];
} Ring;

static Class rings = {.expected = "circular_buffer expected"};

static Cell *row_at(Ring *ring, int64_t row) { return ring->cells + row % ring->rows * ring->columns; }

static int64_t oldest(const Ring *ring) { return ring->newest - ring->rows + 1; }

static bool holds(const Ring *ring, int64_t row) { return row >= oldest(ring) && row <= ring->newest; }

/* Of the rows from `first` to the newest: the deltas, and if `part` is VALUE the values too. */
static void erase(Ring *ring, int64_t first, int part) {
  for (int64_t row = first < oldest(ring) ? oldest(ring) : first; row <= ring->newest; row++)
    for (Cell *cell = row_at(ring, row), *end = cell + ring->columns; cell < end; cell++)
      (*cell)[part] = (*cell)[DELTA] = NAN;
}

/* Arguments. A fraction is cut off, as on 5.1. */

static int64_t check_range(lua_State *L, int slot, double least, double most, const char *problem) {
  double number = luaL_checknumber(L, slot);
  if (!(number >= least && number < most + 1)) luaL_argerror(L, slot, problem);
  return (int64_t)number;
}

static int64_t check_column(lua_State *L, const Ring *ring, int slot) {
  return check_range(L, slot, 1, (double)ring->columns, "column out of range") - 1;
}

/* The row of a time in nanoseconds; -1, which no buffer holds, before the epoch. */
static int64_t check_row(lua_State *L, const Ring *ring, int slot) {
  int64_t exact, time = check_range(L, slot, -0x1p63, LAST_SECOND * NANOSECONDS, "time out of range");
  if (lua_type(L, slot) == T_NUMBER && to_integer(L, slot, &exact)) time = exact;
  return time < 0 ? -1 : time / NANOSECONDS / ring->seconds;
}

static int create(lua_State *L) {
  Ring shape = {0};
  shape.rows = check_range(L, 1, 2, INT32_MAX, "rows must be > 1");
  shape.columns = check_range(L, 2, 1, MOST_COLUMNS, "columns must be > 0 and <= 256");
  shape.seconds = check_range(L, 3, 1, LAST_SECOND / (double)shape.rows - 1, "seconds_per_row is out of range");
  shape.newest = shape.rows - 1;
  uint64_t size = sizeof(Ring) + (uint64_t)(shape.rows * shape.columns) * sizeof(Cell);
  Ring *ring = new_object(L, &rings, size < SIZE_MAX ? (size_t)size : SIZE_MAX);
  *ring = shape;
  erase(ring, 0, VALUE);
  return 1;
}

/* Cells */

static int give_nil(lua_State *L) {
  lua_pushnil(L);
  return 1;
}

static int give(lua_State *L, double number) {
  lua_pushnumber(L, number);
  return 1;
}

/* add(ring, time, column, value), or set. A later time moves the window on. */
static int store(lua_State *L, bool is_added) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t row = check_row(L, ring, 2), column = check_column(L, ring, 3), next = ring->newest + 1;
  double given = luaL_checknumber(L, 4);
  if (row >= next) {
    ring->newest = row;
    erase(ring, next, VALUE);
  }
  if (!holds(ring, row)) return give_nil(L);
  int aggregation = ring->aggregations[column];
  double *cell = row_at(ring, row)[column], old = cell[VALUE], value = is_added && !isnan(old) ? old + given : given;
  if (isnan(value) && !isnan(old)) luaL_error(L, isnan(given) ? "cannot uninitialize a value" : "add produced a NAN");
  bool is_beaten = !is_added && (aggregation == MIN ? old < value : aggregation == MAX && old > value);
  if (is_beaten || value == old || isnan(value)) return give(L, old);
  double change = is_added || !isfinite(old) ? given : value - old;
  if (aggregation == SUM) cell[DELTA] = isnan(cell[DELTA]) ? change : cell[DELTA] + change;
  else if (aggregation != NONE) cell[DELTA] = value;
  return give(L, cell[VALUE] = value);
}

static int fetch(lua_State *L, int part) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t row = check_row(L, ring, 2), column = check_column(L, ring, 3);
  return holds(ring, row) ? give(L, row_at(ring, row)[column][part]) : give_nil(L);
}

static int fetch_range(lua_State *L, int part) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t column = check_column(L, ring, 2);
  int64_t first = lua_type(L, 3) <= T_NIL ? oldest(ring) : check_row(L, ring, 3);
  int64_t last = lua_type(L, 4) <= T_NIL ? ring->newest : check_row(L, ring, 4);
  if (last < first) luaL_argerror(L, 4, "end must be >= start");
  if (!holds(ring, first) || !holds(ring, last)) return give_nil(L);
  lua_createtable(L, (int)(last - first + 1), 0);
  for (int64_t row = first; row <= last; row++) {
    lua_pushnumber(L, row_at(ring, row)[column][part]);
    lua_rawseti(L, -2, (Index)(row - first + 1));
  }
  return 1;
}

static int add(lua_State *L) { return store(L, true); }
static int set(lua_State *L) { return store(L, false); }
static int get(lua_State *L) { return fetch(L, VALUE); }
static int get_delta(lua_State *L) { return fetch(L, DELTA); }
static int get_range(lua_State *L) { return fetch_range(L, VALUE); }
static int get_range_delta(lua_State *L) { return fetch_range(L, DELTA); }

static int reset_delta(lua_State *L) {
  erase(check_object(L, &rings, 1), 0, DELTA);
  return 0;
}

static int get_configuration(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  push_integer(L, ring->rows);
  push_integer(L, ring->columns);
  push_integer(L, ring->seconds);
  return 3;
}

static int current_time(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  return give(L, (double)(ring->newest * ring->seconds) * NANOSECONDS);
}

/* row_start(ring, time): the second at which that row starts, if it is held; with no time, the oldest row. */
static int row_start(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t row = lua_type(L, 2) == T_NONE ? oldest(ring) : check_row(L, ring, 2);
  return holds(ring, row) ? give(L, (double)(row * ring->seconds)) : give_nil(L);
}

/* aggregate(ring, column, aggregation) */
static int aggregate(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t column = check_column(L, ring, 2);
  ring->aggregations[column] = (uint8_t)check_range(L, 3, SUM, NONE, "no aggregation");
  return 0;
}

/* Text */

/* For output, lua_sandbox rounds a number that is not large to 8 decimals. */
static void add_number(Buffer *text, double number, bool is_exact, char ending) {
  char digits[32] = "nan";
  int size = 3;
  bool is_small = number >= INT32_MIN && number <= INT32_MAX;
  if (is_small && number == (int32_t)number) {
    size = snprintf(digits, sizeof digits, "%d", (int32_t)number);
  } else if (is_small && !is_exact) {
    for (size = snprintf(digits, sizeof digits, "%.8f", number); digits[size - 1] == '0';) size--;
    size -= digits[size - 1] == '.';
  } else if (!isnan(number)) {
    size = snprintf(digits, sizeof digits, "%.17g", number);
  }
  digits[size] = ending;
  add_bytes(text, digits, (size_t)size + 1);
}

/* A row of deltas starts with its time, and is left out if it has none. */
static void add_row(Buffer *text, Ring *ring, int64_t row, int part, bool is_exact) {
  Cell *cells = row_at(ring, row);
  bool is_wanted = part == VALUE;
  for (int64_t column = 0; !is_wanted && column < ring->columns; column++) is_wanted = !isnan(cells[column][DELTA]);
  if (is_wanted && part == DELTA) add_number(text, (double)(row * ring->seconds), true, '\t');
  for (int64_t column = 0; is_wanted && column < ring->columns; column++)
    add_number(text, cells[column][part], is_exact, column + 1 < ring->columns ? '\t' : '\n');
}

static int give_text(lua_State *L, Buffer *text) {
  lua_pushlstring(L, text->size ? (char *)text->data : "", text->size);
  free(text->data);
  return 1;
}

/* render(ring, whether deltas): the rows for `output`, and how much room its buffer has. They are cut short soon after
 * they outgrow that. */
static int render(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  int64_t room = core.output_limit - (int64_t)output.buffer.size;
  Buffer text = {0};
  for (int64_t row = oldest(ring); row <= ring->newest && (int64_t)text.size <= room; row++)
    add_row(&text, ring, row, lua_toboolean(L, 2) ? DELTA : VALUE, false);
  give_text(L, &text);
  lua_pushnumber(L, (double)room);
  return 2;
}

/* What `fromstring` reads, as lua_sandbox saves it: the newest row's time and place, the values by place, the deltas.
 */
static int tostring(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  Buffer text = {0};
  add_number(&text, (double)(ring->newest * ring->seconds), true, '\t');
  add_number(&text, (double)(ring->newest % ring->rows), true, '\n');
  for (int64_t place = 0; place < ring->rows; place++) add_row(&text, ring, place, VALUE, true);
  for (int64_t row = oldest(ring); row <= ring->newest; row++) add_row(&text, ring, row, DELTA, true);
  return give_text(L, &text);
}

static bool take_number(const char **at, double *number) {
  const char *start = *at;
  *number = strtod(start, (char **)at);
  if (isnan(*number)) *number = NAN; /* "nan(...)" has a payload, and LuaJIT keeps its pointers in such */
  return *at != start;
}

/* Returns whether the text, which has a NUL at `end`, fits the buffer. That is changed only if `is_for_real`. */
static bool read_text(Ring *ring, const char *at, const char *end, bool is_for_real) {
  double time, place, number;
  if (!take_number(&at, &time) || !take_number(&at, &place) || !(time >= 0 && time < LAST_SECOND)) return false;
  int64_t newest = (int64_t)time / ring->seconds;
  if (newest < ring->rows - 1 || place != (double)(newest % ring->rows)) return false;
  if (is_for_real) {
    ring->newest = newest;
    erase(ring, 0, VALUE);
  }
  for (int64_t index = 0; index < ring->rows * ring->columns; index++) {
    if (!take_number(&at, &number)) return false;
    if (is_for_real) ring->cells[index][VALUE] = number;
  }
  while (take_number(&at, &time)) {
    int64_t row = time >= 0 && time < LAST_SECOND ? (int64_t)time / ring->seconds : -1;
    for (int64_t column = 0; column < ring->columns; column++) {
      if (!take_number(&at, &number)) return false;
      if (is_for_real && holds(ring, row)) row_at(ring, row)[column][DELTA] = number;
    }
  }
  return at + strspn(at, " \t\r\n") == end;
}

static int fromstring(lua_State *L) {
  Ring *ring = check_object(L, &rings, 1);
  size_t size;
  const char *text = luaL_checklstring(L, 2, &size);
  if (!read_text(ring, text, text + size, false)) luaL_argerror(L, 2, "not the text of a buffer of this size");
  read_text(ring, text, text + size, true);
  return 0;
}

int open_cbuf(lua_State *L) {
  static const Export methods[] = {
      {"add", add},
      {"current_time", current_time},
      {"fromstring", fromstring},
      {"get", get},
      {"get_configuration", get_configuration},
      {"get_delta", get_delta},
      {"get_range", get_range},
      {"get_range_delta", get_range_delta},
      {"reset_delta", reset_delta},
      {"set", set},
      {NULL, NULL},
  };
  static const Export others[] = {{"aggregate", aggregate}, {"new", create},          {"render", render},
                                  {"tostring", tostring},   {"row_start", row_start}, {NULL, NULL}};
  open_class(L, &rings);
  push_exports(L, methods);
  push_exports(L, others);
  return 2;
}
