/* Tells the host where the script is: once when a limit ends it, and every millisecond for a profile.
 *
 * All of it goes into the shared page, which the host can read however the process ends; host/watch.py is the other
 * end. A signal may find the engine anywhere, so a handler only arms a hook, and the hook looks at the stack. If the
 * process is to end and no hook comes, the script is deep in one C function, and the handler looks for itself.
 *
 * Handlers and the clock are set up before the walls, since seccomp allows neither. The clock's signal is blocked until
 * it is needed, and the kernel does not wind a timer up again while its signal waits. Our handlers block only each
 * other, and no signal that ends a child has one. */
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "core.h"

enum { ORDER_SIGNAL = SIGURG, CLOCK_SIGNAL = SIGWINCH }; /* harmless to any process */
enum { BEAT = 1000000, AFFORDABLE = BEAT / 25 };         /* nanoseconds: between samples, and for taking one */
enum { PATIENCE = 3 };                                   /* beats for which an ending process waits for the hook */
enum { LONGEST_STRIDE = 20 };

typedef struct {
  volatile uint32_t must_end, profile; /* the host's orders; the latter is the profile's number, or 0 */
  uint32_t limit, stack_size, output_size, nodes_size, lost, has_no_clock;
  uint8_t stack[LAST_FRAMES * FRAME_BYTES], output[MAX_LAST_OUTPUT];
  uint8_t nodes[NODE_BYTES]; /* a tree of calls: each is its beats, 1 + its parent's offset, and a frame */
} Page;

_Static_assert(sizeof(Page) <= PAGE_BYTES - BATCH_BYTES, "the page must hold it");

Watch watch;

static Page *volatile page; /* NULL if the kernel gave none */
static bool has_no_clock;
static volatile bool is_order_waiting; /* for the page */
static volatile bool is_over;          /* the handlers have no more to do */
static volatile uint32_t stride;       /* beats that are left out between samples, where those are slow to take */

static uint32_t known[2 * MOST_NODES], node_count, nodes_size; /* a hash table of 1 + each node's offset */

/* Returns 1 + its offset, or 0 if the tree is full. */
static uint32_t node_for(uint32_t parent, const Frame *frame) {
  uint8_t key[4 + FRAME_BYTES];
  store_big_endian(key, parent, 4);
  uint32_t size = 4 + (uint32_t)stack_encode(frame, key + 4), slot = 2166136261u;
  for (uint32_t i = 0; i < size; i++) slot = (slot ^ key[i]) * 16777619u;
  for (; known[slot %= 2 * MOST_NODES]; slot++)
    if (!memcmp(page->nodes + known[slot] + 3, key, size)) return known[slot];
  if (node_count == MOST_NODES || nodes_size + 4 + sizeof key > NODE_BYTES) return 0;
  memset(page->nodes + nodes_size, 0, 4);
  memcpy(page->nodes + nodes_size + 4, key, size);
  known[slot] = nodes_size + 1;
  node_count++;
  __atomic_store_n(&page->nodes_size, nodes_size += 4 + size, __ATOMIC_RELEASE);
  return known[slot];
}

/* Charges the beats since the last sample to the stack. Only the innermost frame of the script's keeps its line. */
static void sample(void) {
  static uint32_t profile;
  uint32_t beats = watch.beats, node = 0;
  watch.beats = 0;
  if (!beats || !page->profile || !meter.is_counting) return;
  if (profile != page->profile) {
    memset(known, 0, sizeof known);
    node_count = nodes_size = 0;
    profile = page->profile;
  }
  int count = stack_walk(MOST_FRAMES), first = 0;
  while (first < count && (frames[first].currentline < 0 || !strcmp(frames[first].source, "=[supervisor]"))) first++;
  while (count-- > 0) {
    if (count != first) frames[count].currentline = 0;
    if (!(node = node_for(node, &frames[count]))) break;
  }
  if (node) store_big_endian(page->nodes + node - 1, load_big_endian(page->nodes + node - 1, 4) + beats, 4);
  else page->lost += beats;
}

