/* Follows a connection that the box cannot influence: a watched one, or a recording.
 *
 * Bytes can be missing for good. An ACK alone does not prove that, since captures do show an ACK
 * before its data. So a gap is declared when the receiver acknowledges past a hole that has data
 * or a FIN waiting behind it, when the queue is full, and at the end. */
#include "tcp/tcp.h"

static bool shows(const mc_half *h) { return h->conn->mode == MC_REWRITTEN; }
static bool is_live(const mc_half *h) { return mc_tcp_engine(h->conn)->config.live; }

/* Frames pass a watched connection whatever it makes of them, so a FIN that the receiver ignores
 * must not end the inspection. There, a FIN counts once it is acknowledged. */
static void finish(mc_half *h) {
    if (h->fin == MC_NEVER && h->follow.claimed_fin >= h->next &&
        h->follow.heard == h->follow.claimed_fin + 1)
        h->fin = h->follow.claimed_fin;
    mc_half_finish(h);
}

/* Acknowledged output stays while there is room for it, to show needless retransmissions too. */
static void make_room(mc_half *h, size_t len) {
    if (!shows(h) || (size_t)(h->out.end - h->out.start) + len <= h->out.cap)
        return;
    int64_t acked = mc_editmap_output(&h->map, h->follow.heard);
    mc_ring_drop(&h->out, MC_MIN(h->sent, MC_MAX(acked, h->sent - (int64_t)mc_half_limit(h))));
    mc_editmap_drop(&h->map, h->out.start - 1);
}

/* Tells the VNFs of a gap. The output leaves one of the same length. */
static void open_gap(mc_half *h, int64_t len) {
    mc_tcp_count(h->conn)->gaps++;
    mc_pipe_gap(&h->pipe, len);
}

/* Steps over the gap, once the output before it has been shown. */
static void cross_gap(mc_half *h, int64_t len) {
    mc_editmap_mark(&h->map, h->next + 1, h->out.end + 1);
    h->next += len;
    h->sent = h->out.end + len;
    mc_ring_reset(&h->out, h->sent);
    mc_editmap_mark(&h->map, h->next, h->out.end);
}

/* Feeds what is new in a piece that reaches `next`. `s` is its segment, if that is at hand. True
 * if the segment was shown in doing so. */
static bool feed(mc_half *h, mc_piece piece, const mc_segment *s) {
    int64_t start = piece.offset;
    mc_piece_clip(&piece, h->next, h->fin);
    if (h->ended && !h->shut)
        return false;
    make_room(h, piece.len);
    mc_half_feed(h, &piece);
    h->next += h->shut ? piece.missing : 0;
    if (!piece.missing || h->shut)
        return false;
    open_gap(h, piece.missing);
    if (shows(h) && s)
        mc_show_segment(h, s, start, piece.missing);
    else if (shows(h))
        mc_show_rest(h, piece.missing);
    if (!h->pipe.closed)
        cross_gap(h, piece.missing);
    return true;
}

static void drain(mc_half *h) {
    for (const mc_piece *piece;
         (piece = mc_reorder_first(&h->queue)) && piece->offset <= h->next;) {
        feed(h, *piece, NULL);
        mc_reorder_pop(&h->queue);
    }
    finish(h);
}

/* Where the hole at `next` ends; MC_NEVER if nothing waits behind it. */
static int64_t hole_end(const mc_half *h) {
    const mc_piece *piece = mc_reorder_first(&h->queue);
    return h->ended || mc_tcp_vetoed(h->conn) ? MC_NEVER
                                              : MC_MIN(h->fin, piece ? piece->offset : MC_NEVER);
}

/* Gives up waiting for the bytes from `next` to `end`. */
static void skip_to(mc_half *h, int64_t end) {
    int64_t len = end - h->next;
    open_gap(h, len);
    if (shows(h))
        mc_show_rest(h, 0);
    if (h->pipe.closed)
        return;
    cross_gap(h, len);
    drain(h);
}

/* The receiver took these bytes, so it was the capture that had their checksum wrong. */
static void trust_acknowledged(mc_half *h) {
    const mc_piece *piece;
    while ((piece = mc_reorder_first(&h->follow.doubtful)) && piece->offset <= h->next &&
           piece->offset < h->follow.heard) {
        int64_t end = mc_piece_end(piece);
        feed(h, *piece, NULL);
        if (piece->header.flags & MC_FIN && h->follow.heard == end + 1 && end == h->next)
            h->fin = MC_MIN(h->fin, end);
        mc_reorder_pop(&h->follow.doubtful);
        drain(h);
    }
}

static void hear_ack(mc_half *h, const mc_segment *s) {
    if (!h->synced)
        return;
    int64_t ack = mc_unwrap(s->ack, h->isn, h->next);
    unsigned scale = s->flags & MC_SYN || !h->scales || !h->peer->scales ? 0 : h->peer->scale;
    h->follow.heard = MC_MAX(h->follow.heard, ack);
    h->follow.edge = MC_MAX(h->follow.edge, ack + ((int64_t)s->window << scale));
    finish(h);
    for (;;) {
        trust_acknowledged(h);
        const mc_piece *doubtful = mc_reorder_first(&h->follow.doubtful);
        int64_t end = hole_end(h);
        if (end == MC_NEVER || h->follow.heard <= h->next)
            break;
        skip_to(h, MC_MIN(MC_MIN(end, h->follow.heard), doubtful ? doubtful->offset : MC_NEVER));
    }
    if (shows(h))
        mc_show_rest(h, 0);
}

