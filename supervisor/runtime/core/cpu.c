/* call_cpu_limit.
 *
 * walls/rlimits.py starts a timer that signals at each tick of the kernel that finds the process running. A call's time
 * is added up from its first tick on, so beginning one costs no system call, and none is ended early. */
#define _GNU_SOURCE
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "core.h"

/* The script may be anywhere, in malloc or half way through a frame, so the process ends without a word. The host knows
 * the signal. */
static void on_tick(int unused) {
  static double last, spent;
  struct timespec time;
  (void)unused;
  if (core.call_cpu_limit == 0 || clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time) != 0) return;
  double now = (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
  if (meter.is_fresh) spent = 0;
  else if (meter.is_counting) spent += now - last;
  meter.is_fresh = false;
  last = now;
  if (spent >= core.call_cpu_limit) {
    syscall(SYS_tgkill, getpid(), getpid(), SIGALRM);
    _exit(1);
  }
}

/* In the fork server, since seccomp lets no child set a handler. */
void cpu_open(lua_State *L) {
  struct sigaction action = {.sa_handler = on_tick, .sa_flags = SA_RESTART};
  if (sigaction(SIGVTALRM, &action, NULL) != 0) luaL_error(L, "sigaction failed");
}
