#include "engine/engine.h"

#include <stdlib.h>

#include "engine/admit.h"
#include "engine/fragments.h"
#include "engine/prefetch.h"
#include "engine/sessions.h"
#include "wire/checksum.h"

/* Frames that stages made are handed to the sink once they take this much. */
#define FLUSH_AT ((size_t)512 << 10)
/* VNFs can answer each other for ever. One frame or timer may cause this many to go round. */
#define MOST_SENT 1000000

mc_engine *mc_engine_new(const mc_config *config) {
    mc_engine *e = calloc(1, sizeof *e);
    if (!e)
        return NULL;
    e->config = *config;
    e->config.split.workers = MC_MAX(config->split.workers, 1);
    e->queue_end = &e->queue;
    e->board = config->board;
    bool made =
        (e->classifier = mc_classifier_new(&config->rules)) && mc_fragments_init(e) &&
        mc_bytes_append(&e->inside, config->inside,
                        config->inside_count * sizeof *config->inside) &&
        mc_bytes_append(&e->classes, config->classes, config->class_count * sizeof(mc_class));
    for (size_t i = 0; made && i < config->level_count; i++)
        made = mc_table_init(&e->tables[i], config->max_flows, config->levels[i].scratchpad_size);
    if (made)
        return e;
    mc_engine_free(e);
    return NULL;
}

bool mc_engine_add(mc_engine *e, mc_stage *stage) {
    stage->engine = e;
    if (e->stage_count == MC_MAX_STAGES) {
        stage->ops->destroy(stage);
        return false;
    }
    stage->index = e->stage_count;
    stage->bit = (uint64_t)1 << stage->index;
    if (!stage->process)
        stage->process = stage->ops->process;
    if (stage->index)
        (stage->onward[MC_OUTSIDE] = e->stages[stage->index - 1])->onward[MC_INSIDE] = stage;
    e->stages[e->stage_count++] = stage;
    e->translators += stage->ops->translator != NULL;
    if (stage->place.drops)
        e->drop_tests |= stage->place.drops == MC_DROPS_ALL ? stage->place.any : stage->place.match;
    return true;
}

void mc_engine_output(mc_engine *e, const mc_packet *p) {
    e->count.frames_out++;
    e->count.bytes_out += p->frame.len;
    e->sink->send(e->sink, p);
}

/* A recording was made on one side of a translation, so its replies carry that side's addresses.
 * This gives such a reply the addresses that it would have on the other side. */
static bool take_far_view(mc_engine *e, mc_packet *p) {
    bool taken = false;
    for (int i = 0; i < e->stage_count && p->flow; i++) {
        mc_stage *stage = e->stages[p->frame.from == MC_OUTSIDE ? i : e->stage_count - 1 - i];
        taken |= stage->ops->translator && stage->ops->translator->far_view(stage, p);
    }
    return taken;
}

static void leave(mc_engine *e, mc_packet *p) {
    if (p->mark && p->flow && e->sink->note && !e->sink->note(e->sink, p)) {
        e->count.dropped_no_memory++;
        return;
    }
    if (p->far_view)
        take_far_view(e, p);
    if (p->mtu && !e->config.guest)
        mc_fragments_send(e, p);
    else
        mc_engine_output(e, p);
}

static void run(mc_engine *e, mc_packet *p) {
    for (; p->stage; p->stage = p->stage->onward[p->frame.from])
        if (mc_stage_wants(p->stage, p->tests) && !p->stage->process(p->stage, p))
            return;
    leave(e, p);
}

/* A fragment that goes on at once meets the stages that take fragments. The copy that is put
 * together later meets the others, unless it is dropped first. */
static void run_unheld(mc_engine *e, mc_packet *p) {
    for (mc_stage *stage = p->stage; stage; stage = stage->onward[p->frame.from]) {
        if (!mc_stage_wants(stage, p->tests))
            continue;
        if (p->ghost && stage->place.drops == MC_DROPS_ALL)
            return;
        if (stage->place.whole == p->ghost && !stage->ops->process(stage, p))
            return;
    }
    if (!p->ghost)
        leave(e, p);
}

