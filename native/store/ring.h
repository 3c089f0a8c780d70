/* A window [start, end) of a byte stream, addressed by stream offset. It grows as needed; the
 * caller bounds it. */
#ifndef MC_RING_H
#define MC_RING_H

#include "store/spares.h"

typedef struct {
    mc_spares *spares; /* set by the owner */
    uint8_t *data;
    size_t cap; /* zero or a power of two */
    int64_t start, end;
    int64_t base;      /* an offset that falls on the first byte of `data` */
    size_t most, last; /* that it has held at once: since the latest reset, and before it */
} mc_ring;

/* False, with the ring unchanged, when memory runs out. */
bool mc_ring_append(mc_ring *r, const uint8_t *data, size_t len);
/* The range must lie inside the window. */
void mc_ring_copy(const mc_ring *r, int64_t offset, size_t len, uint8_t *to);
/* Forgets the bytes before `offset`. */
void mc_ring_drop(mc_ring *r, int64_t offset);
/* Forgets all bytes and frees the memory; the next byte appended has `offset`. */
void mc_ring_reset(mc_ring *r, int64_t offset);

#endif
