/* What the files that run the daemon's plugins offer each other. */
#ifndef PLUGIN_H
#define PLUGIN_H

#include "json.h"

/* matcher.c */

typedef enum { NO, YES, FAILED } Match;

void matcher_load(Reader *reader);
Match matcher_run(lua_State *L, int handler);

/* message.c: the message at hand */

typedef struct {
  const char *line; /* NULL between messages */
  size_t size;
  Tape tape;
  bool is_built; /* as a table */
} Message;

extern Message message;

bool message_push(lua_State *L, int key_slots);
void message_end(lua_State *L);
const Token *message_find(bool is_in_fields, const char *key, size_t size, bool has_nulls);
void message_open(lua_State *L);

/* inject.c */

typedef struct {
  Buffer lines;        /* those that the host does not have yet */
  int64_t size, count; /* of all in this request */
  int64_t limit;       /* on the count in one call */
} Injections;

extern Injections injections;

void inject_begin(void);
bool inject_end(bool is_kept);
void inject_open(lua_State *L);

#endif
