/* Objects of one size that never move. Freed ones are used again; the memory goes back to the
 * system with the pool. Set `size`, at least that of a pointer, and zero the rest. */
#ifndef MC_POOL_H
#define MC_POOL_H

#include "store/arena.h"

typedef struct {
    size_t size;
    void *spare;
    mc_arena memory;
} mc_pool;

/* A zeroed object, or NULL. */
void *mc_pool_take(mc_pool *p);
void mc_pool_give(mc_pool *p, void *object);
void mc_pool_free(mc_pool *p);

#endif
