/* A segment of a live, edited connection: judge it, take in its ACK and its data, and send what
 * both halves are then due. The segment itself is never forwarded, only answered from state. */
#include "tcp/tcp.h"

/* No window is larger (RFC 7323, 2.3). */
#define WIDEST_WINDOW ((int64_t)1 << 30)

static int64_t accepted_edge(const mc_half *h) {
    return h->conn->midway ? h->acker.told + WIDEST_WINDOW : h->acker.edge;
}

static void feed(mc_half *h, mc_piece piece) {
    mc_piece_clip(&piece, h->next, h->fin);
    mc_half_feed(h, &piece);
    h->sender.credit += 2 * (int64_t)piece.len;
}

/* Moves input on through the VNFs while there is room for their output. */
static void pump(mc_half *h) {
    h->pipe.full = (size_t)(h->out.end - h->out.start) >= mc_half_limit(h);
    bool flowing = mc_pipe_resume(&h->pipe);
    const mc_piece *piece;
    while (flowing && !h->pipe.full && (piece = mc_reorder_first(&h->queue)) &&
           piece->offset <= h->next) {
        feed(h, *piece);
        mc_reorder_pop(&h->queue);
    }
    if (flowing)
        mc_half_finish(h);

    mc_acker *a = &h->acker;
    a->received = MC_MAX(a->received, h->next);
    if (!mc_ranges_count(&a->queued))
        return;
    a->received = mc_ranges_hole(&a->queued, (mc_range){a->received, MC_NEVER}).start;
    mc_ranges_drop(&a->queued, a->received);
}

/* The sender repeats input that the box has had. It gets the output kept for that input. */
static void answer_retransmission(mc_half *h, mc_range input) {
    int64_t due = mc_acker_due(h);
    if (input.end <= due) {
        h->acker.duplicate = input;
        h->acker.owed = true;
        return;
    }
    mc_range output = {mc_editmap_output(&h->map, MC_MAX(input.start, due)),
                       input.end >= h->next ? mc_half_last(h)
                                            : mc_editmap_output(&h->map, input.end)};
    int64_t budget = 2 * (input.end - input.start) + 2 * (int64_t)mc_half_mss(h, 0);
    mc_sender *s = &h->sender;
    memmove(s->asked + 1, s->asked, sizeof s->asked - sizeof *s->asked);
    s->asked[0].input = input;
    s->asked[0].output = output;
    h->acker.owed |= !mc_sender_resend(h, output, budget);
    /* It waits in the box, not on the network. Left unacknowledged, the sender would give up. */
    if (output.end > h->sent || input.end > h->next)
        mc_acker_take_over(h);
}

/* Without the handshake the window scale is unknown, but what the sender dares to send is a lower
 * bound for it. */
static void learn_scale(mc_half *h, int64_t end) {
    mc_half *receiver = h->peer;
    while (receiver->widest_window && receiver->scale < 14 &&
           (int64_t)receiver->widest_window << (receiver->scale + 1) < end - h->acker.told) {
        receiver->scale++;
        h->sender.edge += h->sender.edge - h->sender.acked;
    }
}

static void take_data(mc_half *h, const mc_segment *s, int64_t start) {
    mc_acker *a = &h->acker;
    int64_t end = start + s->len, before = a->received;
    bool fin = s->flags & MC_FIN;
    if (start < a->received)
        answer_retransmission(h, (mc_range){start, MC_MIN(end + fin, a->received)});
    if (h->conn->midway)
        learn_scale(h, end);
    if (fin && h->fin == MC_NEVER && end >= a->received && end <= accepted_edge(h))
        h->fin = end;

    mc_piece piece = mc_half_piece(s, start);
    mc_piece_clip(&piece, a->received, MC_MIN(accepted_edge(h), h->fin));
    a->owed |= end > accepted_edge(h);
    bool direct = piece.offset == h->next && !h->pipe.full;
    /* The queue's own bookkeeping gets a quarter on top of the window. */
    if (piece.len && direct)
        feed(h, piece);
    else if (piece.len && mc_reorder_add(&h->queue, &piece, mc_half_limit(h) / 4 * 5))
        a->latest = mc_ranges_add(&a->queued, (mc_range){piece.offset, mc_piece_end(&piece)});
    else if (piece.len)
        mc_tcp_count(h->conn)->dropped_queue_full++;

    /* An ACK that reports queued data must reach up to the hole, or the sender takes all that is in
     * flight beyond the box for lost. And once reported, queued data must stay acknowledged. */
    bool queued = h->queue.count || start > before;
    pump(h);
    if (queued)
        mc_acker_take_over(h);
    else if (mc_acker_due(h) > a->told && h->sent == mc_half_last(h))
        a->taken = MC_MIN(mc_acker_due(h), h->fin); /* all of it is held or removed */
}

/* A receiver accepts a reset only at its exact next byte (RFC 5961, 3.2). If it is at neither of
 * these, it asks again, and closed.c answers. */
static void send_reset(mc_half *h) {
    mc_sender_signal(h, h->sent, MC_RST);
    if (h->sender.acked != h->sent)
        mc_sender_signal(h, h->sender.acked, MC_RST);
}

static void take_reset(mc_half *h, int64_t start) {
    mc_acker *a = &h->acker;
    bool exact = start == a->told || start == a->received ||
                 (a->received >= h->fin && (start == h->fin || start == h->fin + 1));
    if (!exact) {
        mc_tcp_count(h->conn)->dropped_unacceptable++;
        if (start > a->told && start <= accepted_edge(h) + 1)
            mc_sender_signal(h->peer, h->peer->sent, 0);
        return;
    }
    /* Held bytes stay behind. To end the pipe would let the VNFs finish a stream that was cut. */
    h->sender.credit = mc_half_last(h) - h->sent;
    mc_sender_transmit(h);
    send_reset(h);
    h->conn->fate = MC_TCP_RESET;
}

