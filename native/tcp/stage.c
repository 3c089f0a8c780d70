/* The TCP context as a stage: it opens, runs and closes one connection per flow. */
#include <stdlib.h>

#include "tcp/tcp.h"

/* How long a flow may be idle, where its VNFs' timeout is longer. */
#define HANDSHAKE_TIMEOUT (75 * MC_SECOND)
#define CLOSED_TIMEOUT (60 * MC_SECOND)
/* A reset can be lost, and its endpoint then has to be told again when it retransmits. */
#define RESET_TIMEOUT (240 * MC_SECOND)

typedef struct {
    mc_stack stack;
    mc_pool connections;
} tcp_stage;

_Static_assert(sizeof(mc_tcp_slot) <= MC_TCP_SLOT, "the FCB has room for the slot");

static mc_tcp_slot *slot_of(const mc_stage *stage, const mc_flow *flow) {
    return (mc_tcp_slot *)(flow->scratchpad + stage->place.slot);
}

static mc_tcp_mode mode_of(const mc_stage *stage, const mc_flow *flow) {
    if (mc_stack_access((const mc_stack *)stage, flow->tests) == MC_READ)
        return MC_WATCHED;
    return stage->engine->config.live ? MC_SPLICED : MC_REWRITTEN;
}

static void close_connection(mc_tcp *c) {
    tcp_stage *s = (tcp_stage *)c->stage;
    mc_engine *e = mc_tcp_engine(c);
    if (!e->discarding)
        (c->mode == MC_SPLICED ? mc_splice_end : mc_follow_end)(c);
    e->count.flows_closed += mc_tcp_vetoed(c);

    mc_tcp_slot *slot = slot_of(c->stage, c->flow);
    *slot = (mc_tcp_slot){.fate = c->fate, .established = c->established};
    for (int end = 0; end < 2; end++) {
        slot->shift[end] = (uint32_t)(mc_half_last(&c->half[end]) - c->half[end].next);
        slot->isn[end] = c->half[end].isn;
        mc_half_free(&c->half[end]);
    }
    mc_stack_close(&s->stack, c->flow, c->flow->tests);
    mc_timers_cancel(&e->alarms, &c->alarm.timer);
    e->alarm_count--;
    e->count.flows_dependent -= c->counted_dependent;
    mc_engine_charge(e, &c->account, 0);
    mc_pool_give(&s->connections, c);
}

/* After anything has happened to a connection: closes it, or books its memory and its alarm. */
static void settle(mc_tcp *c) {
    mc_engine *e = mc_tcp_engine(c);
    mc_stage *stage = c->stage;
    mc_flow *flow = c->flow;
    c->spare = NULL;
    if (mc_tcp_vetoed(c) && c->fate != MC_TCP_RESET)
        c->fate = MC_TCP_ABORT;
    if (c->fate != MC_TCP_OPEN) {
        close_connection(c);
        mc_stage_keep(stage, flow);
        return;
    }
    e->count.flows_dependent -= c->counted_dependent;
    e->count.flows_dependent += c->counted_dependent =
        c->mode == MC_SPLICED && mc_splice_is_needed(c);
    int64_t deadline = MC_NEVER;
    for (const mc_half *h = c->half; h < c->half + 2; h++) {
        int64_t hold = mc_half_hold_deadline(h);
        int64_t send = c->mode == MC_SPLICED && c->established ? mc_sender_deadline(h) : MC_NEVER;
        deadline = MC_MIN(deadline, MC_MIN(hold, send));
        if (c->mode == MC_SPLICED && h->acker.put_off)
            deadline = MC_MIN(deadline, h->acker.put_off);
    }
    mc_engine_charge(e, &c->account, mc_half_memory(&c->half[0]) + mc_half_memory(&c->half[1]));
    if (deadline != MC_NEVER)
        mc_timers_set(&e->alarms, &c->alarm.timer, deadline);
    if (c->reset_seen)
        mc_stage_keep(stage, flow);
}

static void ring(mc_alarm *alarm) {
    mc_tcp *c = MC_OWNER(alarm, mc_tcp, alarm);
    c->time = mc_tcp_now(c);
    for (int end = 0; end < 2 && c->fate == MC_TCP_OPEN && !mc_tcp_vetoed(c); end++)
        (c->mode == MC_SPLICED ? mc_splice_alarm : mc_follow_alarm)(&c->half[end]);
    settle(c);
}

static void evict(mc_account *account) {
    mc_tcp *c = MC_OWNER(account, mc_tcp, account);
    mc_tcp_count(c)->flows_lost++;
    c->time = mc_tcp_now(c);
    c->fate = MC_TCP_ABORT;
    settle(c);
}

static mc_tcp *open_connection(mc_stage *stage, mc_flow *flow) {
    mc_engine *e = stage->engine;
    mc_tcp *c = mc_timers_reserve(&e->alarms, e->alarm_count + 1)
                    ? mc_pool_take(&((tcp_stage *)stage)->connections)
                    : NULL;
    if (!c) {
        e->count.dropped_no_memory++;
        return NULL;
    }
    e->alarm_count++;
    e->count.tcp_connections++;
    c->stage = stage;
    c->flow = flow;
    c->alarm.ring = ring;
    c->mode = mode_of(stage, flow);
    c->account.evict = c->mode == MC_SPLICED ? evict : NULL;
    c->push = true;
    mc_half_init(&c->half[0], c, 0);
    mc_half_init(&c->half[1], c, 1);
    *slot_of(stage, flow) = (mc_tcp_slot){.conn = c};
    mc_stage_keep(stage, flow);
    return c;
}

