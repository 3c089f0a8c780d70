/* Memory that is handed out piece by piece and taken back all at once. All zero is empty. */
#ifndef MC_ARENA_H
#define MC_ARENA_H

#include "store/bytes.h"

typedef struct mc_arena_block mc_arena_block;

typedef struct {
    mc_arena_block *blocks;
    size_t used; /* since the last reset */
} mc_arena;

/* Uninitialised and aligned to 16 bytes, or NULL. It stays where it is until the next reset. */
void *mc_arena_take(mc_arena *a, size_t size);
/* Keeps the newest block for the next round. */
void mc_arena_reset(mc_arena *a);
void mc_arena_free(mc_arena *a);

#endif
