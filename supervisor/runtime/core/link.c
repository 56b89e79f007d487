/* The child's end of the pipes, and the two ways in which it ends itself. */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "core.h"

enum {
  FIRST_CAPACITY = 512,
  KEPT_CAPACITY = 1 << 17, /* a larger buffer is given back once it is empty */
};

/* In nanoseconds. host/polling.py has the reasons. */
enum {
  BARE_READING = 5000,
  GAIN = 50000,
  LONGEST_SPIN = 2000000,
  SHORT_WAIT = 1000000,
  MOST_CREDIT = 8000000,
  MOST_DEBT = 10000000,
};

enum { SHARED_WAITS = 8 };

Buffer inbox, outbox;

void grow(Buffer *buffer, size_t more) {
  static bool has_failed; /* saying so needs a buffer too */
  size_t capacity = buffer->capacity + buffer->capacity / 2 + FIRST_CAPACITY;
  if (more > SIZE_MAX / 2 - buffer->size) end_broken("a buffer is too large");
  if (capacity <= buffer->size + more) capacity = buffer->size + more + FIRST_CAPACITY;
  uint8_t *data = realloc(buffer->data, capacity);
  if (!data) {
    if (has_failed) _exit(1);
    has_failed = true;
    end_exceeded(MEMORY_LIMIT);
  }
  buffer->data = data;
  buffer->capacity = capacity;
}

void empty(Buffer *buffer) {
  buffer->size = 0;
  if (buffer->capacity > KEPT_CAPACITY) {
    free(buffer->data);
    *buffer = (Buffer){0};
  }
}

int64_t nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Adds what has come to the inbox, if anything has. Exits at the end of the pipe. */
static bool read_some(void) {
  ssize_t count = read(REQUEST_FD, inbox.data + inbox.size, inbox.capacity - inbox.size);
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return false;
  if (count <= 0) _exit(0);
  inbox.size += (size_t)count;
  return true;
}

static int64_t credit;
static bool is_resting = true;

/* The next wait blocks at once. */
void link_rest(void) { is_resting = true; }

static bool spin(void) {
  static int shared; /* waits in a row that one yield ended, as it does when both ends are on one core */
  int64_t began = nanoseconds(), spun = 0, yields = 0;
  bool has_read;
  credit = credit + GAIN < MOST_CREDIT ? credit + GAIN : MOST_CREDIT;
  while (!(has_read = read_some()) && spun < credit && spun < LONGEST_SPIN) {
    if (spun > BARE_READING || shared >= SHARED_WAITS) sched_yield(), yields++;
    spun = nanoseconds() - began;
  }
  if (yields > 1) shared = 0;
  else if (yields == 1 && shared < SHARED_WAITS) shared++;
  credit = credit - spun > -MOST_DEBT ? credit - spun : -MOST_DEBT;
  return has_read;
}

static void read_more(void) {
  if (!is_resting) {
    bool has_read = spin();
    is_resting = credit <= 0;
    if (has_read) return;
  }
  int64_t began = nanoseconds();
  struct pollfd readable = {.fd = REQUEST_FD, .events = POLLIN};
  do poll(&readable, 1, -1);
  while (!read_some());
  int64_t waited = nanoseconds() - began;
  if (is_resting && waited < SHORT_WAIT) {
    credit += waited;
    is_resting = credit < LONGEST_SPIN;
  }
}

static bool is_preloaded;

/* The next frame is this one, which came inside another. */
void link_preload(const void *frame, size_t size) {
  inbox.size = 0;
  memcpy(extend(&inbox, size), frame, size);
  is_preloaded = true;
}

/* The next payload, which lasts until the next call. The host sends one frame and then waits. */
Reader receive(void) {
  if (!is_preloaded) empty(&inbox);
  is_preloaded = false;
  if (!inbox.capacity) grow(&inbox, FRAME_HEADER);
  while (inbox.size < FRAME_HEADER) read_more();
  size_t whole = FRAME_HEADER + (size_t)load_big_endian(inbox.data, FRAME_HEADER);
  if (whole > inbox.capacity) grow(&inbox, whole - inbox.size);
  while (inbox.size < whole) read_more();
  if (inbox.size > whole) end_broken("the host sent more than one frame");
  return (Reader){inbox.data + FRAME_HEADER, inbox.data + whole};
}

/* `fields` is under 15, and the tag under 128. */
void begin_message(int tag, int fields) {
  outbox.size = 0;
  uint8_t *at = extend(&outbox, FRAME_HEADER + 2) + FRAME_HEADER;
  at[0] = (uint8_t)(0x91 + fields);
  at[1] = (uint8_t)tag;
}

void send_message(void) {
  if (outbox.size - FRAME_HEADER > UINT32_MAX) end_broken("a message is too large for a frame");
  store_big_endian(outbox.data, outbox.size - FRAME_HEADER, FRAME_HEADER);
  for (size_t sent = 0; sent < outbox.size;) {
    ssize_t count = write(REPLY_FD, outbox.data + sent, outbox.size - sent);
    if (count < 0 && errno != EINTR) _exit(0);
    if (count > 0) sent += (size_t)count;
  }
  empty(&outbox);
}

/* Safe from inside the allocator and the hook: it changes nothing in Lua. */
void end_exceeded(Limit limit) {
  watch_last_words(limit);
  meter_end();
  begin_message(EXCEEDED, 3);
  put_name(limit == MEMORY_LIMIT ? "memory_limit" : "instruction_limit");
  put_bytes(output.buffer.data, output.buffer.size < MAX_LAST_OUTPUT ? output.buffer.size : MAX_LAST_OUTPUT);
  put_meters();
  send_message();
  _exit(0);
}

void end_broken(const char *why) {
  begin_message(BROKEN, 1);
  put_bytes(why, strlen(why));
  send_message();
  _exit(1);
}
