#include "stream/stack.h"

#include <stdlib.h>
#include <string.h>

mc_stack *mc_stack_new(size_t size, const mc_stage_ops *ops, const mc_place *place,
                       const mc_stream_vnf *vnfs, size_t count) {
    mc_stack *s = calloc(1, size + count * sizeof *vnfs);
    if (!s)
        return NULL;
    s->stage.ops = ops;
    s->stage.place = *place;
    s->vnfs = memcpy((char *)s + size, vnfs, count * sizeof *vnfs);
    s->count = count;
    return s;
}

mc_access mc_stack_access(const mc_stack *s, uint64_t tests) {
    mc_access access = MC_READ;
    for (size_t i = 0; i < s->count; i++)
        if (s->vnfs[i].test & tests)
            access = MC_MAX(access, s->vnfs[i].access);
    return access;
}

int64_t mc_stack_timeout(const mc_stack *s, uint64_t tests) {
    int64_t timeout = 0;
    for (size_t i = 0; i < s->count; i++)
        if (s->vnfs[i].test & tests)
            timeout = MC_MAX(timeout, s->vnfs[i].timeout);
    return timeout;
}

void mc_stack_close(mc_stack *s, mc_flow *flow, uint64_t tests) {
    mc_engine *e = s->stage.engine;
    for (const mc_stream_vnf *vnf = s->vnfs; vnf < s->vnfs + s->count; vnf++) {
        if (!(vnf->test & tests))
            continue;
        e->board->running = vnf->label;
        e->config.host.close(vnf->binding, flow, mc_session_slot(vnf, flow));
        e->board->running = 0;
        memset(flow->scratchpad + vnf->offset, 0, MC_SESSION_SLOT + vnf->scratchpad_size);
    }
}
