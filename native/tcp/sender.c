/* Gets a live half's output to its receiver.
 *
 * The endpoints' congestion control and loss recovery do most of the work: input earns credit to
 * send, and a retransmission asks for the output it stands for. The box is a sender in its own
 * right only for what the endpoint will not or cannot repeat: bytes that it took over, and large
 * insertions. For those it has an ACK clock, SACK-based repair, and the timer of RFC 6298. */
#include "tcp/tcp.h"

#define INITIAL_SEGMENTS 10 /* RFC 6928 */
#define RTO_MIN (200 * MC_MILLISECOND)
#define RTO_MAX (30 * MC_SECOND)
/* Timeouts in a row without a word from the receiver: five minutes or more. */
#define GIVE_UP_AFTER 16

static int64_t segment_size(const mc_half *h) { return mc_half_mss(h, h->timestamps ? 12 : 0); }
static int64_t flight(const mc_half *h) { return h->sent - h->sender.acked; }

static void send_segment(mc_half *h, mc_fields *f) {
    f->flags |= MC_ACK | (h->congestion & MC_ECE);
    mc_fields_stamp(f, h);
    mc_acker_fill(h->peer, f, !f->len && !(f->flags & (MC_FIN | MC_RST)));
    mc_half_emit(h, f);
}

void mc_sender_signal(mc_half *h, int64_t offset, uint8_t flags) {
    send_segment(h, &(mc_fields){.offset = offset, .flags = flags});
}

/* The range may include the FIN. */
static void send_range(mc_half *h, mc_range range, bool fresh) {
    int64_t mss = segment_size(h), end = MC_MIN(range.end, h->out.end);
    /* A full frame that has grown a little still leaves as one. */
    int64_t room = mc_half_offloads(h) ? mc_half_room(h, h->timestamps ? 12 : 0) : mss;
    do {
        int64_t left = end - range.start;
        mc_fields f = {.offset = range.start,
                       .len = (uint32_t)(left <= room ? left : room - room % mss)};
        range.start += f.len;
        if ((f.fresh = fresh && f.len)) {
            f.flags = h->congestion & MC_CWR;
            h->congestion &= (uint8_t)~MC_CWR;
        }
        if (f.len && range.start == h->out.end && h->conn->push)
            f.flags |= MC_PSH;
        if (range.start == end && range.end > end)
            f.flags |= MC_FIN;
        send_segment(h, &f);
    } while (range.start < end);
}

/* A FIN needs no room in the window. */
static int64_t window_end(const mc_half *h) {
    return h->sender.edge >= h->out.end ? mc_half_last(h) : h->sender.edge;
}

void mc_sender_transmit(mc_half *h) {
    mc_sender *s = &h->sender;
    int64_t waiting = mc_half_last(h) - h->sent;
    if (!waiting) {
        s->credit = 0;
        return;
    }
    int64_t mss = segment_size(h), now = mc_tcp_now(h->conn);
    int64_t allowed = MC_MAX(s->credit, INITIAL_SEGMENTS * mss - flight(h));
    int64_t len = MC_MIN(allowed, window_end(h) - h->sent);
    /* No small segment while a coming ACK may allow a full one (RFC 9293, 3.8.6.2.1). */
    if (len < waiting && (len > mss || flight(h)))
        len -= len % mss;
    s->credit = MC_MIN(MC_MAX(s->credit - MC_MAX(len, 0), 0), mss);
    if (!flight(h) && (len > 0 || !s->timer_from))
        s->timer_from = now;
    if (len <= 0)
        return;
    if (!s->timed) {
        s->timed = h->sent + len;
        s->timed_at = now;
    }
    h->sent += len;
    send_range(h, (mc_range){h->sent - len, h->sent}, true);
}

int64_t mc_sender_resend(mc_half *h, mc_range range, int64_t budget) {
    mc_sender *s = &h->sender;
    range.start = MC_MAX(range.start, MC_MAX(s->acked, 1));
    /* It was inside a window once. A smaller one since may only be an ACK that was overtaken. */
    range.end = MC_MIN(range.end, h->sent);
    int64_t reached = 0;
    while (budget > 0) {
        mc_range hole = mc_ranges_hole(&s->sacked, range);
        if (hole.start >= hole.end)
            break;
        hole.end = MC_MIN(hole.end, hole.start + budget);
        send_range(h, hole, false);
        budget -= hole.end - hole.start;
        reached = range.start = hole.end;
        s->timed = 0; /* Karn's rule */
        mc_tcp_count(h->conn)->retransmissions++;
    }
    return reached;
}

/* True if the endpoint cannot be left to repair the first unacknowledged byte. */
static bool is_ours(const mc_half *h) {
    int64_t owner = mc_editmap_input(&h->map, h->sender.acked), due = mc_acker_due(h);
    return due > owner || due >= h->next ||
           mc_editmap_output(&h->map, owner + 1) - h->sender.acked > 2 * segment_size(h);
}

static void begin_repair(mc_half *h) {
    h->sender.recover = h->sent;
    h->sender.resent = h->sender.acked;
    h->sender.cautious = true;
}

