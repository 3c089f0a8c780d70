#include "store/spares.h"

#include <stdlib.h>

#include "store/poison.h"

void *mc_spares_take(mc_spares *s, size_t size) {
    void **newest = &s->newest[__builtin_ctzll(size)], *block = *newest;
    if (!block)
        return malloc(size);
    ASAN_UNPOISON_MEMORY_REGION(block, size);
    *newest = *(void **)block;
    s->bytes -= size;
    return block;
}

void mc_spares_give(mc_spares *s, void *block, size_t size) {
    if (!block || size != mc_spares_size(size) || size > MC_SPARES_LIMIT / 8) {
        free(block);
        return;
    }
    /* The sizes that fill it may be ones that nobody wants any more. */
    if (s->bytes + size > MC_SPARES_LIMIT)
        mc_spares_free(s);
    void **newest = &s->newest[__builtin_ctzll(size)];
    *(void **)block = *newest;
    *newest = block;
    s->bytes += size;
    ASAN_POISON_MEMORY_REGION((void **)block + 1, size - sizeof block);
}

bool mc_spares_reserve(mc_spares *s, mc_bytes *b, size_t total) {
    if (total <= b->cap)
        return true;
    mc_bytes bigger = {mc_spares_take(s, mc_spares_size(total)), 0, mc_spares_size(total)};
    if (!bigger.data)
        return false;
    mc_bytes_append(&bigger, b->data, b->len);
    mc_spares_recycle(s, b);
    *b = bigger;
    return true;
}

void mc_spares_recycle(mc_spares *s, mc_bytes *b) {
    mc_spares_give(s, b->data, b->cap);
    *b = (mc_bytes){0};
}

void mc_spares_free(mc_spares *s) {
    for (size_t i = 0; i < 64; i++)
        while (s->newest[i])
            free(mc_spares_take(s, (size_t)1 << i));
}
