/* A growable, contiguous byte buffer. All zero is an empty one. It has no limit of its own:
 * each user states and enforces one. */
#ifndef MC_BYTES_H
#define MC_BYTES_H

#include <string.h>

#include "include/middleclick_vnf.h"

typedef struct {
    uint8_t *data;
    size_t len, cap;
} mc_bytes;

/* These two return false, with the contents unchanged, when memory runs out. */
bool mc_bytes_reserve(mc_bytes *b, size_t total);

static inline bool mc_bytes_append(mc_bytes *b, const void *data, size_t len) {
    if (!len)
        return true;
    if (b->len + len > b->cap && !mc_bytes_reserve(b, b->len + len))
        return false;
    memcpy(b->data + b->len, data, len);
    b->len += len;
    return true;
}

void mc_bytes_remove(mc_bytes *b, size_t at, size_t len);
/* Leaves the buffer empty and usable. */
void mc_bytes_free(mc_bytes *b);

#endif
