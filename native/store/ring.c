#include "store/ring.h"

#include <stdlib.h>
#include <string.h>

static void put(mc_ring *r, const uint8_t *data, size_t len) {
    size_t at = (size_t)r->end & (r->cap - 1), first = MC_MIN(len, r->cap - at);
    memcpy(r->data + at, data, first);
    memcpy(r->data, data + first, len - first);
    r->end += (int64_t)len;
}

static bool grow(mc_ring *r, size_t total) {
    mc_ring bigger = {.cap = MC_MAX(r->cap, 512), .start = r->start, .end = r->start};
    while (bigger.cap < total)
        bigger.cap *= 2;
    if (!(bigger.data = malloc(bigger.cap)))
        return false;
    while (bigger.end < r->end) {
        size_t at = (size_t)bigger.end & (r->cap - 1);
        put(&bigger, r->data + at, MC_MIN((size_t)(r->end - bigger.end), r->cap - at));
    }
    free(r->data);
    *r = bigger;
    return true;
}

bool mc_ring_append(mc_ring *r, const uint8_t *data, size_t len) {
    size_t total = (size_t)(r->end - r->start) + len;
    if (total > r->cap && !grow(r, total))
        return false;
    if (len)
        put(r, data, len);
    return true;
}

void mc_ring_copy(const mc_ring *r, int64_t offset, size_t len, uint8_t *to) {
    if (!len)
        return;
    size_t at = (size_t)offset & (r->cap - 1), first = MC_MIN(len, r->cap - at);
    memcpy(to, r->data + at, first);
    memcpy(to + first, r->data, len - first);
}

void mc_ring_drop(mc_ring *r, int64_t offset) {
    r->start = MC_MAX(r->start, MC_MIN(offset, r->end));
}

void mc_ring_reset(mc_ring *r, int64_t offset) {
    free(r->data);
    *r = (mc_ring){.start = offset, .end = offset};
}
