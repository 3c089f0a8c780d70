#include "engine/sessions.h"

#include <string.h>

/* A flow that no stage has used is kept only to remember who opened it. */
#define UNUSED_TIMEOUT (120 * MC_SECOND)

static void read_key(mc_engine *e, mc_lookup *l, mc_packet *p, const mc_packet *quoted) {
    l->related = quoted;
    p->end = quoted ? !mc_key_read(&l->key, quoted) : mc_key_read(&l->key, p);
    l->hash = mc_key_hash(&l->key, e->config.seed);
}

void mc_lookup_prepare(mc_engine *e, mc_lookup *l, mc_packet *p) {
    mc_packet quoted;
    l->wanted = e->config.session_tests && p->at.parsed == MC_PARSED_WHOLE;
    if (!l->wanted)
        return;
    read_key(e, l, p, mc_is_icmp(p) && mc_packet_quoted(p, &quoted) ? &quoted : NULL);
    __builtin_prefetch(mc_table_bucket(&e->table, l->hash));
}

static bool is_inside(const mc_engine *e, uint8_t version, const uint8_t *address) {
    const mc_network_prefix *net = (const mc_network_prefix *)e->inside.data;
    for (size_t i = 0; i < e->inside.len / sizeof *net; i++) {
        size_t whole = net[i].prefix / 8, bits = net[i].prefix % 8;
        if (net[i].version == version && !memcmp(net[i].address, address, whole) &&
            (!bits || (net[i].address[whole] ^ address[whole]) >> (8 - bits) == 0))
            return true;
    }
    return false;
}

/* In a recording: the side of the packet's sender, where the inside networks tell. */
static uint8_t recorded_side(const mc_engine *e, const mc_packet *p, uint8_t otherwise) {
    if (!e->inside.len || !p->at.version)
        return otherwise;
    bool source = is_inside(e, p->at.version, mc_source(p));
    if (source == is_inside(e, p->at.version, mc_destination(p)))
        return otherwise;
    return source ? MC_INSIDE : MC_OUTSIDE;
}

/* Without a handshake to go by, the end with the higher port is the TCP client. */
static bool sent_by_client(const mc_packet *p) {
    if (p->at.protocol != MC_TCP)
        return true;
    if (mc_tcp_flags(p) & MC_SYN)
        return !(mc_tcp_flags(p) & MC_ACK);
    return mc_get16(mc_transport(p)) >= mc_get16(mc_transport(p) + 2);
}

static uint64_t classify_mirrored(mc_engine *e, mc_packet *p) {
    mc_packet_mirror(p);
    uint64_t tests = mc_classify(e->classifier, p);
    mc_packet_mirror(p);
    return tests;
}

/* A flow is made if either direction is wanted. Otherwise its later packets, which do not show who
 * opened it, could be taken for a flow that a VNF asked for. False: it was refused. */
static bool open_flow(mc_engine *e, const mc_lookup *l, mc_packet *p, uint64_t tests) {
    uint64_t mirrored = classify_mirrored(e, p);
    if (!((tests | mirrored) & e->config.session_tests))
        return true;
    bool client = sent_by_client(p);
    uint64_t flow_tests = (client ? tests : mirrored) & e->config.flow_tests;
    mc_flow *flow = mc_timers_reserve(&e->expiry, e->table.count + 1)
                        ? mc_table_add(&e->table, &l->key, l->hash)
                        : NULL;
    if (!flow) {
        e->count.flows_refused++;
        return !((flow_tests | p->tests) & e->config.guard_tests & e->config.session_tests);
    }
    e->count.flows++;
    e->count.flows_open++;
    uint8_t side = e->config.live ? p->frame.from : recorded_side(e, p, !client);
    flow->client = client ? p->end : !p->end;
    flow->inside = side == MC_INSIDE ? p->end : !p->end;
    flow->guessed = p->at.protocol == MC_TCP && !(mc_tcp_flags(p) & MC_SYN);
    flow->tests = flow_tests;
    mc_timers_set(&e->expiry, &flow->timer, e->now + UNUSED_TIMEOUT);
    p->flow = flow;
    return true;
}

static mc_flow *find(mc_engine *e, mc_lookup *l, mc_packet *p) {
    e->count.lookups++;
    mc_flow *flow = mc_table_find(&e->table, &l->key, l->hash);
    if (!flow && l->related) {
        read_key(e, l, p, NULL);
        return find(e, l, p);
    }
    if (flow && flow->guessed && (mc_tcp_flags(p) & (MC_SYN | MC_ACK)) == MC_SYN &&
        p->end != flow->client) {
        mc_flow_expire(e, flow, true); /* the guess was wrong */
        return NULL;
    }
    return flow;
}

bool mc_lookup_finish(mc_engine *e, mc_lookup *l, mc_packet *p) {
    p->flow = l->wanted ? find(e, l, p) : NULL;
    uint64_t tests = !p->flow || e->config.packet_tests ? mc_classify(e->classifier, p) : 0;
    p->tests = tests & e->config.packet_tests;
    if (!p->flow && l->wanted && !open_flow(e, l, p, tests))
        return false;
    if (p->flow) {
        p->flow->seen = e->now;
        p->tests |= p->flow->tests;
    }
    if (!e->config.live)
        p->frame.from = p->flow ? p->end != p->flow->inside : recorded_side(e, p, MC_INSIDE);
    /* A fragment could carry stream bytes past a VNF that must see them all. */
    if (p->at.parsed == MC_PARSED_FRAGMENT && !p->at.later_fragment &&
        p->at.transport + 4 <= p->at.end &&
        (tests | classify_mirrored(e, p)) & e->config.guard_tests) {
        e->count.dropped_fragments++;
        return false;
    }
    return true;
}

void mc_stage_keep(mc_stage *stage, mc_flow *flow) {
    flow->used = true;
    flow->open |= (uint64_t)1 << stage->index;
    mc_timers_set(&stage->engine->expiry, &flow->timer,
                  flow->seen + stage->ops->timeout(stage, flow));
}

/* Stages are released from the client's side on, the way a request travels. What one flushes may
 * start a session in another, so this repeats until nothing is left to release. */
void mc_flow_expire(mc_engine *e, mc_flow *flow, bool force) {
    int64_t next;
    for (bool released = true; released;) {
        released = false;
        next = flow->used || force ? MC_NEVER : flow->seen + UNUSED_TIMEOUT;
        for (int i = 0; i < e->stage_count; i++) {
            mc_stage *stage = e->stages[flow->client == flow->inside ? i : e->stage_count - 1 - i];
            if (!mc_stage_is_open(stage, flow))
                continue;
            int64_t deadline = flow->seen + stage->ops->timeout(stage, flow);
            if (!force && deadline > e->now) {
                next = MC_MIN(next, deadline);
                continue;
            }
            stage->ops->release(stage, flow);
            flow->open &= ~((uint64_t)1 << stage->index);
            mc_engine_drain(e);
            released = true;
        }
    }
    if (next != MC_NEVER && next > e->now) {
        mc_timers_set(&e->expiry, &flow->timer, next);
        return;
    }
    mc_timers_cancel(&e->expiry, &flow->timer);
    mc_table_remove(&e->table, flow);
    e->count.flows_open--;
}
