#include "store/pool.h"

#include <string.h>

#include "store/poison.h"

void *mc_pool_take(mc_pool *p) {
    void *object = p->spare;
    if (object) {
        ASAN_UNPOISON_MEMORY_REGION(object, p->size);
        p->spare = *(void **)object;
    } else if (!(object = mc_arena_take(&p->memory, p->size))) {
        return NULL;
    }
    return memset(object, 0, p->size);
}

void mc_pool_give(mc_pool *p, void *object) {
    *(void **)object = p->spare;
    p->spare = object;
    ASAN_POISON_MEMORY_REGION(object, p->size);
}

void mc_pool_free(mc_pool *p) {
    mc_arena_free(&p->memory);
    p->spare = NULL;
}
