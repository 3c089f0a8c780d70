/* Finds each frame's worker, or its engine. Only the first fragment of a datagram shows the ports,
 * so the sorter remembers where that went, and keeps fragments that come before it. */
#ifndef MC_SORTER_H
#define MC_SORTER_H

#include "engine/engine.h"

/* Past any of these, the oldest fragment goes to the worker that its addresses give. */
#define MC_SORTER_FRAMES 256
#define MC_SORTER_BYTES ((size_t)4 << 20)
#define MC_SORTER_TIME MC_SECOND

typedef struct mc_sorter mc_sorter;

typedef enum {
    MC_SORTED,   /* `worker` owns it */
    MC_UNSORTED, /* live: a fragment for the sorter of `worker`, which sees its whole datagram */
    MC_KEPT,     /* a copy will come from mc_sorter_next */
} mc_sorting;

typedef struct {
    uint32_t (*choose)(void *context, const mc_packet *p, bool ports);
    void *context;
    bool by_ports; /* otherwise a fragment is like any other packet */
    bool sided;    /* a frame's side is known */
    bool
        divided; /* each worker sees some frames, and sorts the datagrams whose addresses it owns */
    uint32_t own;
} mc_sorter_rule;

/* Borrows the split. */
mc_sorter_rule mc_sorter_by_worker(const mc_split *split, bool sided);
/* Borrows the seed. NULL without memory. */
mc_sorter *mc_sorter_new(const mc_sorter_rule *rule, const uint64_t *seed);
mc_sorting mc_sorter_sort(mc_sorter *s, const mc_frame *frame, int64_t now, uint32_t *worker);
/* A kept frame whose time has come, or NULL. It is valid until the next call. */
const mc_frame *mc_sorter_next(mc_sorter *s, int64_t now, uint32_t *worker);
void mc_sorter_free(mc_sorter *s);

#endif
