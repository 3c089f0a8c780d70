/* What the two ends of a ring have in common. */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "ring/ring.h"

#define SPINS 1000
#define UNLUCKY_FOR 32

_Static_assert(sizeof(mc_slot) == MC_CACHE_LINE, "the bytes start on a line of their own");
_Static_assert(sizeof(mc_ring_head) <= MC_RING_HEAD, "the head has its page");

void mc_buffers_init(void *memory, size_t size, mc_buffer *primary, mc_buffer *auxiliary) {
    *primary = (mc_buffer){.data = (uint8_t *)memory + MC_RING_HEAD, .size = size, .turn = size};
    *auxiliary = (mc_buffer){.data = primary->data + size, .size = size, .turn = size};
}

mc_slot *mc_buffer_reserve(mc_buffer *b, mc_produced *shared, uint32_t len, uint64_t limit) {
    if (b->start == b->end && b->origin != b->end)
        atomic_store_explicit(&shared->origin, b->origin = b->end, memory_order_relaxed);
    uint64_t at = mc_buffer_offset(b, b->end), size = mc_slot_size(len);
    uint64_t used = b->end - b->start;
    bool turns = at > b->turn && at >= used + MC_MAX(size, b->turn / 2);
    uint64_t skipped = at + size > b->size || turns ? b->size - at : 0;
    if (used + skipped + size > b->size || mc_buffer_load(b) + size > limit)
        return NULL;
    if (skipped) {
        ((mc_slot *)(b->data + at))->skip = true;
        b->padding_at = b->end;
        b->padding = skipped;
        at = 0;
    }
    b->end += skipped + size;
    b->touched = MC_MAX(b->touched, at + size);
    mc_slot *slot = (mc_slot *)(b->data + at);
    slot->len = len;
    slot->dropped = slot->skip = false;
    return slot;
}

void mc_buffer_trim(mc_buffer *b) {
    if (b->start != b->end || b->touched <= MC_RING_WARM)
        return;
    /* Pages can be larger than the head. */
    uint8_t *from = b->data + MC_RING_WARM - (uintptr_t)b->data % MC_RING_WARM;
    madvise(from, b->size - MC_RING_WARM, MADV_REMOVE);
    b->touched = 0;
}

bool mc_ring_spin(int *luck, _Atomic uint64_t *a, uint64_t seen_a, _Atomic uint64_t *b,
                  uint64_t seen_b) {
    if (*luck < 0) {
        ++*luck;
        return false;
    }
    for (int i = 0; i < SPINS; i++) {
        if (atomic_load_explicit(a, memory_order_relaxed) != seen_a ||
            atomic_load_explicit(b, memory_order_relaxed) != seen_b) {
            *luck = 4;
            return true;
        }
#ifdef __x86_64__
        __builtin_ia32_pause();
#endif
    }
    *luck = *luck ? *luck - 1 : -UNLUCKY_FOR;
    return false;
}
