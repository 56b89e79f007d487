/* Runs a batch of calls with no write for each.
 *
 * Outcomes go into a page that the host has mapped too, and each is counted there before the next item starts. So
 * however the process ends, the host has every earlier outcome and knows which item was running. The last outcome, be
 * it of the last item or one that ends the batch early, is the reply. host/page.py reads all this. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <time.h>

#include "core.h"

#define SLICE_SECONDS 0.05 /* after which the results so far are handed over */

enum { EXTENSION_HEADER = 6 };

typedef struct {
  uint64_t progress; /* how many outcomes, times 2^32, plus their size */
  double started;    /* when the running item did, or a little later */
  uint8_t outcomes[BATCH_BYTES - 16];
} Page;

static Page *page; /* NULL if the kernel gave none */

void batch_open(void *address) {
  page = address;
  if (page) watch_use(page + 1);
}

static double seconds(const struct timespec *time) { return (double)time->tv_sec + (double)time->tv_nsec * 1e-9; }

/* Never early. The precise clock would be a good part of a small item's cost. */
static double roughly_now(void) {
  static double resolution;
  struct timespec time;
  if (resolution == 0 && clock_getres(CLOCK_MONOTONIC_COARSE, &time) == 0) resolution = seconds(&time);
  clock_gettime(CLOCK_MONOTONIC_COARSE, &time);
  return seconds(&time) + 2 * resolution;
}

/* Where the host has put `size` bytes of input. */
const char *batch_page(size_t size) {
  if (!page || size > sizeof page->outcomes) end_broken("the input is not in the page");
  return (const char *)page->outcomes;
}

static double stop_at;

void batch_begin(void) {
  stop_at = roughly_now() + SLICE_SECONDS;
  memory_pool();
}

/* Whether there is time for one more item. If so, the page counts `done` items, whose outcomes take `size` bytes. */
bool batch_go_on(uint64_t done, size_t size) {
  double now = roughly_now();
  if (!page || now > stop_at) return false;
  page->started = now;
  __atomic_store_n(&page->progress, done << 32 | size, __ATOMIC_RELEASE);
  return true;
}

/* Copies the outcome to offset `size` in the page: a plain value as it is, and any other as a whole message inside an
 * extension. Returns the new size, or 0 if it does not fit. */
static size_t store(Outcome outcome, size_t size) {
  size_t header = outcome == ONE_VALUE ? 0 : EXTENSION_HEADER;
  size_t start = outcome == ONE_VALUE ? VALUE_OFFSET : FRAME_HEADER, length = outbox.size - start;
  if (header + length > sizeof page->outcomes - size) return 0;
  uint8_t *at = page->outcomes + size;
  if (header) {
    at[0] = 0xc9;
    store_big_endian(at + 1, length, 4);
    at[5] = 0;
  }
  memcpy(at + header, outbox.data + start, length);
  return size + header + length;
}

/* The fields of an ipc.Batch. */
void run_batch(lua_State *L, Reader *request, bool is_nested) {
  size_t name_size;
  const char *name = take_bytes(request, &name_size);
  bool keep_going = take_boolean(request);
  size_t count = take_array(request), size = 0;
  if (count == 0) end_broken("an empty batch");
  if (is_nested || !page) count = 1;

  Buffer items = inbox; /* which the answers of host functions would overwrite */
  inbox = (Buffer){0};
  if (!is_nested) batch_begin();
  Outcome outcome;
  for (uint64_t done = 1;; done++) {
    if (!is_nested) output.item = (int64_t)done - 1;
    outcome = call_global(L, name, name_size, request, 1, is_nested);
    if (outcome != ONE_VALUE) complete_outcome(outcome);
    if (done == count || request->at == request->end || (outcome == FAILURE && !keep_going)) break;
    if (!(size = store(outcome, size)) || !batch_go_on(done, size)) break;
  }
  if (outcome == ONE_VALUE) complete_outcome(outcome);
  free(inbox.data);
  inbox = items;
}
