/* Finds each frame's worker. Only the first fragment of a datagram shows the ports, so the sorter
 * remembers where that went, and keeps fragments that come before it. */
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

/* `config` is borrowed. NULL without memory. */
mc_sorter *mc_sorter_new(const mc_config *config);
mc_sorting mc_sorter_sort(mc_sorter *s, const mc_frame *frame, int64_t now, uint32_t *worker);
/* A kept frame whose time has come, or NULL. It is valid until the next call. */
const mc_frame *mc_sorter_next(mc_sorter *s, int64_t now, uint32_t *worker);
void mc_sorter_free(mc_sorter *s);

#endif
