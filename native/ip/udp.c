/* The UDP context: the datagrams that one end sends are one stream, and keep their borders.
 *
 * A datagram waits while any of its bytes is held. The pipe carries a border after each one, and
 * what has come out by the time that border does is its new payload. */
#include <stdlib.h>

#include "stream/pipe.h"
#include "wire/checksum.h"

#define WAITING_LIMIT 256

typedef struct waiting {
    struct waiting *next;
    int64_t since;
    mc_packet packet;
    uint8_t frame[];
} waiting;

typedef struct udp_flow udp_flow;

typedef struct {
    mc_pipe pipe;
    udp_flow *flow;
    waiting *first, *last; /* `last` stays after it has gone, as a model */
    size_t count, memory;
    mc_packet *at_hand; /* the newest datagram, until it has to wait */
    mc_bytes output;
} udp_half;

struct udp_flow {
    mc_stack *stack;
    mc_flow *flow;
    mc_alarm alarm;
    bool edits;
    udp_half half[2];
    mc_reader readers[];
};

typedef struct {
    udp_flow *open;
    bool closed;
} udp_slot;

_Static_assert(sizeof(udp_slot) <= MC_UDP_SLOT, "the FCB has room for the slot");

static udp_slot *slot_of(const mc_stage *stage, const mc_flow *flow) {
    return (udp_slot *)(flow->scratchpad + stage->place.slot);
}

static mc_engine *engine_of(const udp_flow *u) { return u->stack->stage.engine; }

static void collect(mc_pipe *pipe, const uint8_t *data, size_t len) {
    udp_half *h = MC_OWNER(pipe, udp_half, pipe);
    /* One byte too many is enough to have the datagram dropped as too long. */
    if (h->flow->edits &&
        !mc_bytes_append(&h->output, data, MC_MIN(len, MC_LONGEST_DATAGRAM + 1 - h->output.len)))
        pipe->closed = true;
}

static void send(udp_half *h, mc_packet *p) {
    mc_stage *stage = &h->flow->stack->stage;
    bool same = h->output.len == mc_payload_len(p) &&
                (!h->output.len || !memcmp(h->output.data, mc_payload(p), h->output.len));
    if (same || mc_engine_set_payload(stage->engine, p, h->output.data, h->output.len))
        mc_stage_send(stage, p);
    h->output.len = 0;
}

static void send_copy(udp_half *h, const waiting *w) {
    mc_engine *e = engine_of(h->flow);
    mc_packet *p = mc_engine_make(e, &w->packet, w->packet.frame.len);
    if (!p)
        return;
    uint8_t *data = memcpy(p->frame.data, w->frame, p->frame.len);
    p->frame = w->packet.frame;
    p->frame.data = data;
    p->frame.record = NULL;
    p->frame.time = e->now;
    send(h, p);
}

static void pop(udp_half *h) {
    waiting *w = h->first;
    h->first = w->next;
    h->count--;
    h->memory -= w->packet.frame.len;
    engine_of(h->flow)->count.bytes_buffered -= w->packet.frame.len;
    if (w != h->last)
        free(w);
}

static void cross_border(mc_pipe *pipe) {
    udp_half *h = MC_OWNER(pipe, udp_half, pipe);
    if (h->first) {
        send_copy(h, h->first);
        pop(h);
    } else if (h->at_hand) {
        send(h, h->at_hand);
        h->at_hand = NULL;
    }
}

static waiting *copy(const mc_packet *p, size_t len) {
    waiting *w = malloc(sizeof *w + len);
    if (w) {
        *w = (waiting){.packet = *p};
        memcpy(w->frame, p->frame.data, len);
    }
    return w;
}

static void make_wait(udp_half *h) {
    mc_engine *e = engine_of(h->flow);
    waiting *w = copy(h->at_hand, h->at_hand->frame.len);
    h->at_hand = NULL;
    if (!w) {
        e->count.dropped_no_memory++;
        h->pipe.closed = true;
        return;
    }
    w->since = e->now;
    if (h->first)
        h->last->next = w;
    else
        free(h->last), h->first = w;
    h->last = w;
    h->count++;
    h->memory += w->packet.frame.len;
    e->count.bytes_buffered += w->packet.frame.len;
    if (h->count > WAITING_LIMIT || h->memory > mc_engine_buffer_limit(e))
        mc_pipe_lose_patience(&h->pipe, MC_NEVER);
}

static bool is_vetoed(const udp_flow *u) {
    return u->half[0].pipe.closed || u->half[1].pipe.closed;
}

