/* call_cpu_limit, and the last moment before cpu_limit.
 *
 * walls/rlimits.py starts a timer that signals at each tick of the kernel that finds the process running. A call's time
 * is added up from its first tick on, so beginning one costs no system call, and none is ended early. cpu_limit is the
 * kernel's, which gives no warning, so the script is stopped three ticks before it. */
#define _GNU_SOURCE
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "core.h"

enum { CHARGED_TIME = -8 }; /* the clock that RLIMIT_CPU and ITIMER_PROF go by */

static double read_clock(int (*read)(clockid_t, struct timespec *), clockid_t clock) {
  struct timespec time;
  return read(clock, &time) == 0 ? (double)time.tv_sec + (double)time.tv_nsec * 1e-9 : 0;
}

static void on_tick(int number, siginfo_t *unused, void *context) {
  static double last, spent;
  (void)number, (void)unused;
  if (watch.ending == CPU_LIMIT) watch_end(); /* on a crowded core the next tick may come at once */
  if (core.cpu_limit > 0) {
    double margin = 3 * read_clock(clock_getres, CLOCK_MONOTONIC_COARSE);
    if (read_clock(clock_gettime, CHARGED_TIME) + margin >= core.cpu_limit) watch_want_end(CPU_LIMIT, context);
  }
  double now = core.call_cpu_limit > 0 ? read_clock(clock_gettime, CLOCK_THREAD_CPUTIME_ID) : 0;
  if (now == 0) return;
  if (meter.is_fresh) spent = 0;
  else if (meter.is_counting) spent += now - last;
  meter.is_fresh = false;
  last = now;
  if (spent >= core.call_cpu_limit) watch_want_end(CALL_CPU_LIMIT, context);
}

/* The script may be anywhere, in malloc or half way through a frame, so nothing is sent. The host knows the signal. */
void cpu_end(Limit limit) {
  if (limit != TIME_LIMIT) syscall(SYS_tgkill, getpid(), getpid(), limit == CPU_LIMIT ? SIGPROF : SIGALRM);
  _exit(1);
}

bool cpu_open(struct sigaction *action) {
  action->sa_sigaction = on_tick;
  return sigaction(SIGVTALRM, action, NULL) == 0;
}
