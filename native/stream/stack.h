/* What the stages of all stream contexts share: a row of VNFs on one stream. */
#ifndef MC_STACK_H
#define MC_STACK_H

#include "engine/engine.h"

typedef struct {
    mc_stage stage;
    mc_stream_vnf *vnfs; /* from the inside to the outside */
    size_t count;
} mc_stack;

static inline void **mc_session_slot(const mc_stream_vnf *vnf, mc_flow *flow) {
    return (void **)(flow->scratchpad + vnf->offset);
}

/* Allocates `size` zeroed bytes that begin with an mc_stack; free() releases all of it. */
mc_stack *mc_stack_new(size_t size, const mc_stage_ops *ops, const mc_place *place,
                       const mc_stream_vnf *vnfs, size_t count);
/* The highest access, and the longest timeout, of the VNFs that `tests` selects. */
mc_access mc_stack_access(const mc_stack *s, uint64_t tests);
int64_t mc_stack_timeout(const mc_stack *s, uint64_t tests);
/* Ends the sessions of the selected VNFs, and zeroes their scratchpads. */
void mc_stack_close(mc_stack *s, mc_flow *flow, uint64_t tests);

#endif
