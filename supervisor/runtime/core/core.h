/* What the files of the core offer each other.
 *
 * The core is a Lua C module in lupa's own state. A process has one state and one thread, so the core's own data is
 * static. It keeps to these rules:
 *   - A limit ends the process. Nothing is raised, so nothing can be caught.
 *   - None of the script's code runs while a message is half read or half written: see `core.busy`.
 *   - A function that Lua calls has 20 free stack slots. Whatever may need more asks for them. */
#ifndef CORE_H
#define CORE_H

#include <string.h>

#include "engine.h"

/* As in ipc.py. */
enum { REQUEST_FD = 4, REPLY_FD = 5 };
enum { CALL = 1, EXECUTE, BATCH, TAKE_OUTPUT, CAPTURE, RESTORE, ANSWER, REFUSAL, BLOCK, TIMER };
enum { INVOKE = 11, LIMITED, RELEASE, ANSWERS, TEND, FUNCTION_EXTENSION = 1 };
enum {
  RETURNED = 17,
  RAISED,
  REJECTED,
  BAD_RESULT,
  DATA,
  RESTORED,
  HOST_CALL,
  FIND_MODULE,
  LOG,
  EXCEEDED,
  BROKEN,
  UNMATCHED,
  BAD_CALL,
  DIGEST,
  SPILL,
  BAD_VALUE
};
enum { MAX_LAST_OUTPUT = 1 << 16, SPILL_BYTES = 1 << 20, MOST_IN_A_CALL = 64 << 20 };
enum { PAGE_BYTES = 3 << 20, BATCH_BYTES = 1 << 20, NODE_BYTES = 15 << 17 };
enum { MOST_FRAMES = 100, LAST_FRAMES = 32, FRAME_BYTES = 512, MOST_NODES = 1 << 15 };
typedef enum { NO_LIMIT, INSTRUCTION_LIMIT, MEMORY_LIMIT, TIME_LIMIT, CPU_LIMIT, CALL_CPU_LIMIT } Limit;

/* As in data/values.py. */
enum { MAX_DEPTH = 200, ELEMENT_SIZE = 16, MOST_HANDLES = 1 << 16 };

#define UNLIMITED ((int64_t)1 << 62)

/* module.c */

typedef struct {
  int64_t instruction_limit, output_limit, message_limit, log_limit; /* UNLIMITED rather than 0 */
  double call_cpu_limit, cpu_limit;
  lua_State *main_thread;
  bool is_logging, is_binary, has_nulls, has_on_print, has_handles;
  bool may_compile;                          /* LuaJIT's compiler, whose code meets no hook */
  enum { NOT_BUSY, READING, OWN_WORK } busy; /* finalizers wait, and the host cannot be asked */
  lua_State *asker;                          /* the thread of the latest question that is not yet answered */
  int env, lists, helpers;                   /* references into the registry */
  int note_traceback, report;                /* likewise */
} Core;

extern Core core;

void push_table(lua_State *L, int reference);
void push_helper(lua_State *L, const char *name);
void set_function(lua_State *L, const char *name, lua_CFunction function);
void refuse_argument(lua_State *L, int slot, const char *function, const char *expected);

static inline void push_text(lua_State *L, const char *text) { lua_pushlstring(L, text, strlen(text)); }

/* json.null, which is lua-cjson's null too. */
static inline bool is_null(lua_State *L, int slot) { return lua_type(L, slot) == T_POINTER && !lua_topointer(L, slot); }

/* link.c: the pipes */

typedef struct {
  uint8_t *data;
  size_t size, capacity;
} Buffer;

typedef struct {
  const uint8_t *at, *end;
} Reader;

enum { FRAME_HEADER = 4 };
extern Buffer inbox, outbox;

void grow(Buffer *buffer, size_t more);
void empty(Buffer *buffer);
Reader receive(void);
int64_t nanoseconds(void);
void link_rest(void);
void link_preload(const void *frame, size_t size);
void begin_message(int tag, int fields);
void send_message(void);
_Noreturn void end_exceeded(Limit limit);
_Noreturn void end_broken(const char *why);

/* Where `size` more bytes of the buffer are to go. */
static inline uint8_t *extend(Buffer *buffer, size_t size) {
  if (size >= buffer->capacity - buffer->size) grow(buffer, size);
  buffer->size += size;
  return buffer->data + buffer->size - size;
}

static inline void store_big_endian(uint8_t *at, uint64_t value, int size) {
  for (int i = 0; i < size; i++) at[i] = (uint8_t)(value >> 8 * (size - 1 - i));
}

static inline uint64_t load_big_endian(const uint8_t *at, int size) {
  uint64_t value = 0;
  for (int i = 0; i < size; i++) value = value << 8 | at[i];
  return value;
}

/* encode.c: MessagePack into the outbox */

void put_nil(void);
void put_boolean(bool value);
void put_integer(int64_t value);
void put_bytes(const void *data, size_t size);
void put_name(const char *name);
void put_array(size_t count);
void put_meters(void);
bool put_values(lua_State *L, int first, int count);
void put_refusal(lua_State *L);
int64_t list_length(lua_State *L, int slot);