static void close_flow(udp_flow *u) {
    mc_engine *e = engine_of(u);
    for (int i = 0; i < 2 && !is_vetoed(u) && !e->discarding; i++) {
        udp_half *h = &u->half[u->flow->client ^ i];
        mc_pipe_end(&h->pipe);
        if (h->output.len && h->last && !h->pipe.closed)
            send_copy(h, h->last); /* what was inserted at the very end */
    }
    bool vetoed = is_vetoed(u);
    e->count.flows_closed += vetoed;
    for (udp_half *h = u->half; h < u->half + 2; h++) {
        for (; h->first; pop(h))
            e->count.dropped_closed++;
        free(h->last);
        mc_bytes_free(&h->output);
        mc_pipe_free(&h->pipe);
    }
    mc_stack_close(u->stack, u->flow, u->flow->tests);
    mc_timers_cancel(&e->alarms, &u->alarm.timer);
    e->alarm_count--;
    *slot_of(&u->stack->stage, u->flow) = (udp_slot){.closed = vetoed};
    free(u);
}

static int64_t deadline(const udp_half *h) {
    int64_t patience = mc_pipe_patience(&h->pipe);
    return h->first && patience != MC_NEVER ? h->first->since + patience : MC_NEVER;
}

static void settle(udp_flow *u) {
    int64_t next = MC_MIN(deadline(&u->half[0]), deadline(&u->half[1]));
    if (is_vetoed(u))
        close_flow(u);
    else if (next != MC_NEVER)
        mc_timers_set(&engine_of(u)->alarms, &u->alarm.timer, next);
}

static void ring(mc_alarm *alarm) {
    udp_flow *u = MC_OWNER(alarm, udp_flow, alarm);
    for (udp_half *h = u->half; h < u->half + 2; h++)
        if (deadline(h) <= engine_of(u)->now)
            mc_pipe_lose_patience(&h->pipe, engine_of(u)->now - h->first->since);
    settle(u);
}

static udp_flow *open_flow(mc_stack *stack, mc_flow *flow) {
    mc_engine *e = stack->stage.engine;
    udp_flow *u = mc_timers_reserve(&e->alarms, e->alarm_count + 1)
                      ? calloc(1, sizeof *u + 2 * stack->count * sizeof(mc_reader))
                      : NULL;
    if (!u) {
        e->count.dropped_no_memory++;
        return NULL;
    }
    e->alarm_count++;
    u->stack = stack;
    u->flow = flow;
    u->alarm.ring = ring;
    u->edits = mc_stack_access(stack, flow->tests) != MC_READ;
    for (uint8_t end = 0; end < 2; end++) {
        u->half[end] = (udp_half){.pipe = {.output = collect, .border = cross_border}, .flow = u};
        mc_pipe_open(&u->half[end].pipe, stack, flow, flow->tests, end,
                     u->readers + end * stack->count);
    }
    mc_stage_keep(&stack->stage, flow);
    return slot_of(&stack->stage, flow)->open = u;
}

static bool process(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    if (p->at.protocol != MC_UDP || !mc_is_whole(p))
        return true;
    bool reads = mc_stack_access((mc_stack *)stage, p->tests) == MC_READ;
    mc_flow *flow = mc_stage_flow(stage, p);
    if (!flow)
        return mc_stage_lacks_flow(stage, mc_stack_access((mc_stack *)stage, p->tests));
    udp_slot *slot = slot_of(stage, flow);
    if (slot->closed || (e->config.live && mc_packet_check(p) != MC_CHECK_GOOD)) {
        (*(slot->closed ? &e->count.dropped_closed : &e->count.bad_checksums))++;
        e->count.dropped_damaged += !slot->closed && !reads;
        return reads;
    }
    udp_flow *u = slot->open ? slot->open : open_flow((mc_stack *)stage, flow);
    if (!u)
        return reads;
    udp_half *h = &u->half[p->end];
    if (!reads && !h->last && (h->last = copy(p, p->at.payload))) {
        h->last->packet.frame.len = h->last->packet.at.end = p->at.payload;
        h->last->packet.frame.sum = MC_SUM_VERIFIED;
    }
    h->at_hand = reads ? NULL : p;
    h->pipe.header = mc_packet_header(p);
    mc_pipe_push(&h->pipe, mc_payload(p), mc_payload_len(p));
    if (p->at.cut)
        mc_pipe_gap(&h->pipe, p->at.cut);
    mc_pipe_border(&h->pipe);
    if (h->at_hand)
        make_wait(h);
    settle(u);
    return reads;
}

static int64_t timeout(const mc_stage *stage, const mc_flow *flow) {
    return mc_stack_timeout((const mc_stack *)stage, flow->tests);
}

static void release(mc_stage *stage, mc_flow *flow) {
    udp_slot *slot = slot_of(stage, flow);
    if (slot->open)
        close_flow(slot->open);
    *slot = (udp_slot){0};
}

static void destroy(mc_stage *stage) { free(stage); }

bool mc_engine_add_udp(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs,
                       size_t count) {
    static const mc_stage_ops ops = {process, timeout, release, destroy, NULL};
    mc_stack *s = mc_stack_new(sizeof *s, &ops, place, vnfs, count);
    e->calls_host = true;
    return s && mc_engine_add(e, &s->stage);
}