void mc_engine_drain(mc_engine *e) {
    for (size_t sent = 0; e->queue; sent++) {
        mc_packet *p = e->queue;
        if (!(e->queue = p->next))
            e->queue_end = &e->queue;
        if (sent < MOST_SENT || !p->stage)
            run(e, p);
        else
            e->count.dropped_queue_full++;
    }
}

mc_packet *mc_engine_make(mc_engine *e, const mc_packet *model, size_t len) {
    mc_packet *p = mc_arena_take(&e->frames, sizeof *p + len);
    if (!p) {
        e->count.dropped_no_memory++;
        return NULL;
    }
    memcpy(p, model, MC_PACKET_COPIED);
    p->frame = (mc_frame){.data = (uint8_t *)(p + 1),
                          .len = (uint32_t)len,
                          .time = model->frame.time,
                          .flow_id = model->frame.flow_id,
                          .interface = model->frame.interface,
                          .link = model->frame.link,
                          .from = model->frame.from};
    p->wire_frames = 1;
    p->wire_bytes = (uint32_t)len;
    p->known &= 1; /* the model's other sessions may have ended */
    p->origin = NULL;
    p->next = NULL;
    return p;
}

bool mc_engine_set_payload(mc_engine *e, mc_packet *p, const void *bytes, size_t len) {
    if (p->at.payload - p->at.network + len > MC_LONGEST_DATAGRAM) {
        e->count.dropped_too_long++;
        return false;
    }
    bool damaged = mc_packet_check(p) == MC_CHECK_BAD;
    if (len != mc_payload_len(p)) {
        uint8_t *data = mc_arena_take(&e->frames, p->at.payload + len);
        if (!data) {
            e->count.dropped_no_memory++;
            return false;
        }
        if (!p->mtu)
            p->mtu = (uint16_t)MC_MIN(
                MC_MAX(e->config.mtu - p->at.wrapping, p->at.end - p->at.network), 0xffff);
        p->frame.data = memcpy(data, p->frame.data, p->at.payload);
        p->frame.len = p->at.end = p->at.payload + (uint32_t)len;
        p->frame.missing = p->at.cut;
        p->frame.record = NULL;
    }
    if (len)
        memmove(mc_payload(p), bytes, len);
    mc_packet_seal(p, e->config.offload && !damaged);
    if (damaged)
        mc_packet_spoil(p); /* a right checksum would vouch for damaged bytes */
    return true;
}

void mc_stage_send(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    if (e->muted)
        return;
    if ((p->stage = stage->onward[p->frame.from]))
        mc_stage_retest(stage, p);
    p->next = NULL;
    *e->queue_end = p;
    e->queue_end = &p->next;
}

static void flush(mc_engine *e) {
    if (e->sink)
        e->sink->flush(e->sink);
    mc_arena_reset(&e->frames);
}

void mc_engine_emit(mc_engine *e, void *binding, uint32_t label, mc_flow *flow, const char *event,
                    const mc_value *values, size_t count) {
    mc_engine_count_event(e, label, false);
    if (e->config.wants_events && !e->discarding)
        e->config.host.emit(binding, flow, event, values, count);
}

void mc_engine_charge(mc_engine *e, mc_account *a, size_t bytes) {
    bool moves = (a->bytes ^ bytes) > (a->bytes & bytes); /* their highest bits differ */
    e->count.bytes_buffered += bytes - a->bytes;
    a->bytes = bytes;
    if (!moves || !a->evict)
        return;
    if (a->link && (*a->link = a->next))
        a->next->link = a->link;
    a->link = bytes ? &e->accounts[__builtin_clzll(bytes)] : NULL;
    if (a->link && (a->next = *a->link))
        a->next->link = &a->next;
    if (a->link)
        *a->link = a;
}

static void keep_to_total(mc_engine *e) {
    for (size_t i = 0; i < 64; i++)
        while (e->accounts[i] && e->count.bytes_buffered > e->config.total_buffer) {
            e->accounts[i]->evict(e->accounts[i]);
            mc_engine_drain(e);
        }
}

