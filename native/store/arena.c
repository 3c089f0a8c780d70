#include "store/arena.h"

#include <stdalign.h>
#include <stdlib.h>

#define BLOCK ((size_t)1 << 20)

struct mc_arena_block {
    mc_arena_block *next;
    size_t used, size;
    alignas(16) uint8_t data[];
};

void *mc_arena_take(mc_arena *a, size_t size) {
    size = (size + 15) & ~(size_t)15;
    mc_arena_block *block = a->blocks;
    if (!block || block->size - block->used < size) {
        if (!(block = malloc(sizeof *block + MC_MAX(size, BLOCK))))
            return NULL;
        block->next = a->blocks;
        block->used = 0;
        block->size = MC_MAX(size, BLOCK);
        a->blocks = block;
    }
    block->used += size;
    a->used += size;
    return block->data + block->used - size;
}

void mc_arena_reset(mc_arena *a) {
    while (a->blocks && a->blocks->next) {
        mc_arena_block *block = a->blocks;
        a->blocks = block->next;
        free(block);
    }
    if (a->blocks)
        a->blocks->used = 0;
    a->used = 0;
}

void mc_arena_free(mc_arena *a) {
    mc_arena_reset(a);
    free(a->blocks);
    a->blocks = NULL;
}
