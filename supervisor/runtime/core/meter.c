/* The count hook.
 *
 * Instructions are paid for ahead, a period at a time: a thread is charged when its hook is armed, and the hook charges
 * the next period or, if the budget is spent, ends the process. Periods start short and grow by a sixteenth, so what is
 * paid for and not used stays a small part of the whole, and a long loop is rarely interrupted. */
#include "core.h"

enum { FIRST_PERIOD = 100, COROUTINE_PERIOD = 16, USUAL_PERIOD = 1000, LONGEST_PERIOD = 10000 };

Meter meter;

/* The engine cannot call a hook on a stack that is full. It raises an error instead, which a script can catch, and
 * starts a new period. So if a stack has overflowed in this call, or is still over its limit from an earlier one,
 * periods are one instruction long. */
static bool has_overflowed;

static struct {
  lua_Hook function;
  int mask, count;
} interrupted;

static bool is_limited(void) { return meter.is_counting && core.instruction_limit != UNLIMITED; }

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static void tick(lua_State *L, lua_Debug *unused) {
  (void)unused;
  memory_check();
  memory_review(L);
  if (core.instruction_limit == UNLIMITED) lua_sethook(L, NULL, 0, 0); /* left from a call that had a limit */
  if (!is_limited()) return;
  if (meter.used >= core.instruction_limit) end_exceeded(INSTRUCTION_LIMIT);
  int64_t last = lua_gethookcount(L);
  int64_t longest = meter.used < 100 * USUAL_PERIOD ? USUAL_PERIOD : least(meter.used / 100, LONGEST_PERIOD);
  int64_t period =
      least(has_overflowed ? 1 : least(last + last / 16 + 1, longest), core.instruction_limit - meter.used);
  meter.used += period;
  if (period != last) lua_sethook(L, tick, MASK_COUNT, (int)period); /* which walks the whole stack */
}

/* A fresh budget. */
void meter_begin(lua_State *L) {
  meter.thread = L;
  meter.is_fresh = true;
  meter.is_counting = true;
  meter.used = 0;
  watch.beats = 0;
  has_overflowed = meter.overflowed_stacks > 0;
  output.logged = 0;
  if (is_limited()) {
    meter.used = least(FIRST_PERIOD, core.instruction_limit);
    lua_sethook(L, tick, MASK_COUNT, (int)meter.used + 1); /* a hook fires before its instruction */
  }
}

void meter_end(void) {
  if (watch.ending) watch_end(); /* or the next call would be blamed */
  meter.is_counting = false;
  if (meter.used > meter.most) meter.most = meter.used;
}

/* Before `thread` is resumed. Returns the thread to put back afterwards. Each thread has a count of its own, and
 * what it paid for in an earlier call must not be spent in this one. */
lua_State *meter_enter(lua_State *thread) {
  lua_State *outer = meter.thread;
  meter.thread = thread;
  if (is_limited()) {
    int period = has_overflowed ? 1 : COROUTINE_PERIOD;
    meter.used += period;
    if (lua_gethookcount(thread) != period || lua_gethook(thread) != tick)
      lua_sethook(thread, tick, MASK_COUNT, period);
  }
  return outer;
}

/* Has the hook run before the next instruction. Like the next two, it is safe from inside the allocator. */
void meter_interrupt(void) {
  interrupted.function = lua_gethook(meter.thread);
  interrupted.mask = lua_gethookmask(meter.thread);
  interrupted.count = lua_gethookcount(meter.thread);
  lua_sethook(meter.thread, tick, MASK_COUNT, 1);
}

/* Takes that back. Our own hook is left to fire, since arming it anew would give a period away. */
void meter_carry_on(void) {
  if (interrupted.function != tick)
    lua_sethook(meter.thread, interrupted.function, interrupted.mask, interrupted.count);
}

static volatile int lent_period;

/* For a signal handler: has `hook` run before the next instruction, or as a C function returns. A hook of the script's
 * own gives way only if it `is_urgent`. */
void meter_lend(lua_Hook hook, bool is_urgent) {
  lua_Hook present = lua_gethookmask(meter.thread) ? lua_gethook(meter.thread) : NULL;
  if (present == hook || (present && present != tick && !is_urgent)) return;
  lent_period = lua_gethookcount(meter.thread);
  lua_sethook(meter.thread, hook, IS_JIT ? MASK_COUNT : MASK_COUNT | MASK_RETURN, 1);
}

/* For that hook. The engine does not tell how much of the period was left, so it is taken to be half. */
void meter_take_back(lua_State *L) {
  if (core.instruction_limit == UNLIMITED) lua_sethook(L, NULL, 0, 0);
  else lua_sethook(L, tick, MASK_COUNT, has_overflowed || lent_period < 2 ? 1 : lent_period / 2);
  if (is_limited()) meter.used++;
}

void meter_note_overflow(void) {
  meter.overflowed_stacks++;
  if (!is_limited()) return;
  has_overflowed = true;
  if (lua_gethook(meter.thread) == tick) lua_sethook(meter.thread, tick, MASK_COUNT, 1);
}