static void settle(mc_engine *e) {
    if (e->queue)
        mc_engine_drain(e);
    if (e->count.bytes_buffered > e->config.total_buffer)
        keep_to_total(e);
    if (e->frames.used >= FLUSH_AT)
        flush(e);
}

void mc_engine_settle(mc_engine *e) { settle(e); }

static void gather_and_flush(mc_engine *e) {
    while (e->gather && e->gather(e->tenants, false))
        settle(e);
    flush(e);
}

int64_t mc_engine_deadline(const mc_engine *e) {
    return MC_MIN(MC_MIN(mc_timers_next(&e->alarms), mc_timers_next(&e->datagram_expiry)),
                  MC_MIN(mc_timers_next(&e->expiry[0]), mc_timers_next(&e->expiry[1])));
}

/* The clock never runs backwards, whatever a capture says. */
static void pass_time(mc_engine *e, int64_t now) {
    for (int64_t due; (due = mc_engine_deadline(e)) <= now;) {
        e->now = MC_MAX(e->now, due);
        if (mc_timers_next(&e->alarms) == due) {
            mc_alarm *alarm = MC_OWNER(mc_timers_pop(&e->alarms), mc_alarm, timer);
            alarm->ring(alarm);
        } else if (mc_timers_next(&e->datagram_expiry) == due) {
            mc_fragments_drop_oldest(e);
        } else {
            mc_flow_expire(e, mc_flow_next(e), false);
        }
        settle(e);
    }
    e->now = MC_MAX(e->now, now);
}

static void enter(mc_engine *e, mc_lookup *l, mc_packet *p, bool unheld) {
    if (!mc_admit(e, l, p))
        return;
    mc_flow *flow = p->flow;
    p->far_view = e->translators && !e->config.live && take_far_view(e, p);
    p->stage = e->stages[p->frame.from == MC_INSIDE ? 0 : MC_MAX(e->stage_count - 1, 0)];
    if (unheld)
        run_unheld(e, p);
    else
        run(e, p);
    if (e->refused && (mc_engine_drain(e), flow) && !flow->used)
        mc_flow_expire(e, flow, true);
    e->refused = false;
}

static void enter_made(mc_engine *e, mc_packet *p) {
    mc_lookup l;
    mc_admit_prepare(e, &l, p);
    enter(e, &l, p, p->ghost);
    mc_engine_drain(e);
}

static void enter_fragment(mc_engine *e, mc_lookup *l, mc_packet *p) {
    mc_reassembly need = mc_fragments_wanted(e, p);
    mc_packet *whole = need ? mc_fragments_add(e, p, need == MC_REASSEMBLE_HELD) : NULL;
    if (need != MC_REASSEMBLE_HELD)
        enter(e, l, p, true);
    mc_engine_drain(e);
    if (whole)
        enter_made(e, whole);
}

/* The kernel can hand over a train of UDP datagrams as one frame. */
static void enter_train(mc_engine *e, const mc_packet *train) {
    for (uint32_t at = 0, len; at < mc_payload_len(train); at += len) {
        len = MC_MIN(train->frame.segment_size, mc_payload_len(train) - at);
        mc_packet *p = mc_engine_make(e, train, train->at.payload + len);
        if (!p)
            return;
        memcpy(p->frame.data, train->frame.data, train->at.payload);
        memcpy(mc_payload(p), mc_payload(train) + at, len);
        p->at.end = p->frame.len;
        p->frame.tag = train->frame.tag;
        mc_packet_seal(p, e->config.offload);
        enter_made(e, p);
    }
}

