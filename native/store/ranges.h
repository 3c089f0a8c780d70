/* A set of stream offsets, as sorted ranges that neither touch nor overlap. All zero is empty.
 * It is advisory: a range that would be one more than MC_RANGES_LIMIT is not recorded. */
#ifndef MC_RANGES_H
#define MC_RANGES_H

#include "store/bytes.h"

#define MC_RANGES_LIMIT 256

typedef struct {
    int64_t start, end;
} mc_range;

typedef struct {
    mc_bytes items;
} mc_ranges;

static inline size_t mc_ranges_count(const mc_ranges *s) { return s->items.len / sizeof(mc_range); }
static inline mc_range mc_ranges_at(const mc_ranges *s, size_t i) {
    return ((const mc_range *)s->items.data)[i];
}

/* Returns the range of the set that now holds `r`. */
mc_range mc_ranges_add(mc_ranges *s, mc_range r);
/* Removes everything before `offset`. */
void mc_ranges_drop(mc_ranges *s, int64_t offset);
/* The first part of `within` that is not in the set; start >= end if there is none. */
mc_range mc_ranges_hole(const mc_ranges *s, mc_range within);
void mc_ranges_free(mc_ranges *s);

#endif
