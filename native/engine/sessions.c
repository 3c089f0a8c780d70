#include "engine/sessions.h"

/* A flow that no stage has used is kept only to remember who opened it. */
#define UNUSED_TIMEOUT (120 * MC_SECOND)

static mc_timers *timers_of(mc_engine *e, const mc_flow *flow) { return &e->expiry[flow->young]; }

mc_flow *mc_flow_open(mc_engine *e, uint8_t level, const mc_key *key, uint32_t hash) {
    size_t timers = e->count.flows_open + 1;
    mc_flow *flow =
        mc_timers_reserve(&e->expiry[0], timers) && mc_timers_reserve(&e->expiry[1], timers)
            ? mc_table_add(&e->tables[level], key, hash)
            : NULL;
    if (!flow) {
        e->count.flows_refused++;
        return NULL;
    }
    e->count.flows++;
    e->count.flows_open++;
    flow->level = level;
    flow->young = !level;
    flow->seen = e->now;
    mc_timers_set(timers_of(e, flow), &flow->timer, e->now + UNUSED_TIMEOUT);
    return flow;
}

static void grow_up(mc_engine *e, mc_flow *flow) {
    mc_timers_cancel(timers_of(e, flow), &flow->timer);
    flow->young = false;
    /* When this fires, the stages are asked for their timeouts. */
    mc_timers_set(timers_of(e, flow), &flow->timer, e->now + UNUSED_TIMEOUT);
}

static void ask_timeouts(mc_engine *e, mc_flow *flow) {
    for (uint64_t open = flow->open; open; open &= open - 1)
        mc_stage_keep(e->stages[__builtin_ctzll(open)], flow);
}

void mc_flow_touch(mc_engine *e, const mc_packet *p) {
    mc_flow *flow = p->flow;
    if (p->related)
        return; /* an error must not keep a session alive (RFC 5508, 4.3) */
    flow->seen = e->now;
    uint8_t flags = mc_tcp_flags(p), before = flow->phase;
    if (!flags)
        return;
    /* A reset counts only until the connection shows that it goes on (RFC 7857, 2). */
    flow->phase = (uint8_t)((flow->phase & ~(flags & MC_ACK ? MC_SAW_RESET : 0)) |
                            (flags & MC_RST ? MC_SAW_RESET : 0) |
                            (flags & MC_FIN ? MC_SAW_FIN << p->end : 0) |
                            ((flags & (MC_ACK | MC_RST)) == MC_ACK ? MC_SAW_ACK << p->end : 0));
    if (flow->phase == before)
        return;
    if (flow->young && mc_flow_is_established(flow))
        grow_up(e, flow);
    ask_timeouts(e, flow);
}

void mc_stage_keep(mc_stage *stage, mc_flow *flow) {
    mc_engine *e = stage->engine;
    if (flow->young && flow->key.protocol != MC_TCP)
        grow_up(e, flow);
    flow->used = true;
    flow->open |= stage->bit;
    mc_timers_set(timers_of(e, flow), &flow->timer, flow->seen + stage->ops->timeout(stage, flow));
}

void mc_stage_forget(mc_stage *stage, mc_flow *flow) {
    flow->open &= ~stage->bit;
    mc_timers_set(timers_of(stage->engine, flow), &flow->timer, stage->engine->now);
}

static void release(mc_stage *stage, mc_flow *flow) {
    stage->ops->release(stage, flow);
    flow->open &= ~stage->bit;
    mc_engine_drain(stage->engine);
}

void mc_flow_restart(mc_engine *e, const mc_packet *p) {
    mc_flow *flow = p->flow;
    if (!mc_flow_is_closed(flow))
        return;
    flow->phase = 0;
    for (int i = 0; i < e->stage_count; i++)
        if (e->stages[i]->per_connection && mc_stage_is_open(e->stages[i], flow))
            release(e->stages[i], flow);
    if (!flow->open)
        flow->client = p->end;
}

