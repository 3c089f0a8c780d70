#include "store/pool.h"

#include <string.h>

#ifndef __has_feature
#define __has_feature(name) 0
#endif

#if defined(__SANITIZE_ADDRESS__) || __has_feature(address_sanitizer)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(at, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(at, size) ((void)0)
#endif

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
