/* Buffers that were given back a moment ago, and so are still in the processor's cache. malloc
 * would hand out other memory, or return these to the system. All zero is empty. */
#ifndef MC_SPARES_H
#define MC_SPARES_H

#include "store/bytes.h"

/* At this many bytes, they are all freed. */
#define MC_SPARES_LIMIT ((size_t)8 << 20)

typedef struct {
    void *newest[64]; /* by the logarithm of their size */
    size_t bytes;
} mc_spares;

/* The size of the smallest buffer that holds `len` bytes: a power of two. */
static inline size_t mc_spares_size(size_t len) {
    return len <= 512 ? 512 : (size_t)2 << (63 - __builtin_clzll(len - 1));
}

/* A block from malloc, of a size from mc_spares_size. NULL without memory. */
void *mc_spares_take(mc_spares *s, size_t size);
/* Takes any block from malloc, or NULL. */
void mc_spares_give(mc_spares *s, void *block, size_t size);
/* As mc_bytes_reserve and mc_bytes_free. */
bool mc_spares_reserve(mc_spares *s, mc_bytes *b, size_t total);
void mc_spares_recycle(mc_spares *s, mc_bytes *b);
void mc_spares_free(mc_spares *s);

#endif