static void repair(mc_half *h, int64_t advanced) {
    mc_sender *s = &h->sender;
    size_t blocks = mc_ranges_count(&s->sacked);
    int64_t highest = blocks ? mc_ranges_at(&s->sacked, blocks - 1).end : 0;
    bool repairing = s->acked < s->recover;
    /* If data sent after a repair began has arrived, the repair was itself lost. */
    if ((!repairing && (blocks || s->duplicates >= 3)) || (repairing && highest > s->recover)) {
        if (!is_ours(h))
            return;
        begin_repair(h);
    } else if (!repairing) {
        return;
    }
    int64_t mss = segment_size(h);
    int64_t lost = MC_MAX(MC_MAX(highest, s->lost), s->acked + mss);
    int64_t reached = mc_sender_resend(h, (mc_range){s->resent, lost},
                                       MC_MIN(MC_MAX(2 * advanced, 2 * mss), 64 * mss));
    s->resent = MC_MAX(s->resent, reached);
}

static void time_round_trip(mc_sender *s, int64_t now) {
    int64_t sample = MC_MAX(now - s->timed_at, 1), error = sample - s->srtt;
    s->rttvar = s->srtt ? s->rttvar + (MC_MAX(error, -error) - s->rttvar) / 4 : sample / 2;
    s->srtt = s->srtt ? s->srtt + error / 8 : sample;
    s->timed = 0;
}

/* The receiver has had these bytes twice (RFC 2883). If the sender asked for that, it is told, and
 * can undo its slowing down. The map no longer reaches back that far. */
static void take_duplicate(mc_half *h, mc_range block) {
    mc_sender *s = &h->sender;
    for (size_t i = 0; i < sizeof s->asked / sizeof *s->asked; i++) {
        if (s->asked[i].output.start < block.end && block.end <= s->asked[i].output.end) {
            h->acker.duplicate = s->asked[i].input;
            h->acker.duplicate.end = MC_MIN(h->acker.duplicate.end, mc_acker_due(h));
            h->acker.owed = true;
            s->asked[i].output = (mc_range){0};
            return;
        }
    }
}

static void take_sack(mc_half *h, const mc_segment *seg) {
    mc_sender *s = &h->sender;
    mc_ranges_drop(&s->sacked, s->acked);
    /* The receiver has dropped what it reported (RFC 2018, 8). */
    if (mc_ranges_count(&s->sacked) && mc_ranges_at(&s->sacked, 0).start == s->acked)
        mc_ranges_free(&s->sacked);
    s->report_count = 0;
    for (unsigned i = 0; i < seg->sack_count; i++) {
        mc_range block = {mc_unwrap(mc_segment_sack(seg, i, 0), h->isn, s->acked),
                          mc_unwrap(mc_segment_sack(seg, i, 1), h->isn, s->acked)};
        if (!i && block.end <= s->acked)
            take_duplicate(h, block);
        if (s->acked < block.start && block.start < block.end && block.end <= h->sent) {
            mc_ranges_add(&s->sacked, block);
            s->report[s->report_count++] = block;
        }
    }
    h->sack_permitted |= h->conn->midway && seg->sack_count;
    h->acker.owed |= s->report_count > 0;
}

void mc_sender_ack(mc_half *h, const mc_segment *seg, int64_t ack) {
    mc_sender *s = &h->sender;
    int64_t advanced = ack - s->acked, edge = ack + ((int64_t)seg->window << h->peer->scale);
    s->silence = 0;
    if (advanced < 0)
        return;
    if (advanced) {
        /* Slow start, then congestion avoidance, and half the rate during a repair. */
        s->credit += s->acked < s->recover ? advanced / 2
                     : s->cautious         ? advanced + segment_size(h) * advanced / flight(h)
                                           : 2 * advanced;
        if (s->timed && ack >= s->timed)
            time_round_trip(s, mc_tcp_now(h->conn));
        s->duplicates = s->backoff = 0;
        s->timer_from = ack < mc_half_last(h) ? mc_tcp_now(h->conn) : 0;
        s->acked = ack;
        mc_ring_drop(&h->out, ack);
        /* Given back at once, the memory serves the next connection while it is in the cache. */
        if (h->out.start == h->out.end)
            mc_ring_reset(&h->out, h->out.end);
        mc_editmap_drop(&h->map, ack);
    } else if (!seg->len && flight(h) && edge == s->edge && s->duplicates < UINT8_MAX) {
        s->duplicates++;
    }
    s->edge = edge;
    take_sack(h, seg);
    repair(h, advanced);
}

int64_t mc_sender_deadline(const mc_half *h) {
    const mc_sender *s = &h->sender;
    if (s->acked == mc_half_last(h) || !s->acked)
        return MC_NEVER;
    int64_t rto = s->srtt ? s->srtt + MC_MAX(4 * s->rttvar, RTO_MIN) : MC_SECOND;
    /* Where the endpoint will retransmit, let it go first: its congestion control must know. */
    if (flight(h) && !is_ours(h))
        rto *= 2;
    return s->timer_from + MC_MIN(MC_MIN(rto, RTO_MAX) << s->backoff, RTO_MAX);
}

void mc_sender_alarm(mc_half *h) {
    mc_sender *s = &h->sender;
    if (mc_sender_deadline(h) > mc_tcp_now(h->conn))
        return;
    if (++s->silence > GIVE_UP_AFTER) {
        mc_tcp_count(h->conn)->flows_lost++;
        h->conn->fate = MC_TCP_ABORT;
        return;
    }
    s->timer_from = mc_tcp_now(h->conn);
    s->backoff += s->backoff < 8;
    if (flight(h)) {
        mc_ranges_free(&s->sacked);
        s->report_count = 0;
        begin_repair(h);
        s->lost = h->sent;
    }
    int64_t reached = mc_sender_resend(h, (mc_range){s->acked, h->sent}, segment_size(h));
    if (reached)
        s->resent = reached;
    else
        mc_sender_signal(h, s->acked - 1, 0); /* a window probe */
}
