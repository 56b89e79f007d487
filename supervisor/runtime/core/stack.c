/* Where the script is: the frames of the running coroutine, and of those that resumed it.
 *
 * Nothing here allocates or pushes, so the allocator may call it. A signal handler may only if the process is to end.
 */
#include "core.h"

enum { MOST_THREADS = 256, LONGEST_CHUNK = 300, LONGEST_NAME = 100 };

Frame frames[MOST_FRAMES];

/* The coroutine that `L` is running, if any. Whatever runs one has it as its first argument or upvalue. */
static lua_State *resumed_by(lua_State *L) {
  Frame frame;
  if (!get_frame(L, 0, "S", &frame) || frame.what[0] != 'C') return NULL;
  lua_State *thread = lua_tothread(L, UPVALUE(1));
  if (!thread) thread = lua_tothread(L, 1);
  return thread && lua_status(thread) == STATUS_OK && lua_getstack(thread, 0, (lua_Debug *)&frame) ? thread : NULL;
}

/* Fills `frames`, innermost first, and returns how many there are; `most` if there may be more. */
int stack_walk(int most) {
  lua_State *threads[MOST_THREADS];
  int depth = 0, count = 0;
  for (lua_State *thread = core.main_thread; thread && depth < MOST_THREADS;) {
    threads[depth++] = thread;
    thread = resumed_by(thread);
    for (int i = 0; i < depth; i++)
      if (threads[i] == thread) thread = NULL; /* only the argument of something like coroutine.status */
  }
  while (depth-- > 0)
    for (int level = 0; count < most && get_frame(threads[depth], level, "Sln", &frames[count]); level++) count++;
  return count;
}

static size_t copy_text(uint8_t *at, const char *text, size_t most) {
  size_t size = 0;
  for (; text && size < most && text[size]; size++) at[size] = (uint8_t)text[size];
  return size;
}

/* Writes at most FRAME_BYTES, as host/stacks.py reads them. Returns how many. */
size_t stack_encode(const Frame *frame, uint8_t *at) {
  _Static_assert(12 + LONGEST_CHUNK + LONGEST_NAME <= FRAME_BYTES, "a frame must fit");
  bool is_named = frame->source[0] == '@' || frame->source[0] == '=';
  size_t chunk = copy_text(at + 12, is_named ? frame->source + 1 : frame->short_src, LONGEST_CHUNK);
  size_t name = copy_text(at + 12 + chunk, frame->name, LONGEST_NAME);
  store_big_endian(at, (uint32_t)frame->currentline, 4);
  store_big_endian(at + 4, (uint32_t)frame->linedefined, 4);
  store_big_endian(at + 8, chunk, 2);
  at[10] = (uint8_t)name;
  at[11] = (uint8_t)frame->what[0];
  return 12 + chunk + name;
}
