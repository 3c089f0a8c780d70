#include "engine/sessions.h"
#include "vnf/vnf.h"
#include "wire/checksum.h"

static void set_endpoint(mc_packet *p, bool destination, const mc_key *key, uint8_t end) {
    const uint8_t *address = destination ? mc_destination(p) : mc_source(p);
    uint8_t port[2];
    mc_put16(port, key->port[end]);
    mc_packet_write(p, (size_t)(address - p->frame.data), key->address[end], mc_address_len(p));
    if (mc_has_ports(p))
        mc_packet_write(p, p->at.transport + 2u * destination, port, 2);
    else if (mc_is_echo(p))
        mc_packet_write(p, p->at.transport + 4, port, 2);
}

/* Makes `p` a packet from `end` of the key. */
static void rewrite(mc_packet *p, const mc_key *key, uint8_t end) {
    set_endpoint(p, false, key, end);
    set_endpoint(p, true, key, !end);
}

/* The quoted packet went the other way. The error's own source changes only if it lies on a side
 * that the translation hides (RFC 5508, 4.2). */
static bool rewrite_error(mc_packet *p, const mc_key *key, uint8_t end) {
    mc_packet quoted;
    if (mc_packet_check(p) == MC_CHECK_BAD || !mc_packet_quoted(p, &quoted))
        return false;
    size_t len = mc_address_len(p);
    if (memcmp(mc_destination(&quoted), key->address[end], len))
        memcpy(mc_source(p), key->address[end], len);
    memcpy(mc_destination(p), key->address[!end], len);
    rewrite(&quoted, key, !end);
    mc_packet_seal(p, false);
    return true;
}

static bool move_to_twin(mc_vnf_stage *s, mc_packet *p) {
    const mc_link *link = mc_link_of(s, p->flow);
    mc_flow *twin = link->twin;
    uint8_t end = p->end ^ link->flip;
    if (!mc_is_whole(p) || (p->related && !rewrite_error(p, &twin->key, end))) {
        s->stage.engine->count.bad_checksums += mc_is_whole(p);
        s->stage.engine->count.dropped_damaged++;
        return false;
    }
    if (!p->related)
        rewrite(p, &twin->key, end);
    p->flow = twin;
    p->end = end;
    p->known = 1;
    p->tests = twin->tests;
    mc_flow_touch(s->stage.engine, p);
    mc_stage_retest(&s->stage, p);
    return true;
}

/* Onward, the frame comes from the box. If it was addressed to the box too, the two are then equal,
 * which asks for the next hop to be looked up. */
static void set_macs(mc_vnf_stage *s, mc_packet *p, mc_link *link) {
    uint8_t *macs = p->frame.data;
    if (link->primary) {
        if (!p->related)
            memcpy(link->macs, macs, sizeof link->macs);
        memcpy(macs + 6, s->call.mac, 6);
        if (link->turns)
            memcpy(macs, s->call.mac, 6);
    } else {
        const uint8_t *came = mc_link_of(s, link->twin)->macs;
        memcpy(macs, came + 6, 6);
        memcpy(macs + 6, came, 6);
    }
}

bool mc_translate_cross(mc_vnf_stage *s, mc_packet *p) {
    mc_link *link = mc_link_of(s, p->flow);
    if (s->call.live)
        set_macs(s, p, link);
    p->frame.from ^= link->turns;
    return move_to_twin(s, p);
}

bool mc_translate_far_view(mc_stage *stage, mc_packet *p) {
    mc_vnf_stage *s = (mc_vnf_stage *)stage;
    const mc_link *link = mc_link_of(s, p->flow);
    return mc_stage_is_open(stage, p->flow) && link->twin && link->primary && !link->turns &&
           p->end != link->facing && move_to_twin(s, p);
}

/* The twin is classified on its own endpoints, but stays on the branches that lead to this stage.
 */
static uint64_t twin_tests(mc_vnf_stage *s, mc_packet *p, const mc_key *key, uint8_t end) {
    mc_engine *e = s->stage.engine;
    mc_packet *probe = mc_engine_make(e, p, p->at.end);
    uint64_t kept = s->stage.place.enclosing, tests = 0;
    if (probe) {
        memcpy(probe->frame.data, p->frame.data, p->at.end);
        rewrite(probe, key, end);
        if (!p->from_client)
            mc_packet_mirror(probe);
        e->count.classifications++;
        tests = mc_classify(e->classifier, probe);
    }
    return ((tests & ~kept) | (p->tests & kept)) & e->config.flow_tests;
}

bool mc_translate_link(mc_call *call, mc_packet *p, const mc_endpoint ends[2], bool turn) {
    mc_vnf_stage *s = MC_OWNER(call, mc_vnf_stage, call);
    mc_engine *e = s->stage.engine;
    mc_flow *flow = p->flow;
    if (!s->vnf.translates || !mc_is_whole(p) || p->related || mc_link_of(s, flow)->twin ||
        !call->api->owns(call, p, ends))
        return false;
    mc_key key;
    uint8_t end = mc_key_between(&key, p, ends);
    uint8_t inside = (p->frame.from ^ turn) == MC_INSIDE ? end : !end;
    uint32_t hash = mc_key_hash(&key, e->config.seed);
    mc_flow *twin = mc_table_find(&e->tables[0], &key, hash);
    /* Stages on other branches may have their state where this one's would go. */
    if (twin == flow || (twin && twin->open & s->stage.place.rivals))
        return false;
    uint64_t tests = twin_tests(s, p, &key, end), kept = s->stage.place.enclosing;
    if (!twin && !(twin = mc_flow_open(e, 0, &key, hash)))
        return false;
    if (!twin->open) {
        twin->client = p->from_client ? end : !end;
        twin->tests = tests;
    }
    twin->tests = (twin->tests & ~kept) | (tests & kept);
    twin->inside = inside;
    twin->guessed = false;
    twin->seen = e->now;
    uint8_t flip = end ^ p->end;
    *mc_link_of(s, flow) = (mc_link){twin, p->end, flip, true, turn, {0}};
    *mc_link_of(s, twin) = (mc_link){flow, !end, flip, false, turn, {0}};
    mc_stage_keep(&s->stage, flow);
    mc_stage_keep(&s->stage, twin);
    return true;
}
