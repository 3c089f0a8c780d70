/* The IP context: the payload of each packet, after any transport header, is a whole stream. */
#include <stdlib.h>
#include <string.h>

#include "stream/pipe.h"

typedef struct {
    mc_stack stack;
    mc_pipe pipe;
    mc_bytes output;
    bool overflow;
    mc_reader readers[];
} ip_stage;

/* The slot has the bit of each VNF that has a session here, or this once one has closed it. */
#define CLOSED UINT64_MAX

static uint64_t *slot_of(const mc_stage *stage, const mc_flow *flow) {
    return (uint64_t *)(flow->scratchpad + stage->place.slot);
}

static void collect(mc_pipe *pipe, const uint8_t *data, size_t len) {
    ip_stage *s = MC_OWNER(pipe, ip_stage, pipe);
    s->overflow |=
        s->output.len + len > MC_LONGEST_DATAGRAM || !mc_bytes_append(&s->output, data, len);
}

static void run_vnfs(ip_stage *s, const mc_packet *p) {
    memset(s->readers, 0, s->stack.count * sizeof *s->readers);
    s->pipe = (mc_pipe){.output = collect, .header = mc_packet_header(p)};
    s->output.len = 0;
    s->overflow = false;
    mc_pipe_open(&s->pipe, &s->stack, p->flow, p->tests, p->end, s->readers);
    mc_pipe_push(&s->pipe, mc_payload(p), mc_payload_len(p));
    mc_pipe_end(&s->pipe);
    if (!s->pipe.closed && p->at.protocol == MC_TCP && s->output.len != mc_payload_len(p)) {
        mc_reader *r = s->readers;
        while (r + 1 < s->readers + s->pipe.count && r->vnf->access != MC_RESIZE)
            r++;
        mc_reader_notice(r, MC_NOTICE_TCP_RESIZE, 0);
        s->pipe.closed = true;
    }
    mc_pipe_free(&s->pipe);
}

static bool process(mc_stage *stage, mc_packet *p) {
    ip_stage *s = (ip_stage *)stage;
    mc_engine *e = stage->engine;
    if (!mc_is_whole(p))
        return true;
    if (!mc_stage_flow(stage, p))
        return mc_stage_lacks_flow(stage, mc_stack_access(&s->stack, p->tests));
    uint64_t *slot = slot_of(stage, p->flow), tests = p->tests & stage->place.any;
    if (*slot == CLOSED) {
        e->count.dropped_closed++;
        return false;
    }
    if (tests & ~*slot) {
        *slot |= tests;
        mc_stage_keep(stage, p->flow);
    }
    if (!mc_payload_len(p))
        return true;
    run_vnfs(s, p);
    if (s->pipe.closed) {
        e->count.flows_closed++;
        e->count.dropped_closed++;
        mc_stack_close(&s->stack, p->flow, *slot);
        *slot = CLOSED;
        return false;
    }
    if (mc_stack_access(&s->stack, tests) < MC_WRITE ||
        (!s->overflow && s->output.len == mc_payload_len(p) &&
         !memcmp(s->output.data, mc_payload(p), s->output.len)))
        return true;
    e->count.dropped_too_long += s->overflow;
    if (s->overflow || !mc_engine_set_payload(e, p, s->output.data, s->output.len))
        return false;
    mc_stage_retest(stage, p);
    return true;
}

static int64_t timeout(const mc_stage *stage, const mc_flow *flow) {
    return mc_stack_timeout((const mc_stack *)stage, *slot_of(stage, flow));
}

static void release(mc_stage *stage, mc_flow *flow) {
    uint64_t *slot = slot_of(stage, flow);
    if (*slot != CLOSED)
        mc_stack_close((mc_stack *)stage, flow, *slot);
    *slot = 0;
}

static void destroy(mc_stage *stage) {
    mc_bytes_free(&((ip_stage *)stage)->output);
    free(stage);
}

bool mc_engine_add_ip(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs,
                      size_t count) {
    static const mc_stage_ops ops = {process, timeout, release, destroy, NULL};
    mc_stack *s =
        mc_stack_new(sizeof(ip_stage) + count * sizeof(mc_reader), &ops, place, vnfs, count);
    e->calls_host = true;
    return s && mc_engine_add(e, &s->stage);
}
