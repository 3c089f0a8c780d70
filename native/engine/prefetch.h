/* A flow lookup misses the cache several times in a row. While one packet of a batch runs, each of
 * those is asked for on behalf of a packet further on. */
#ifndef MC_PREFETCH_H
#define MC_PREFETCH_H

#include "engine/admit.h"

/* How many packets before its turn each step is taken. The hash waits a little: a key that is read
 * as words straight after it was written as bytes stalls the processor. */
enum { MC_READ_AHEAD = 26, MC_BUCKET_AHEAD = 24, MC_FLOW_AHEAD = 16, MC_SECOND_FLOW_AHEAD = 8 };

/* A compiler takes a function that only prefetches for one without effect. */
#define MC_PREFETCHER __attribute__((always_inline)) static inline void

MC_PREFETCHER mc_prefetch_flow(const mc_table *t, const mc_flow *flow) {
    if (!flow)
        return;
    size_t size = MC_MIN(t->pool.size, 640);
    for (size_t at = 0; at < size; at += 64)
        __builtin_prefetch((const char *)flow + at, 1);
    __builtin_prefetch((const char *)flow + size - 1, 1);
}

static inline mc_lookup *mc_lookup_at(mc_lookup *lookups, size_t count, size_t i) {
    return i < count && lookups[i].wanted ? &lookups[i] : NULL;
}

/* Before packet `turn` runs; that starts at -MC_READ_AHEAD. It also works out the hashes. */
MC_PREFETCHER mc_prefetch(const mc_engine *e, mc_lookup *lookups, size_t count, size_t turn) {
    const mc_table *t = &e->tables[0];
    mc_lookup *l;
    if ((l = mc_lookup_at(lookups, count, turn + MC_BUCKET_AHEAD)))
        __builtin_prefetch(mc_table_bucket(t, l->hash = mc_key_hash(&l->key, e->config.seed)));
    if ((l = mc_lookup_at(lookups, count, turn + MC_FLOW_AHEAD)))
        mc_prefetch_flow(t, *mc_table_bucket(t, l->hash));
    if ((l = mc_lookup_at(lookups, count, turn + MC_SECOND_FLOW_AHEAD))) {
        const mc_flow *first = *mc_table_bucket(t, l->hash);
        if (first && first->hash != l->hash)
            mc_prefetch_flow(t, first->same_bucket);
        else if (first && e->tenants) /* that stage's slot starts with a pointer */
            __builtin_prefetch(*(void *const *)(first->scratchpad + e->tenants->place.slot), 1);
    }
}

#endif
