#include "flow/split.h"
#include "vnf/vnf.h"
#include "wire/checksum.h"

#define LONGEST_FRAME (MC_LONGEST_DATAGRAM + 256)

static mc_vnf_stage *stage_of(const mc_call *call) { return MC_OWNER(call, mc_vnf_stage, call); }
static mc_engine *engine_of(const mc_call *call) { return stage_of(call)->stage.engine; }

static bool write_bytes(mc_packet *p, const uint8_t *at, const void *bytes, size_t len) {
    bool written = mc_packet_write(p, (uintptr_t)at - (uintptr_t)p->frame.data, bytes, len);
    p->changed |= written;
    return written;
}

static bool set_payload(mc_call *call, mc_packet *p, const void *bytes, size_t len) {
    bool set = mc_is_whole(p) && mc_engine_set_payload(engine_of(call), p, bytes, len);
    p->changed |= set;
    return set;
}

static mc_packet *copy(mc_engine *e, const mc_frame *frame) {
    mc_packet *p = frame->len && frame->len <= LONGEST_FRAME
                       ? mc_engine_make(e, &(mc_packet){.frame = *frame}, frame->len)
                       : NULL;
    if (!p)
        return NULL;
    uint8_t *data = memcpy(p->frame.data, frame->data, frame->len);
    p->frame = *frame;
    p->frame.data = data;
    p->frame.record = NULL;
    p->frame.time = e->now;
    p->frame.from = frame->from != MC_INSIDE;
    mc_packet_parse(p);
    return p;
}

/* A new packet takes the branches that the VNF itself is on. */
static void send_on(mc_vnf_stage *s, mc_packet *p) {
    mc_engine *e = s->stage.engine;
    if (e->muted)
        return;
    p->mtu = p->mtu ? p->mtu : (uint16_t)MC_MIN(e->config.mtu - p->at.wrapping, 0xffff);
    p->tests = s->stage.place.all;
    mc_stage_readmit(&s->stage, p);
    mc_stage_send(&s->stage, p);
}

static bool send_frame(mc_call *call, const mc_frame *frame, bool seal) {
    mc_packet *p = copy(engine_of(call), frame);
    if (!p)
        return false;
    if (seal && mc_is_whole(p)) {
        p->at.end = p->frame.len;
        p->at.cut = p->frame.missing = 0;
        mc_packet_seal(p, false);
    }
    send_on(stage_of(call), p);
    return true;
}

static bool reply(mc_call *call, const mc_packet *to, const void *bytes, size_t len) {
    mc_engine *e = engine_of(call);
    mc_packet *p = mc_is_whole(to) && to->at.protocol != MC_TCP ? copy(e, &to->frame) : NULL;
    if (!p)
        return false;
    mc_packet_mirror(p);
    p->frame.from = !p->frame.from;
    p->frame.missing = p->at.cut = 0;
    mc_network(p)[p->at.version == 4 ? 8 : 7] = 64;
    if (mc_is_echo(p))
        mc_transport(p)[0] = p->at.version == 4 ? 0 : 129;
    mc_packet_seal(p, false);
    p->mtu = (uint16_t)MC_MIN(e->config.mtu - p->at.wrapping, 0xffff);
    if (!mc_engine_set_payload(e, p, bytes, len))
        return false;
    send_on(stage_of(call), p);
    return true;
}

static void emit(mc_call *call, const char *event, const mc_value *values, size_t count) {
    const mc_vnf_stage *s = stage_of(call);
    mc_engine_emit(s->stage.engine, s->vnf.binding, s->stage.place.label, s->flow, event, values,
                   count);
}

static uint32_t hash(const mc_call *call, const mc_endpoint *endpoint) {
    mc_key key = {.words = {0}};
    memcpy(key.address[0], endpoint->address, sizeof endpoint->address);
    key.port[0] = endpoint->port;
    return mc_key_hash(&key, engine_of(call)->config.seed);
}

/* The boxes of a pool share an address by its ports. The lowest bit is left for the parity. */
static bool is_our_port(const mc_box *box, const mc_packet *p, const mc_endpoint *source) {
    return !box->room || !memcmp(source->address, mc_source(p), mc_address_len(p)) ||
           source->port / 2 % box->room + 1 == box->number;
}

static bool owns(const mc_call *call, const mc_packet *p, const mc_endpoint ends[2]) {
    const mc_engine *e = engine_of(call);
    const mc_split *split = &e->config.split;
    mc_key key;
    mc_key_between(&key, p, ends);
    return is_our_port(&e->box, p, &ends[0]) &&
           (split->workers == 1 || mc_split_between(split, p, ends) == split->own) &&
           !(e->sink && e->sink->taken && e->sink->taken(e->sink, e, &key));
}

static void share(mc_call *call, const mc_packet *p) {
    mc_engine *e = engine_of(call);
    if (e->sink && e->sink->share && !e->overhearing && stage_of(call)->stage.place.kind)
        e->sink->share(e->sink, p, stage_of(call)->stage.place.kind);
}

static void count_drops(mc_call *call, size_t count) {
    mc_engine *e = engine_of(call);
    e->count.dropped_by_vnf += count;
    e->board->vnfs[stage_of(call)->stage.place.label].drops += count;
}

const mc_api mc_vnf_api = {.write = write_bytes,
                           .set_payload = set_payload,
                           .send = send_frame,
                           .reply = reply,
                           .emit = emit,
                           .endpoints = mc_packet_endpoints,
                           .translate = mc_translate_link,
                           .hash = hash,
                           .owns = owns,
                           .share = share,
                           .count_drops = count_drops};