/* In a capture, a sender whose checksums are never right leaves them to its card, or was
 * anonymised. */
static bool is_doubtful(mc_half *h, const mc_segment *s) {
    mc_check check = mc_packet_check(s->packet);
    h->follow.sums |= check == MC_CHECK_GOOD;
    mc_tcp_count(h->conn)->bad_checksums += check == MC_CHECK_BAD;
    if (is_live(h))
        return check != MC_CHECK_GOOD;
    if (check != MC_CHECK_BAD || !h->follow.sums)
        return false;
    if (s->len && h->synced) {
        mc_piece piece = mc_half_piece(s, mc_unwrap(s->seq, h->isn, h->next));
        mc_reorder_add(&h->follow.doubtful, &piece, mc_half_limit(h));
    }
    return true;
}

/* False if the SYN is not this connection's. Live, anyone can send one, so the old connection stays
 * until the other end accepts the new. */
static bool greet(mc_half *h, const mc_segment *s) {
    mc_tcp *c = h->conn;
    bool untouched = h->next == 1 && !h->queue.count && h->fin == MC_NEVER,
         answer = s->flags & MC_ACK;
    bool same = s->seq == h->isn && !(c->reset_seen && c->established);
    if (is_live(h) && c->established) {
        if (answer && c->new_syn.flags && s->ack == c->new_syn.seq + 1)
            c->fate = MC_TCP_REPLACED;
        else if (!answer && s->seq != h->isn)
            c->new_syn = *s;
        return false;
    }
    if (h->synced && !same && !(untouched && (answer || is_live(h)))) {
        c->fate = MC_TCP_REPLACED;
        return false;
    }
    mc_half_greet(h, s);
    h->peer->follow.edge = MC_MAX(h->peer->follow.edge, 1 + s->window);
    return true;
}

/* The end of what a live receiver will take. A capture is believed as it is. */
static int64_t window_end(const mc_half *h) {
    bool known = is_live(h) && h->greeted && h->peer->greeted;
    return known ? MC_MAX(h->follow.edge, h->next) + 1 : MC_NEVER;
}

static bool take_data(mc_half *h, const mc_segment *s, int64_t start) {
    mc_piece piece = mc_half_piece(s, start);
    mc_piece_clip(&piece, start, window_end(h));
    while (start > h->next && !h->ended && !mc_tcp_vetoed(h->conn)) {
        if (mc_reorder_add(&h->queue, &piece, mc_half_limit(h)))
            return false;
        skip_to(h, MC_MIN(start, hole_end(h)));
    }
    return feed(h, piece, s);
}

void mc_follow_segment(mc_half *h, const mc_segment *s) {
    mc_tcp *c = h->conn;
    if (is_doubtful(h, s)) {
        mc_tcp_count(c)->dropped_damaged += shows(h);
        return;
    }
    if (s->flags & MC_SYN && !greet(h, s))
        return;
    if (!h->synced)
        mc_half_sync(h, s->seq - 1);
    int64_t start = mc_unwrap(s->seq, h->isn, h->next) + !!(s->flags & MC_SYN);
    if (start > window_end(h) || (is_live(h) && !(s->flags & (MC_ACK | MC_SYN | MC_RST))))
        return;
    if (s->flags & MC_ACK)
        hear_ack(h->peer, s);
    if (mc_tcp_vetoed(c))
        return;
    if (shows(h))
        mc_half_observe(h, s);

    bool shown = false;
    if (s->flags & MC_RST) {
        /* Only this direction ends: data may still be on its way in the other. */
        c->reset_seen = true;
        if (start == h->next && c->established && shows(h))
            mc_half_end(h);
    } else {
        c->established |= s->len || !(s->flags & MC_SYN);
        c->reset_seen &= !is_live(h);
        if (s->flags & MC_FIN && h->fin == MC_NEVER && start + s->len >= h->next)
            *(shows(h) ? &h->fin : &h->follow.claimed_fin) = start + s->len;
        shown = s->len && take_data(h, s, start);
        drain(h);
    }
    if (shows(h) && !shown)
        mc_show_segment(h, s, start, 0);
    if (shows(h)) {
        mc_show_rest(h, 0);
        mc_show_rest(h->peer, 0); /* a layer may have let something go there */
    }
    if (h->finished && h->follow.heard >= h->next && h->peer->finished &&
        h->peer->follow.heard >= h->peer->next)
        c->fate = MC_TCP_DONE;
}

void mc_follow_alarm(mc_half *h) {
    mc_half_check_hold(h, h->queue.count);
    mc_show_rest(h, 0);
}

void mc_follow_end(mc_tcp *c) {
    for (int i = 0; i < 2 && c->established; i++) {
        mc_half *h = &c->half[c->flow->client ^ i];
        for (int64_t end; (end = hole_end(h)) != MC_NEVER;)
            skip_to(h, end);
        mc_half_end(h);
        if (shows(h))
            mc_show_rest(h, 0);
    }
    if (mc_tcp_vetoed(c)) {
        mc_show_reset(&c->half[c->flow->client]);
        mc_show_reset(&c->half[!c->flow->client]);
    }
}