/* Of the character at `at`, or 0. As Python has it: no surrogates, no overlong forms, and nothing past U+10FFFF. */
static inline int utf8_length(const uint8_t *at, const uint8_t *end) {
  int first = *at;
  if (first < 0x80) return 1;
  int length = first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
  if (first < 0xc2 || first > 0xf4 || end - at < length) return 0;
  if (at[1] < (first == 0xe0 ? 0xa0 : first == 0xf0 ? 0x90 : 0x80)) return 0;
  if (at[1] > (first == 0xed ? 0x9f : first == 0xf4 ? 0x8f : 0xbf)) return 0;
  for (int i = 2; i < length; i++)
    if ((at[i] & 0xc0) != 0x80) return 0;
  return length;
}

/* decode.c: MessagePack into Lua */

size_t take_array(Reader *reader);
int64_t take_integer(Reader *reader);
bool take_boolean(Reader *reader);
const char *take_bytes(Reader *reader, size_t *size);
const char *push_values(lua_State *L, Reader *reader, size_t count);
void mark_list(lua_State *L, int length, bool ends_in_nil);

/* memory.c: the allocator */

typedef struct {
  int64_t used, base, limit, peak; /* the script's memory is what is used on top of the base */
  bool is_refused;                 /* an allocation was refused, and has not been tried again */
  bool is_place_noted;             /* of that refusal */
} Memory;

extern Memory memory;

void memory_open(lua_State *L, int64_t used);
void memory_pool(void);
void memory_lift(void);
void memory_lower(lua_State *L);
void memory_stretch(void);
void memory_unstretch(lua_State *L);
void memory_expect_young_garbage(lua_State *L);
void memory_review(lua_State *L);

/* Before anything leaves the script: it may have caught a refusal with no instruction run since. */
static inline void memory_check(void) {
  if (memory.is_refused) end_exceeded(MEMORY_LIMIT);
}

/* meter.c: the count hook */

typedef struct {
  int64_t used, most;                  /* by the latest call, and by the costliest */
  volatile bool is_counting, is_fresh; /* cpu.c reads them; the latter says that a call has begun since it last did */
  int overflowed_stacks;               /* that have not shrunk since */
  lua_State *volatile thread;          /* the one that is running */
} Meter;

extern Meter meter;

void meter_begin(lua_State *L);
void meter_end(void);
lua_State *meter_enter(lua_State *thread);
void meter_interrupt(void);
void meter_carry_on(void);
void meter_note_overflow(void);
void meter_lend(lua_Hook hook, bool is_urgent);
void meter_take_back(lua_State *L);

/* cpu.c */

struct sigaction;

bool cpu_open(struct sigaction *action);
_Noreturn void cpu_end(Limit limit);

/* stack.c */

extern Frame frames[MOST_FRAMES];

int stack_walk(int most);
size_t stack_encode(const Frame *frame, uint8_t *at);

/* watch.c */

typedef struct {
  volatile uint32_t beats; /* of the clock, since the last sample */
  volatile Limit ending;   /* the process is to end as soon as it has said where the script is */
} Watch;

extern Watch watch;

void watch_open(lua_State *L);
void watch_use(void *address);
void watch_note_place(void);
void watch_last_words(Limit limit);
void watch_want_end(Limit limit, void *context);
_Noreturn void watch_end(void);

/* handles.c */

extern int64_t latest_handle;

void handles_open(lua_State *L);
int64_t hold_function(lua_State *L, int slot);
bool push_function(lua_State *L, int64_t number);
void release_function(lua_State *L, int64_t number);

/* guards.c */

void guards_open(lua_State *L);
void run_waiting_finalizers(lua_State *L);

/* output.c */

typedef struct {
  Buffer buffer;
  size_t peak;
  int64_t logged; /* in this call */
  int64_t item;   /* of the batch that this call is in */
} Output;

extern Output output;

void append_all(lua_State *L, int first, const char *name, int level);
void output_drop(void);
void output_mark(void);
void output_unmark(bool is_kept);
void output_open(lua_State *L);

/* builtins.c */

void builtins_open(lua_State *L);

/* calls.c */

typedef enum { ONE_VALUE, SEVERAL_VALUES, FAILURE } Outcome;

enum { VALUE_OFFSET = FRAME_HEADER + 2 }; /* of the value, in the outbox */

Outcome call_global(lua_State *L, const char *name, size_t size, Reader *arguments, size_t count, bool is_nested);
Outcome execute(lua_State *L, Reader *request, bool is_nested);
Outcome invoke(lua_State *L, Reader *request, bool is_nested);
Outcome call_helper(lua_State *L, Reader *request);
Outcome put_error(lua_State *L, bool is_syntax);
void complete_outcome(Outcome outcome);

/* batch.c */

void batch_open(void *page);
const char *batch_page(size_t size);
void batch_begin(void);
bool batch_go_on(uint64_t done, size_t size);
void run_batch(lua_State *L, Reader *request, bool is_nested);

/* block.c */

void block_open(lua_State *L);
void run_block(lua_State *L, Reader *request);
void run_timer(lua_State *L, Reader *request);

/* serve.c */

void check_not_busy(lua_State *L);
int converse(lua_State *L);
void serve_open(lua_State *L);

#endif
