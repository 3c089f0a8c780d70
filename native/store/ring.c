#include "store/ring.h"

#include <string.h>

static size_t place(const mc_ring *r, int64_t offset) {
    return (size_t)(offset - r->base) & (r->cap - 1);
}

static void put(mc_ring *r, const uint8_t *data, size_t len) {
    size_t at = place(r, r->end), first = MC_MIN(len, r->cap - at);
    memcpy(r->data + at, data, first);
    memcpy(r->data, data + first, len - first);
    r->end += (int64_t)len;
}

/* A stream tends to need what it needed last time. */
static bool grow(mc_ring *r, size_t total) {
    mc_ring bigger = *r;
    bigger.cap = mc_spares_size(MC_MAX(total, MC_MIN(r->last, 16 * total)));
    bigger.base = r->start;
    if (!(bigger.data = mc_spares_take(r->spares, bigger.cap)))
        return false;
    mc_ring_copy(r, r->start, (size_t)(r->end - r->start), bigger.data);
    mc_spares_give(r->spares, r->data, r->cap);
    *r = bigger;
    return true;
}

bool mc_ring_append(mc_ring *r, const uint8_t *data, size_t len) {
    size_t total = (size_t)(r->end - r->start) + len;
    if (total > r->cap && !grow(r, total))
        return false;
    r->most = MC_MAX(r->most, total);
    if (len)
        put(r, data, len);
    return true;
}

void mc_ring_copy(const mc_ring *r, int64_t offset, size_t len, uint8_t *to) {
    if (!len)
        return;
    size_t at = place(r, offset), first = MC_MIN(len, r->cap - at);
    memcpy(to, r->data + at, first);
    memcpy(to + first, r->data, len - first);
}

void mc_ring_drop(mc_ring *r, int64_t offset) {
    r->start = MC_MAX(r->start, MC_MIN(offset, r->end));
}

void mc_ring_reset(mc_ring *r, int64_t offset) {
    mc_spares_give(r->spares, r->data, r->cap);
    *r = (mc_ring){.spares = r->spares, .start = offset, .end = offset, .last = r->most};
}
