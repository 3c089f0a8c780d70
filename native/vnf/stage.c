#include <stdlib.h>

#include "vnf/vnf.h"

_Static_assert(sizeof(mc_link) <= MC_LINK_SLOT, "the FCB has room for the link");

__attribute__((noinline)) static bool obey(mc_vnf_stage *s, mc_packet *p, mc_verdict verdict) {
    if (verdict != MC_PASS) {
        s->call.api->count_drops(&s->call, verdict == MC_TAKE || p->ghost ? 0 : p->wire_frames);
        return false;
    }
    if (p->changed) {
        p->changed = false;
        s->board->vnfs[s->stage.place.label].edits++;
        mc_stage_readmit(&s->stage, p);
    }
    return true;
}

static bool is_skipped(const mc_vnf_stage *s, mc_packet *p) {
    if (p->flow)
        p->from_client = p->end == p->flow->client;
    return s->vnf.skips && s->vnf.skips & (p->related ? MC_SKIP_RELATED : 1 << p->from_client);
}

static mc_verdict call(mc_vnf_stage *s, mc_packet *p, void *state) {
    mc_board *board = s->board;
    board->vnfs[board->running = s->stage.place.label].calls++;
    p->matched = p->tests & s->stage.place.match;
    mc_verdict verdict = s->process(&s->call, p, state);
    board->running = 0;
    return verdict;
}

static bool process_stateless(mc_stage *stage, mc_packet *p) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    if (is_skipped(s, p))
        return true;
    return obey(s, p, call(s, p, NULL));
}

static mc_verdict run(mc_vnf_stage *s, mc_packet *p, mc_flow *flow) {
    s->flow = flow;
    return call(s, p, flow->scratchpad + s->state);
}

static mc_verdict run_first(mc_vnf_stage *s, mc_packet *p, mc_flow *flow) {
    mc_verdict verdict = run(s, p, flow);
    if (verdict == MC_REFUSE && !mc_stage_is_open(&s->stage, flow)) {
        memset(flow->scratchpad + s->state, 0, s->vnf.state_size);
        s->stage.engine->refused = true;
    } else {
        mc_stage_keep(&s->stage, flow);
    }
    return verdict;
}

__attribute__((noinline)) static bool process(mc_stage *stage, mc_packet *p) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    if (is_skipped(s, p))
        return true;
    mc_flow *flow = mc_stage_flow(stage, p);
    if (!flow)
        return mc_stage_lacks_flow(stage, s->vnf.access);
    return obey(s, p, mc_stage_is_open(stage, flow) ? run(s, p, flow) : run_first(s, p, flow));
}

/* The common case of `process`, for a whole row of such stages: the packet has a connection, and
 * that has its sessions. */
static bool process_row(mc_stage *stage, mc_packet *p) {
    mc_flow *flow = p->flow;
    if (!flow)
        return process(stage, p);
    p->from_client = p->end == flow->client;
    for (const uint64_t tests = p->tests, side = p->frame.from;; stage = stage->onward[side]) {
        if (mc_stage_wants(stage, tests)) {
            if (!mc_stage_is_open(stage, flow))
                return process(p->stage = stage, p);
            mc_verdict verdict = run((mc_vnf_stage *)stage, p, flow);
            if (verdict != MC_PASS || p->changed)
                return obey((mc_vnf_stage *)(p->stage = stage), p, verdict);
        }
        if (!stage->onward[side] || stage->onward[side]->process != process_row)
            break;
    }
    p->stage = stage;
    return true;
}

