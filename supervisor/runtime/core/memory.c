/* The allocator: it holds the script to memory_limit, and keeps the collector ahead of that limit.
 *
 * From 5.2 on, the engine answers a refused allocation by collecting its garbage and asking once more, so the first
 * refusal is only a refusal. Whatever comes next, other than that second request and its success, ends the process:
 * another request, or the next instruction. String buffers, for one, raise an error and never ask again. */
#include <stdlib.h>

#include "core.h"

enum { LEAST_STRIDE = 256 }; /* between two collections that we ask for, this fraction of the limit is allocated */

Memory memory = {.limit = UNLIMITED};

static int64_t cap = UNLIMITED; /* on `memory.used`; UNLIMITED while it is lifted */
static int64_t low_water;       /* the least in use since we last asked for a collection: about what is live */
static int64_t stretch;         /* what `memory_stretch` has added to the cap */
static struct {
  void *block;
  size_t size;
} refused;

/* Small blocks that were freed, kept for the next of the same size. The collector frees thousands at a time, which is
 * malloc's slow case. */
enum { LARGEST_POOLED = 256, POOL_BYTES = 2 << 20 };
static void *pools[LARGEST_POOLED + 1];
static size_t pool_room;

/* For a child that is about to make many values. A short-lived one would only touch more pages. */
void memory_pool(void) {
#ifndef __SANITIZE_ADDRESS__
  static bool is_on;
  if (!is_on) pool_room = POOL_BYTES;
  is_on = true;
#endif
}

static void *take(size_t size) {
  void *block = size <= LARGEST_POOLED ? pools[size] : NULL;
  if (!block) return malloc(size);
  memcpy(&pools[size], block, sizeof block);
  __builtin_prefetch(pools[size]);
  pool_room += size;
  return block;
}

static void give_back(void *block, size_t size) {
  if (size < sizeof block || size > LARGEST_POOLED || size > pool_room) {
    free(block);
    return;
  }
  memcpy(block, &pools[size], sizeof block);
  pools[size] = block;
  pool_room -= size;
}

/* A stack that is moving gets no second try, and cannot be read. It is let grow, for the one instruction that is left.
 */
static void *refuse(void *block, size_t size) {
  if (!RETRIES_ALLOCATIONS || memory.is_refused) end_exceeded(MEMORY_LIMIT);
  bool is_moving = block && is_stack_moving(meter.thread);
  if (!is_moving) watch_note_place();
  memory.is_refused = true;
  refused.block = block;
  refused.size = is_moving ? 0 : size;
  meter_interrupt();
  void *moved = is_moving ? realloc(block, size) : NULL;
  memory.is_place_noted = !is_moving;
  return moved;
}

/* Asks for a collection each time that half of the room is gone. prepare.lua makes each step a whole cycle, and
 * restarting the collector only makes a step due; it runs at the engine's next safe point. */
static void pace(void) {
  int64_t stride = memory.used - low_water;
  if (stride > cap - memory.used && stride > memory.limit / LEAST_STRIDE) {
    low_water = memory.used;
    lua_gc(core.main_thread, GC_RESTART, 0);
  }
}

/* A plugin's messages die young. While it keeps little else, 5.4's generational collector frees them a fifth sooner.
 * But a step of that is not a whole cycle, so the usual one takes over for good long before `pace` matters. */
enum { SMALL_HEAP = 512 << 10 };
static enum { UNTRIED, GENERATIONAL, USUAL } collector;

static bool is_heap_small(void) { return memory.used - memory.base < SMALL_HEAP && memory.limit / 8 >= SMALL_HEAP; }

/* Only where the count hook runs, which calls the next. */
void memory_expect_young_garbage(lua_State *L) {
#if ENGINE == 504
  if (collector != UNTRIED) return;
  collector = is_heap_small() && lua_gc(L, GC_GENERATIONAL_54, 0, 0) == GC_INCREMENTAL_54 ? GENERATIONAL : USUAL;
#endif
  (void)L;
}

void memory_review(lua_State *L) {
  if (collector != GENERATIONAL || is_heap_small()) return;
#if ENGINE == 504
  if (lua_gc(L, GC_INCREMENTAL_54, 0, 0, 0) >= 0) collector = USUAL;
#endif
  (void)L;
}

static void note_resize(size_t old_size, size_t size) {
  if (is_size_of_an_overflowed_stack(old_size)) meter.overflowed_stacks--;
  if (is_size_of_an_overflowed_stack(size)) meter_note_overflow();
}

static void *enlarge(void *block, size_t old_size, size_t size) {
  if (memory.is_refused && (block != refused.block || size != refused.size)) end_exceeded(MEMORY_LIMIT);
  size_t more = size - old_size;
  if (memory.used > cap || more > (uint64_t)(cap - memory.used)) return refuse(block, size);
  void *result = block ? realloc(block, size) : take(size);
  if (!result) return cap != UNLIMITED ? refuse(block, size) : NULL;
  if (memory.is_refused) {
    memory.is_refused = false;
    meter_carry_on();
  }
  note_resize(old_size, size);
  memory.used += (int64_t)more;
  if (cap != UNLIMITED && !stretch) {
    if (memory.used - memory.base > memory.peak) memory.peak = memory.used - memory.base;
    pace();
  }
  return result;
}

static void *allocate(void *unused, void *block, size_t old_size, size_t size) {
  (void)unused;
  if (!block) old_size = 0; /* else it is the kind of the new object */
  if (size > old_size) return enlarge(block, old_size, size);
  note_resize(old_size, size);
  memory.used -= (int64_t)(old_size - size);
  if (memory.used < low_water) low_water = memory.used;
  if (size == 0) {
    if (ENGINE == 501 && block == meter.thread) meter.thread = core.main_thread; /* see on_thread in guards.c */
    give_back(block, old_size);
    return NULL;
  }
  void *smaller = realloc(block, size);
  return smaller ? smaller : block;
}

/* lupa's allocator is realloc too, so this one can free its blocks. */
void memory_open(lua_State *L, int64_t used) {
  memory.used = low_water = used;
  lua_setallocf(L, allocate, NULL);
}

/* For our own work, which RLIMIT_AS and the host's deadline bound. */
void memory_lift(void) {
  cap = UNLIMITED;
  stretch = 0;
}

static void collect(lua_State *L) {
  lua_gc(L, GC_COLLECT, 0);
  low_water = memory.used;
}

void memory_lower(lua_State *L) {
  int64_t wanted = memory.base + memory.limit - 1; /* so that it is not UNLIMITED even without a limit */
  if (memory.used > wanted) collect(L);
  if (memory.used > wanted) end_exceeded(MEMORY_LIMIT);
  if (low_water < memory.base) low_water = memory.used;
  if (memory.used - memory.base > memory.peak) memory.peak = memory.used - memory.base;
  cap = wanted;
}

/* Around reading values from the host, with no instruction run meanwhile. An engine that does not retry would fail for
 * its garbage, so it may have the limit once more until it can be made to collect. */
void memory_stretch(void) {
  if (RETRIES_ALLOCATIONS || cap == UNLIMITED || memory.limit == UNLIMITED || stretch) return;
  stretch = memory.limit;
  cap += stretch;
}

void memory_unstretch(lua_State *L) {
  if (!stretch) return;
  stretch = 0;
  memory_lower(L);
  pace();
}