static int64_t deadline(const mc_stage *stage, const mc_flow *flow) {
    return flow->seen + stage->ops->timeout(stage, flow);
}

/* Releases what is due, of the translating stages or of the others. That goes from the client's
 * side on, the way a request travels. True if there was any. */
static bool release_due(mc_engine *e, mc_flow *flow, bool force, bool translating) {
    bool released = false;
    for (int i = 0; i < e->stage_count && flow->open; i++) {
        mc_stage *stage = e->stages[flow->client == flow->inside ? i : e->stage_count - 1 - i];
        if (mc_stage_is_open(stage, flow) && !!stage->ops->translator == translating &&
            (force || deadline(stage, flow) <= e->now)) {
            release(stage, flow);
            released = true;
        }
    }
    return released;
}

/* What a stage flushes as it is released must still get through the translations, so those go last,
 * after the stages on all of the connection's flows. `crossed` are the ones that led here. */
static bool release_untranslating(mc_engine *e, mc_flow *flow, bool force, uint64_t crossed) {
    bool released = release_due(e, flow, force, false);
    for (uint64_t open = e->translators ? flow->open & ~crossed : 0; open; open &= open - 1) {
        const mc_stage *stage = e->stages[__builtin_ctzll(open)];
        mc_flow *twin = stage->ops->translator ? stage->ops->translator->twin(stage, flow) : NULL;
        if (twin)
            released |= release_untranslating(e, twin, force, crossed | (open & -open));
    }
    return released;
}

/* What one stage flushes may start a session in another, so this repeats. Stages that keep
 * answering each other are muted in the end. */
void mc_flow_expire(mc_engine *e, mc_flow *flow, bool force) {
    for (int round = 0;
         release_untranslating(e, flow, force, 0) || release_due(e, flow, force, true); round++)
        e->muted |= round > 2 * e->stage_count;
    int64_t next = flow->used || force ? MC_NEVER : flow->seen + UNUSED_TIMEOUT;
    for (uint64_t open = flow->open; open; open &= open - 1) {
        int64_t due = deadline(e->stages[__builtin_ctzll(open)], flow);
        next = MC_MIN(next, due);
    }
    e->muted = e->discarding;
    mc_timers_cancel(timers_of(e, flow), &flow->timer);
    if (next != MC_NEVER && next > e->now) {
        mc_timers_set(timers_of(e, flow), &flow->timer, next);
        return;
    }
    if (flow->journaled && e->sink)
        e->sink->forget(e->sink, flow);
    mc_table_remove(&e->tables[flow->level], flow);
    e->count.flows_open--;
}

static mc_flow *pop(mc_timers *timers) {
    mc_timer *timer = mc_timers_pop(timers);
    return timer ? MC_OWNER(timer, mc_flow, timer) : NULL;
}

mc_flow *mc_flow_next(mc_engine *e) {
    bool young = mc_timers_next(&e->expiry[1]) < mc_timers_next(&e->expiry[0]);
    return pop(&e->expiry[young]);
}

/* A translated connection takes a flow on each side. */
void mc_flow_make_room(mc_engine *e) {
    const mc_table *table = &e->tables[0];
    for (mc_flow *flow;
         table->count + 1 + e->translators > table->limit && (flow = pop(&e->expiry[1]));) {
        e->count.flows_evicted++;
        mc_flow_expire(e, flow, true);
    }
}

size_t mc_engine_flows(const mc_engine *e, mc_flow_state *flows, size_t room) {
    const mc_table *t = &e->tables[0];
    size_t count = 0;
    for (size_t i = 0; i < t->round + t->split && count < room; i++)
        for (const mc_flow *f = t->buckets[i]; f && count < room; f = f->same_bucket)
            flows[count++] =
                (mc_flow_state){f,       e->now - f->seen,          f->tests,
                                f->open, mc_flow_is_established(f), mc_flow_is_closed(f)};
    return count;
}

bool mc_engine_is_spent(const mc_engine *e) { return !e->tables[0].count && !e->datagrams.count; }
