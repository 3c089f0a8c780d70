#define _GNU_SOURCE
#include "store/arena.h"

#include <stdalign.h>
#include <stdlib.h>
#include <sys/mman.h>

#define FIRST_BLOCK ((size_t)32 << 10)
#define HUGE_PAGE ((size_t)2 << 20)

struct mc_arena_block {
    mc_arena_block *next;
    size_t used, size;
    alignas(16) uint8_t data[];
};

/* Flows are visited at random, so an arena that has grown large asks for huge pages. */
static mc_arena_block *new_block(size_t size, bool first, bool huge) {
    size_t unit = first ? FIRST_BLOCK : HUGE_PAGE;
    size_t total = (sizeof(mc_arena_block) + size + unit - 1) & ~(unit - 1);
    mc_arena_block *block = first ? malloc(total) : aligned_alloc(HUGE_PAGE, total);
    if (!block)
        return NULL;
    if (huge)
        madvise(block, total, MADV_HUGEPAGE);
    block->used = 0;
    block->size = total - sizeof *block;
    return block;
}

void *mc_arena_take(mc_arena *a, size_t size) {
    size = (size + 15) & ~(size_t)15;
    mc_arena_block *block = a->blocks;
    if (!block || block->size - block->used < size) {
        if (!(block = new_block(size, !block, a->used >= HUGE_PAGE)))
            return NULL;
        block->next = a->blocks;
        a->blocks = block;
    }
    block->used += size;
    a->used += size;
    return block->data + block->used - size;
}

void mc_arena_reset(mc_arena *a) {
    while (a->blocks && a->blocks->next) {
        mc_arena_block *block = a->blocks->next;
        a->blocks->next = block->next;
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