static bool is_acceptable(mc_half *h, const mc_segment *s, int64_t start, int64_t ack) {
    if (s->flags & MC_ACK && ack <= h->peer->sent && ack >= h->peer->sender.acked - WIDEST_WINDOW &&
        start <= accepted_edge(h) + 1 && start >= h->acker.told - WIDEST_WINDOW)
        return true;
    mc_tcp_count(h->conn)->dropped_unacceptable++;
    /* The receiver has bytes that went past before the box joined, so the VNFs never saw them. */
    if (h->conn->midway && s->flags & MC_ACK && ack > h->peer->sent && start >= h->acker.told - 1 &&
        start <= h->acker.received) {
        mc_tcp_count(h->conn)->flows_lost++;
        h->conn->fate = MC_TCP_ABORT;
    }
    return false;
}

static bool is_delivered(const mc_half *h) {
    return h->finished && h->sender.acked == mc_half_last(h);
}

static void take_segment(mc_half *h, const mc_segment *s, int64_t start, int64_t ack) {
    mc_tcp *c = h->conn;
    mc_half *peer = h->peer;
    bool carries = s->len || s->flags & MC_FIN, repeated = ack == peer->sender.acked;
    bool probe = s->len <= 1 && !(s->flags & MC_FIN) && start == h->acker.told - 1;
    mc_half_observe(h, s);
    h->widest_window = MC_MAX(h->widest_window, s->window);
    h->acker.expects_more = s->packet->frame.more;
    int64_t edge = peer->sender.edge;
    mc_sender_ack(peer, s, ack);
    pump(peer);
    if (carries && !probe && !mc_tcp_vetoed(c))
        take_data(h, s, start);
    /* A window probe that carries a byte. The box's own idea of the window may be out of date. */
    probe |= s->len && !h->acker.window && start >= h->acker.told && h->sender.acked == h->sent;
    /* A probe from a sender that has missed an ACK. */
    h->acker.owed |= !carries && !probe && start < h->acker.told;

    if (peer->pipe.shut)
        pump(peer);
    c->spare = s->packet;
    c->push = s->flags & MC_PSH;
    mc_sender_transmit(h);
    c->push = true;
    mc_sender_transmit(peer);
    if (mc_tcp_vetoed(c))
        return;
    /* Keep-alives and window probes are for the other end to answer. An ACK that moves the output
     * alone is not passed on, since the sender would count it as a duplicate. */
    if (probe)
        mc_sender_signal(h, h->sender.acked - 1, 0);
    repeated &= !carries && !probe;
    if (peer->acker.owed || (repeated && edge == peer->sender.edge) ||
        ((repeated || mc_acker_has_news(peer)) && !mc_acker_puts_off(peer, false)))
        mc_sender_signal(h, h->sent, 0);
    if (h->acker.owed ||
        (mc_acker_due(h) > h->acker.told && !mc_acker_puts_off(h, h->sender.acked < h->sent)))
        mc_sender_signal(peer, peer->sent, 0);
    if (is_delivered(h) && is_delivered(peer))
        c->fate = MC_TCP_DONE;
}

void mc_splice_segment(mc_half *h, const mc_segment *s) {
    mc_tcp *c = h->conn;
    if ((!c->established || s->flags & MC_SYN) && !mc_handshake_segment(h, s))
        return;
    int64_t start = mc_unwrap(s->seq, h->isn, h->next);
    if (s->flags & MC_RST) {
        take_reset(h, start);
        return;
    }
    int64_t ack = mc_unwrap(s->ack, h->peer->isn, h->peer->sender.acked);
    if (ack > h->peer->sent && s->flags & MC_ACK && mc_handshake_rejoin(h->peer, s->ack))
        ack = 1;
    if (is_acceptable(h, s, start, ack))
        take_segment(h, s, start, ack);
}

void mc_splice_alarm(mc_half *h) {
    if (!h->conn->established)
        return;
    mc_half_check_hold(h, h->queue.count || h->acker.told < h->next || !h->acker.window);
    pump(h);
    mc_sender_transmit(h);
    mc_sender_alarm(h);
    if (h->acker.put_off && h->acker.put_off <= mc_tcp_now(h->conn)) {
        h->acker.expects_more = false;
        mc_sender_signal(h->peer, h->peer->sent, 0);
    }
}

/* True if the endpoints agree on this direction, and the box owes them nothing. */
static bool is_transparent(const mc_half *h) {
    return !h->shut && h->next == mc_half_last(h) && !h->queue.count &&
           h->sender.acked >= MC_MAX(MC_MAX(h->altered_to, h->acker.taken), h->acker.told);
}

bool mc_splice_is_needed(const mc_tcp *c) {
    const mc_half *a = &c->half[0], *b = &c->half[1];
    return c->established && !(is_transparent(a) && is_transparent(b)) &&
           !(is_delivered(a) && is_delivered(b));
}

void mc_splice_end(mc_tcp *c) {
    if (!c->established)
        return;
    bool reset = c->fate == MC_TCP_ABORT || (c->fate == MC_TCP_OPEN && mc_splice_is_needed(c));
    for (int i = 0; i < 2; i++) {
        if (reset)
            send_reset(&c->half[i]);
        /* A VNF with a backlog is cancelled instead: its output could be of any size. */
        if (!c->half[i].pipe.full)
            mc_half_end(&c->half[i]);
    }
}