static void receive(mc_engine *e, mc_packet *p) {
    mc_counters *count = &e->count;
    mc_packet_parse(p);
    if (!e->config.guest) {
        p->wire_frames = 1;
        p->wire_bytes = p->frame.len + p->frame.missing;
        p->mtu = p->mark = 0;
    }
    p->changed = p->ghost = false;
    p->origin = NULL;
    count->frames_in++;
    count->bytes_in += p->frame.len;
    if (!mc_is_whole(p) || p->at.overlong) {
        count->malformed += p->at.parsed == MC_PARSED_MALFORMED || p->at.overlong;
        count->headers_cut += p->at.parsed == MC_PARSED_CUT;
        count->unknown_link += p->at.parsed == MC_PARSED_NO_LINK;
    }
}

void mc_engine_process(mc_engine *e, mc_packet *packets, size_t count) {
    mc_lookup lookups[MC_BATCH];
    bool enters = e->calls_host && e->config.host.enter;
    int entered = enters ? e->config.host.enter() : 0;
    for (size_t i = 0, turn = (size_t)-MC_READ_AHEAD; turn != count; i++, turn++) {
        if (i < count) {
            receive(e, &packets[i]);
            mc_admit_read(e, &lookups[i], &packets[i]);
        }
        mc_prefetch(e, lookups, count, turn);
        if (turn >= count)
            continue;
        mc_packet *p = &packets[turn];
        pass_time(e, p->frame.time);
        e->at_hand = p;
        if (p->at.parsed == MC_PARSED_FRAGMENT)
            enter_fragment(e, &lookups[turn], p);
        else if (p->frame.segment_size && p->at.protocol == MC_UDP && mc_is_whole(p) &&
                 e->stage_count)
            enter_train(e, p);
        else
            enter(e, &lookups[turn], p, false);
        settle(e);
    }
    e->at_hand = NULL;
    if (enters)
        e->config.host.leave(entered);
    (e->gathers_late ? flush : gather_and_flush)(e);
}

void mc_engine_overhear(mc_engine *e, const mc_frame *frame, uint32_t kind) {
    mc_packet p = {.frame = *frame, .wire_frames = 1, .wire_bytes = frame->len};
    mc_packet_parse(&p);
    e->overhearing = true;
    for (int i = 0; i < e->stage_count; i++) {
        mc_stage *stage = e->stages[frame->from == MC_INSIDE ? i : e->stage_count - 1 - i];
        if (stage->place.kind == kind && !stage->ops->process(stage, &p))
            break;
    }
    e->overhearing = false;
    settle(e);
    flush(e);
}

void mc_engine_advance(mc_engine *e, int64_t now) {
    pass_time(e, now);
    gather_and_flush(e);
}

static void end_flows(mc_engine *e) {
    for (mc_flow *flow; (flow = mc_flow_next(e));) {
        mc_flow_expire(e, flow, true);
        settle(e);
    }
}

void mc_engine_finish(mc_engine *e) {
    e->finishing = true;
    while (mc_fragments_drop_oldest(e))
        continue;
    end_flows(e);
    if (e->gather && e->gather(e->tenants, true)) {
        settle(e);
        end_flows(e);
    }
    gather_and_flush(e);
    e->finishing = false;
}

void mc_engine_stop(mc_engine *e) { atomic_store(&e->stopping, true); }

void mc_engine_drain_connections(mc_engine *e) { e->draining = true; }

int64_t mc_engine_now(const mc_engine *e) { return e->now; }

void mc_engine_free(mc_engine *e) {
    e->discarding = e->muted = true;
    e->sink = NULL;
    e->gather = NULL;
    mc_engine_finish(e);
    for (int i = e->stage_count; i-- > 0;)
        e->stages[i]->ops->destroy(e->stages[i]);
    mc_classifier_free(e->classifier);
    for (int i = 0; i < MC_MAX_LEVELS; i++)
        mc_table_free(&e->tables[i]);
    mc_table_free(&e->datagrams);
    mc_timers_free(&e->datagram_expiry);
    mc_timers_free(&e->expiry[0]);
    mc_timers_free(&e->expiry[1]);
    mc_timers_free(&e->alarms);
    mc_arena_free(&e->frames);
    mc_spares_free(&e->spares);
    mc_bytes_free(&e->inside);
    mc_bytes_free(&e->classes);
    free(e->codecs);
    free(e);
}