static bool process_translating(mc_stage *stage, mc_packet *p) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    mc_flow *flow = mc_stage_flow(stage, p);
    if (!flow)
        return mc_stage_lacks_flow(stage, MC_WRITE);
    const mc_link *link = mc_link_of(s, flow);
    /* Only the other side of the stage may use this key in this direction. */
    if (link->twin && (p->end != link->facing || p->frame.from != (p->end != flow->inside))) {
        stage->engine->count.dropped_wrong_side++;
        return false;
    }
    p->from_client = p->end == flow->client;
    mc_verdict verdict = !mc_stage_is_open(stage, flow)
                             ? run_first(s, p, flow)
                             : run(s, p, link->twin && !link->primary ? link->twin : flow);
    return verdict == MC_PASS && link->twin ? mc_translate_cross(s, p) : obey(s, p, verdict);
}

static int64_t timeout(const mc_stage *stage, const mc_flow *flow) {
    const mc_timeouts *t = &((const mc_vnf_stage *)stage)->vnf.timeouts;
    if (flow->level || flow->key.protocol != MC_TCP)
        return t->other;
    return mc_flow_is_closed(flow)        ? t->closed
           : mc_flow_is_established(flow) ? t->established
                                          : t->opening;
}

static void release(mc_stage *stage, mc_flow *flow) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    mc_link *link = s->vnf.translates ? mc_link_of(s, flow) : &(mc_link){0};
    s->flow = link->twin && !link->primary ? link->twin : flow;
    s->board->running = stage->place.label;
    if (s->vnf.vnf_class->close)
        s->vnf.vnf_class->close(&s->call, s->flow->scratchpad + s->state);
    s->board->running = 0;
    memset(s->flow->scratchpad + s->state, 0, s->vnf.state_size);
    if (link->twin) {
        *mc_link_of(s, link->twin) = (mc_link){0};
        mc_stage_forget(stage, link->twin);
        *link = (mc_link){0};
    }
}

static mc_flow *twin(const mc_stage *stage, const mc_flow *flow) {
    return mc_link_of((const mc_vnf_stage *)stage, flow)->twin;
}

static void destroy(mc_stage *stage) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    if (s->owns_self && s->vnf.vnf_class->destroy)
        s->vnf.vnf_class->destroy(s->call.self);
    free(s);
}

bool mc_engine_add_vnf(mc_engine *e, const mc_place *place, const mc_packet_vnf *vnf) {
    static const mc_translator translator = {twin, mc_translate_far_view};
    static const mc_stage_ops stateless = {process_stateless, timeout, release, destroy, NULL};
    static const mc_stage_ops stateful = {process, timeout, release, destroy, NULL};
    static const mc_stage_ops translating = {process_translating, timeout, release, destroy,
                                             &translator};
    const mc_vnf_class *class = vnf->vnf_class;
    mc_vnf_stage *s = calloc(1, sizeof *s + 16 + vnf->options_len);
    if (!s)
        return false;
    s->stage.ops = vnf->translates ? &translating : vnf->has_sessions ? &stateful : &stateless;
    if (s->stage.ops == &stateful && !place->level && !vnf->skips)
        s->stage.process = process_row;
    s->stage.place = *place;
    s->stage.per_connection = !vnf->translates;
    s->vnf = *vnf;
    s->board = e->board;
    s->process = class->process;
    s->state = place->slot + (vnf->translates ? MC_LINK_SLOT : 0);
    s->call = (mc_call){.api = &mc_vnf_api,
                        .live = e->config.live,
                        .workers = e->config.split.workers,
                        .box = &e->box};
    memcpy(s->call.mac, e->config.mac, sizeof s->call.mac);
    void *options = s->options + -(uintptr_t)s->options % 16;
    memcpy(options, vnf->options, vnf->options_len);

    s->owns_self = vnf->same_as < 0 && class->create;
    s->call.self = vnf->same_as >= 0 ? ((mc_vnf_stage *)e->stages[vnf->same_as])->call.self
                   : class->create   ? class->create(options, vnf->options_len)
                                     : options;
    e->calls_host |= vnf->hosted;
    if (s->call.self)
        return mc_engine_add(e, &s->stage);
    free(s);
    return false;
}

mc_flow *mc_call_flow(const mc_call *call) { return MC_OWNER(call, mc_vnf_stage, call)->flow; }