void watch_note_place(void) {
  if (!page) return;
  page->stack_size = 0;
  int count = meter.is_counting ? stack_walk(LAST_FRAMES) : 0;
  size_t size = 0;
  for (int i = 0; i < count; i++) size += stack_encode(&frames[i], page->stack + size);
  page->stack_size = (uint32_t)size;
}

/* The surest comes first, so that the host has it even if looking at the stack is fatal. */
void watch_last_words(Limit limit) {
  bool has_begun = is_over;
  is_over = true;
  watch.ending = NO_LIMIT;
  if (!page || has_begun) return;
  page->limit = limit;
  size_t size = output.buffer.size < MAX_LAST_OUTPUT ? output.buffer.size : MAX_LAST_OUTPUT;
  if (size) memcpy(page->output, output.buffer.data, size);
  page->output_size = (uint32_t)size;
  if (memory.is_refused && memory.is_place_noted) return; /* the stack may have been unwound since */
  watch_note_place();
  sample();
}

void watch_end(void) {
  Limit limit = watch.ending;
  watch_last_words(limit);
  cpu_end(limit);
}

static void on_hook(lua_State *L, lua_Debug *unused) {
  (void)unused;
  memory_check();
  if (watch.ending) watch_end();
  int64_t began = nanoseconds();
  sample();
  meter_take_back(L);
  int64_t took = (nanoseconds() - began) / AFFORDABLE;
  stride = took < LONGEST_STRIDE ? (uint32_t)took : LONGEST_STRIDE;
}

static sigset_t *mask_after(void *context) { return &((ucontext_t *)context)->uc_sigmask; }

/* For a signal handler, with its third argument. */
void watch_want_end(Limit limit, void *context) {
  if (watch.ending || is_over) return;
  watch.ending = limit;
  if (!page || has_no_clock || !meter.is_counting) watch_end();
  meter_lend(on_hook, true);
  sigdelset(mask_after(context), CLOCK_SIGNAL);
}

static void on_beat(int number, siginfo_t *unused, void *context) {
  static int waited;
  (void)unused;
  if (is_over || (!watch.ending && !(page && page->profile))) sigaddset(mask_after(context), number);
  else if (watch.ending && ++waited > PATIENCE) watch_end();
  else if (watch.ending || (meter.is_counting && ++watch.beats > stride)) meter_lend(on_hook, watch.ending);
}

static void on_order(int number, siginfo_t *unused, void *context) {
  (void)number, (void)unused;
  is_order_waiting = !page;
  if (!page) return;
  page->has_no_clock = has_no_clock;
  if (page->must_end) watch_want_end(TIME_LIMIT, context);
  else if (page->profile) sigdelset(mask_after(context), CLOCK_SIGNAL);
}

/* In each child, as it is forked. */
static void start_clock(void) {
  struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = CLOCK_SIGNAL};
  long times[4] = {0, BEAT, 0, BEAT}; /* the kernel's itimerspec */
  int timer;
  if (syscall(SYS_timer_create, CLOCK_MONOTONIC, &event, &timer) || syscall(SYS_timer_settime, timer, 0, times, NULL))
    has_no_clock = true;
}

void watch_use(void *address) {
  page = address;
  if (is_order_waiting) syscall(SYS_tgkill, getpid(), getpid(), ORDER_SIGNAL);
}

/* In the fork server. */
void watch_open(lua_State *L) {
  struct sigaction action = {.sa_flags = SA_RESTART | SA_SIGINFO};
  sigemptyset(&action.sa_mask);
  sigaddset(&action.sa_mask, CLOCK_SIGNAL);
  int failure = sigprocmask(SIG_BLOCK, &action.sa_mask, NULL) || pthread_atfork(NULL, NULL, start_clock);
  sigaddset(&action.sa_mask, ORDER_SIGNAL);
  sigaddset(&action.sa_mask, SIGVTALRM);
  action.sa_sigaction = on_beat;
  failure |= sigaction(CLOCK_SIGNAL, &action, NULL);
  action.sa_sigaction = on_order;
  failure |= sigaction(ORDER_SIGNAL, &action, NULL);
  if (failure || !cpu_open(&action)) luaL_error(L, "the signal handlers cannot be set");
}
