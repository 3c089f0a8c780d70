#include "engine/admit.h"

#include "wire/checksum.h"

#include "engine/sessions.h"

#define AUTHENTICATION_HEADER 51

static void read_key(mc_lookup *l, mc_packet *p, bool relate) {
    mc_packet quoted;
    p->related = relate && mc_is_icmp(p) && mc_packet_quoted(p, &quoted) &&
                 !memcmp(mc_source(&quoted), mc_destination(p), mc_address_len(p));
    p->end = p->related ? !mc_key_read(&l->key, &quoted) : mc_key_read(&l->key, p);
}

static void hash_key(const mc_engine *e, mc_lookup *l) {
    l->hash = mc_key_hash(&l->key, e->config.seed);
}

void mc_admit_read(mc_engine *e, mc_lookup *l, mc_packet *p) {
    p->flow = NULL;
    p->known = 0;
    p->related = false;
    l->wanted = e->config.connection_test && p->at.version;
    if (l->wanted)
        read_key(l, p, true);
}

void mc_admit_prepare(mc_engine *e, mc_lookup *l, mc_packet *p) {
    mc_admit_read(e, l, p);
    if (l->wanted)
        hash_key(e, l);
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

/* In a recording: the side of a new flow's packet. */
static uint8_t recorded_side(const mc_engine *e, const mc_packet *p) {
    if (e->inside.len && p->at.version) {
        bool source = is_inside(e, p->at.version, mc_source(p));
        if (source != is_inside(e, p->at.version, mc_destination(p)))
            return source ? MC_INSIDE : MC_OUTSIDE;
    }
    return p->from_client ? MC_INSIDE : MC_OUTSIDE;
}

/* A damaged segment's flags must not say who the client is. Recordings are full of checksums that
 * the network card had yet to fill in. */
static bool is_syn(const mc_engine *e, mc_packet *p) {
    return mc_tcp_flags(p) & MC_SYN && (!e->config.live || mc_packet_check(p) == MC_CHECK_GOOD);
}

/* Without a handshake to go by, the end with the higher port is the TCP client. */
static bool sent_by_client(const mc_engine *e, mc_packet *p) {
    if (p->at.protocol != MC_TCP || !mc_is_whole(p))
        return true;
    if (is_syn(e, p))
        return !(mc_tcp_flags(p) & MC_ACK);
    return mc_get16(mc_transport(p)) >= mc_get16(mc_transport(p) + 2);
}

static uint64_t classify(mc_engine *e, const mc_packet *p) {
    e->count.classifications++;
    return mc_classify(e->classifier, p);
}

static uint64_t classify_mirrored(mc_engine *e, mc_packet *p) {
    mc_packet_mirror(p);
    uint64_t tests = classify(e, p);
    mc_packet_mirror(p);
    return tests;
}

/* A switch reads other frames in ways of its own. */
static bool is_plain(const mc_packet *p) {
    if (p->at.wrapping || p->at.overlong)
        return false;
    if (p->at.parsed == MC_PARSED_OTHER)
        return p->at.ethertype >= 0x600;
    return mc_is_whole(p) && p->at.protocol != AUTHENTICATION_HEADER &&
           (p->at.version == 4 || p->at.transport == p->at.network + 40);
}

/* The class that the switch has found, if that can be believed. */
static const mc_class *class_of(mc_engine *e, const mc_packet *p) {
    unsigned kind = mc_tag_kind(&p->frame);
    if (kind < MC_TAG_CLASSES || ((p->frame.tag & MC_TAG_EPOCH) | 1) != e->trusted || !is_plain(p))
        return NULL;
    const mc_class *classes = (const mc_class *)e->classes.data;
    if (kind >= e->config.class_count || !classes[kind].used) {
        e->trusted = 0; /* the rules have changed since the switch last answered */
        return NULL;
    }
    e->count.tags_trusted++;
    return &classes[kind];
}

/* The first stage that the packet could meet from `side`, if that drops it; else NULL. The bits in
 * `unknown` are yet to be looked up, and so is whether the packet has a session. */
static const mc_stage *doom(const mc_engine *e, uint64_t tests, uint64_t unknown, int side) {
    for (int i = 0; i < e->stage_count; i++) {
        const mc_stage *s = e->stages[side == MC_INSIDE ? i : e->stage_count - 1 - i];
        if (!mc_stage_wants(s, tests | unknown))
            continue;
        if (s->place.drops == MC_DROPS_NEW && !unknown && tests & s->place.match)
            return s;
        return s->place.drops == MC_DROPS_ALL && mc_stage_wants(s, tests) ? s : NULL;
    }
    return NULL;
}

static bool is_unwanted(const mc_engine *e, uint64_t tests) {
    for (int i = 0; i < e->stage_count; i++) {
        const mc_stage *s = e->stages[i];
        if (mc_stage_wants(s, tests) &&
            !(s->place.kind && s->place.kind == e->config.neighbour_kind))
            return false;
    }
    return true;
}

/* A switch sends unwanted flows round the box, but their ICMP errors must still take their branch.
 * So the first of those opens the flow. */
static mc_flow *open_quoted(mc_engine *e, const mc_lookup *l, const mc_packet *p) {
    mc_packet quoted;
    if (!e->config.class_count || !mc_packet_quoted(p, &quoted))
        return NULL;
    uint64_t own = classify(e, &quoted), mirrored = classify_mirrored(e, &quoted);
    if (!((own | mirrored) & e->config.connection_test) ||
        (own ^ mirrored) & e->config.flow_tests || !is_unwanted(e, own))
        return NULL;
    mc_flow *flow = mc_flow_open(e, 0, &l->key, l->hash);
    if (flow) {
        flow->client = !p->end;
        flow->inside = p->frame.from == MC_INSIDE ? p->end : !p->end;
        flow->guessed = true;
        flow->tests = own & e->config.flow_tests;
    }
    return flow;
}

static mc_flow *find(mc_engine *e, mc_lookup *l, mc_packet *p) {
    e->count.lookups++;
    mc_flow *flow = mc_table_find(&e->tables[0], &l->key, l->hash);
    if (flow || !p->related || (flow = open_quoted(e, l, p)))
        return flow;
    read_key(l, p, false);
    hash_key(e, l);
    return find(e, l, p);
}

static void open_connection(mc_engine *e, const mc_lookup *l, mc_packet *p) {
    p->known |= 1;
    mc_flow *flow = p->flow = mc_flow_open(e, 0, &l->key, l->hash);
    if (!flow)
        return;
    flow->client = p->from_client ? p->end : !p->end;
    flow->inside = p->frame.from == MC_INSIDE ? p->end : !p->end;
    flow->guessed = p->at.protocol == MC_TCP && !is_syn(e, p);
    flow->tests = p->tests & e->config.flow_tests;
    mc_flow_touch(e, p);
}

static bool is_spliced(const mc_engine *e, uint64_t tests) {
    for (int i = 0; i < e->stage_count; i++)
        if (e->stages[i]->place.splices && mc_stage_wants(e->stages[i], tests))
            return true;
    return false;
}

/* For a packet without a flow: adds the bits that its flow would have. True if either direction
 * calls for a flow. Later packets do not show who opened it, and without one they could be taken
 * for a flow that a VNF asked for. */
static bool orient(mc_engine *e, mc_packet *p, uint64_t own, const mc_class *class) {
    /* Another box may have edited this connection, and a wrong guess would let it through. */
    bool stray = e->box.room && p->at.protocol == MC_TCP && !is_syn(e, p);
    bool both = e->config.connection_test && mc_is_whole(p) &&
                (stray || !(p->from_client && own & e->config.connection_test));
    uint64_t mirrored = !both ? own : class ? class->mirrored : classify_mirrored(e, p);
    if (stray && is_spliced(e, own) != is_spliced(e, mirrored))
        p->from_client = is_spliced(e, own);
    p->tests =
        (own & e->config.packet_tests) | ((p->from_client ? own : mirrored) & e->config.flow_tests);
    return (own | mirrored) & e->config.connection_test;
}

static void join(mc_engine *e, mc_packet *p, uint64_t own) {
    p->known |= 1;
    p->tests = (own & e->config.packet_tests) | p->flow->tests;
    mc_flow_touch(e, p);
}

/* A SYN can show that a flow's orientation was guessed wrongly, or that its ports are reused. */
static void take_syn(mc_engine *e, mc_packet *p) {
    if (p->flow->guessed && p->end != p->flow->client) {
        mc_flow_expire(e, p->flow, true);
        p->flow = NULL;
    } else {
        mc_flow_restart(e, p);
    }
}

static bool drop_early(mc_engine *e, const mc_packet *p, const mc_stage *by) {
    uint32_t frames = p->ghost ? 0 : p->wire_frames;
    e->board->vnfs[by->place.label].calls++;
    e->board->vnfs[by->place.label].drops += frames;
    e->count.dropped_by_vnf += frames;
    return false;
}

bool mc_admit(mc_engine *e, mc_lookup *l, mc_packet *p) {
    bool sided = e->config.live || e->config.guest, classified = e->config.packet_tests;
    const mc_class *class = p->frame.tag ? class_of(e, p) : NULL;
    uint64_t own = class ? class->own : classified ? classify(e, p) : 0;
    uint64_t known = own & e->config.packet_tests;
    uint64_t unknown = e->config.flow_tests | e->config.connection_test;
    const mc_stage *by;
    if (known & e->drop_tests &&
        (by = doom(e, known, unknown, sided ? p->frame.from : MC_INSIDE)) &&
        (sided || doom(e, known, unknown, MC_OUTSIDE)))
        return drop_early(e, p, by);

    if (l->wanted && (p->flow = find(e, l, p)) && is_syn(e, p) && !(mc_tcp_flags(p) & MC_ACK))
        take_syn(e, p);
    if (p->flow) {
        join(e, p, own);
        p->frame.from = sided ? p->frame.from : p->end != p->flow->inside;
        return true;
    }
    p->from_client = sent_by_client(e, p);
    bool needs_flow = orient(e, p, classified || class ? own : classify(e, p), class);
    p->frame.from = sided ? p->frame.from : recorded_side(e, p);
    if (p->tests & e->drop_tests && (by = doom(e, p->tests, 0, p->frame.from)))
        return drop_early(e, p, by);
    if (needs_flow && l->wanted) {
        mc_flow_make_room(e);
        open_connection(e, l, p);
    }
    return true;
}

void mc_admit_find(mc_engine *e, mc_packet *p) {
    mc_lookup l;
    mc_admit_prepare(e, &l, p);
    p->flow = l.wanted ? find(e, &l, p) : NULL;
    p->from_client = p->flow ? p->end == p->flow->client : sent_by_client(e, p);
}

void mc_admit_found(mc_stage *stage, mc_packet *p) {
    if (p->flow)
        join(stage->engine, p, 0); /* the packet's own bits follow as it is sent on */
    else
        mc_stage_readmit(stage, p);
}

bool mc_admit_claims(mc_engine *e, const mc_packet *parsed) {
    mc_packet p;
    mc_lookup l;
    p.frame = parsed->frame;
    p.at = parsed->at;
    mc_admit_prepare(e, &l, &p);
    mc_flow *flow = l.wanted ? mc_table_find(&e->tables[0], &l.key, l.hash) : NULL;
    if (!flow || !mc_flow_is_closed(flow) || (mc_tcp_flags(&p) & (MC_SYN | MC_ACK)) != MC_SYN)
        return flow;
    mc_flow_expire(e, flow, true);
    mc_engine_advance(e, e->now);
    return false;
}

void mc_stage_readmit(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    mc_flow *old = p->flow;
    uint64_t kept = p->tests & stage->place.enclosing;
    mc_lookup l;
    mc_packet_parse(p);
    mc_admit_prepare(e, &l, p);
    if (l.wanted)
        p->flow = old && mc_key_equal(&old->key, &l.key) ? old : find(e, &l, p);
    if (p->flow) {
        join(e, p, e->config.packet_tests ? classify(e, p) : 0);
    } else {
        p->from_client = sent_by_client(e, p);
        orient(e, p, classify(e, p), NULL);
    }
    p->tests = (p->tests & ~stage->place.enclosing) | kept;
    /* A flow on another branch keeps other state where the rest of this branch would look. */
    if (p->flow && (p->flow->tests ^ kept) & stage->place.sharing)
        p->tests &= ~stage->place.sharing;
}

void mc_stage_retest(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    uint64_t fresh = e->config.packet_tests & ~stage->place.enclosing;
    if (fresh)
        p->tests = (p->tests & ~fresh) | (classify(e, p) & fresh);
}

/* An IP packet has been looked up as it came in, and had no flow. */
static mc_flow *find_connection(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    mc_lookup l;
    read_key(&l, p, false);
    hash_key(e, &l);
    e->count.lookups += !p->at.version;
    mc_flow *flow = mc_table_find(&e->tables[0], &l.key, l.hash);
    if (!flow) {
        open_connection(e, &l, p);
    } else if (!((flow->tests ^ p->tests) & stage->place.sharing)) {
        p->flow = flow;
        p->from_client = p->end == flow->client;
        mc_flow_touch(e, p);
    }
    return p->flow;
}

mc_flow *mc_stage_find(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    uint8_t level = stage->place.level;
    if (p->known >> level & 1)
        return level ? p->sessions[level] : p->flow;
    p->known |= (uint8_t)(1 << level);
    if (!level)
        return find_connection(stage, p);
    mc_key key;
    mc_key_compose(&key, &e->config.levels[level], p);
    uint32_t hash = mc_key_hash(&key, e->config.seed);
    mc_flow *flow = mc_table_find(&e->tables[level], &key, hash);
    e->count.lookups++;
    if (flow)
        flow->seen = e->now;
    return p->sessions[level] = flow ? flow : mc_flow_open(e, level, &key, hash);
}