/* What no edited connection can take. */
static bool is_refused(mc_engine *e, const mc_segment *s) {
    mc_packet *p = s->packet;
    if (s->is_signed)
        e->count.dropped_signed++; /* any change would void the signature */
    else if (e->config.live && p->frame.from != (p->end != p->flow->inside))
        e->count.dropped_wrong_side++;
    else if (e->config.live && mc_packet_check(p) != MC_CHECK_GOOD)
        e->count.bad_checksums++, e->count.dropped_damaged++;
    else
        return false;
    return true;
}

/* True if the segment belongs to the connection that has ended here, rather than to a new one. A
 * recording may well hold the same complete connection twice. */
static bool is_late(const mc_engine *e, const mc_tcp_slot *slot, const mc_segment *s) {
    if (slot->fate == MC_TCP_OPEN || !(s->flags & MC_SYN))
        return slot->fate != MC_TCP_OPEN;
    return slot->established && s->seq == slot->isn[s->packet->end] &&
           (e->config.live || slot->fate != MC_TCP_DONE);
}

static void run(mc_tcp *c, const mc_segment *s) {
    c->time = s->packet->frame.time;
    (c->mode == MC_SPLICED ? mc_splice_segment : mc_follow_segment)(&c->half[s->packet->end], s);
}

static mc_tcp *reopen(mc_stage *stage, const mc_segment *s) {
    mc_flow *flow = s->packet->flow;
    if (s->flags & MC_SYN)
        flow->client = s->flags & MC_ACK ? !s->packet->end : s->packet->end;
    return open_connection(stage, flow);
}

static bool process(mc_stage *stage, mc_packet *p) {
    if (!mc_is_whole(p))
        return true;
    if (!mc_stage_flow(stage, p))
        return mc_stage_lacks_flow(stage, mc_stack_access((const mc_stack *)stage, p->tests));
    mc_tcp_slot *slot = slot_of(stage, p->flow);
    mc_tcp *c = slot->conn;
    if (p->related && c)
        return mc_tcp_icmp(c, p);
    if (p->related) {
        bool passes = !slot->established || mode_of(stage, p->flow) == MC_WATCHED;
        stage->engine->count.dropped_closed += !passes;
        return passes;
    }
    bool watched = (c ? c->mode : mode_of(stage, p->flow)) == MC_WATCHED;
    mc_segment s;
    mc_segment_read(&s, p);
    if (!watched && is_refused(stage->engine, &s))
        return false;
    if (!c && is_late(stage->engine, slot, &s)) {
        if (!watched)
            mc_closed_segment(stage, slot, &s);
        return watched;
    }
    /* Its sender tries again, and then meets the box's successor. */
    if (!c && !watched && stage->engine->draining) {
        stage->engine->count.dropped_draining++;
        return false;
    }
    if (!c && !(c = reopen(stage, &s)))
        return watched;
    run(c, &s);
    if (c->fate == MC_TCP_REPLACED) {
        mc_segment syn = c->new_syn;
        close_connection(c);
        if (!(c = reopen(stage, &s)))
            return watched;
        if (syn.flags)
            (watched ? mc_half_greet : mc_handshake_greet)(&c->half[!p->end], &syn);
        run(c, &s);
    }
    settle(c);
    return watched;
}

static int64_t timeout(const mc_stage *stage, const mc_flow *flow) {
    const mc_tcp_slot *slot = slot_of(stage, flow);
    const mc_tcp *c = slot->conn;
    int64_t idle = mc_stack_timeout((const mc_stack *)stage, flow->tests);
    if (c)
        return MC_MIN(idle, c->reset_seen    ? CLOSED_TIMEOUT
                            : c->established ? idle
                                             : HANDSHAKE_TIMEOUT);
    if (slot->fate == MC_TCP_DONE)
        return CLOSED_TIMEOUT;
    /* A recording goes on after a VNF has closed it, and none of the rest may show. */
    return stage->engine->config.live ? RESET_TIMEOUT : MC_MAX(idle, RESET_TIMEOUT);
}

static void release(mc_stage *stage, mc_flow *flow) {
    mc_tcp_slot *slot = slot_of(stage, flow);
    if (slot->conn) {
        slot->conn->time = stage->engine->now;
        close_connection(slot->conn);
    }
    *slot = (mc_tcp_slot){0};
}

static void destroy(mc_stage *stage) {
    mc_pool_free(&((tcp_stage *)stage)->connections);
    free(stage);
}

bool mc_engine_add_tcp(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs,
                       size_t count) {
    static const mc_stage_ops ops = {process, timeout, release, destroy, NULL};
    tcp_stage *s = (tcp_stage *)mc_stack_new(sizeof *s, &ops, place, vnfs, count);
    if (!s)
        return false;
    s->connections.size = sizeof(mc_tcp) + 2 * count * sizeof(mc_reader);
    e->calls_host = true;
    return mc_engine_add(e, &s->stack.stage);
}
