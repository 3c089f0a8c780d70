/* How the box comes to know both ends of a live connection. Until it does, no payload passes. */
#include <string.h>

#include "tcp/tcp.h"

static void begin(mc_half *h, int64_t acked) {
    h->sender.acked = h->acker.told = acked;
    h->acker.received = 1;
}

void mc_handshake_greet(mc_half *h, const mc_segment *s) {
    mc_half_greet(h, s);
    begin(h, 0);
    /* The window of a SYN is never scaled (RFC 7323, 2.2). */
    h->peer->sender.edge = h->peer->acker.edge = 1 + s->window;
    h->peer->acker.window = s->window;
}

/* A SYN goes on without its data, which the sender repeats after the handshake (RFC 7413, 4.2.2),
 * and without Multipath TCP, whose other subflows would carry bytes round the box. */
static void pass_syn(mc_half *h, const mc_segment *s) {
    uint8_t *tcp = mc_transport(s->packet);
    for (mc_segment rest = *s; rest.multipath_at; mc_segment_read(&rest, s->packet))
        memset(tcp + rest.multipath_at, MC_OPTION_NOP, tcp[rest.multipath_at + 1]);
    tcp[13] &= (uint8_t)~MC_FIN;
    mc_tcp_send_bare(h->conn->stage, s->packet);
}

static void take_syn(mc_half *h, const mc_segment *s) {
    mc_tcp *c = h->conn;
    mc_half *peer = h->peer;
    bool answer = s->flags & MC_ACK;
    if (answer && c->new_syn.flags && s->ack == c->new_syn.seq + 1) {
        c->fate = MC_TCP_REPLACED;
        return;
    }
    if (c->established || c->midway) {
        /* Anyone can send a SYN. The old connection stays until the other end accepts the new. */
        if (!answer && s->seq != h->isn)
            c->new_syn = *s;
    } else if (!answer || !peer->synced || s->ack == peer->isn + 1) {
        bool answered = h->synced && h->isn == s->seq && h->sender.acked;
        mc_handshake_greet(h, s);
        begin(h, answered); /* a late copy of a SYN does not undo its answer */
        mc_half_observe(h, s);
        s->packet->mark = MC_MAX(s->packet->mark, MC_MARK_FREE);
        if (answer && !peer->synced) {
            c->midway = true;
            mc_half_sync(peer, s->ack - 1);
        }
        if (answer)
            begin(peer, 1);
    }
    pass_syn(h, s);
}

/* Nothing is shifted yet, so a reset is the endpoint's to judge. */
static void take_reset(mc_half *h, const mc_segment *s) {
    if ((h->synced && s->seq == h->isn + 1) ||
        (h->peer->synced && s->flags & MC_ACK && s->ack == h->peer->isn + 1))
        h->conn->fate = MC_TCP_RESET;
    mc_tcp_send_bare(h->conn->stage, s->packet);
}

bool mc_handshake_rejoin(mc_half *h, uint32_t ack) {
    if (!h->conn->midway || h->next != 1 || h->out.end != 1)
        return false;
    mc_reorder_free(&h->queue);
    mc_ranges_free(&h->acker.queued);
    mc_half_sync(h, ack - 1);
    h->fin = MC_NEVER;
    begin(h, 1);
    return true;
}

/* Joined midway, a direction starts where its receiver is, not where its sender is: the bytes in
 * between may yet have to be retransmitted, and then the VNFs must see them. */
bool mc_handshake_segment(mc_half *h, const mc_segment *s) {
    mc_tcp *c = h->conn;
    mc_half *peer = h->peer;
    if (s->flags & MC_SYN) {
        take_syn(h, s);
        return false;
    }
    if (s->flags & MC_RST) {
        take_reset(h, s);
        return false;
    }
    if (!(s->flags & MC_ACK))
        return true;
    c->midway |= !peer->synced;
    /* In a pool it may have begun on another box, which has shifted its numbers. */
    if (c->midway && mc_tcp_engine(c)->box.room) {
        mc_tcp_count(c)->flows_lost++;
        c->fate = MC_TCP_ABORT;
        mc_closed_answer(c->stage, s);
        return false;
    }
    if (c->midway) {
        mc_handshake_rejoin(peer, s->ack);
        peer->sender.edge = 1 + s->window;
        mc_half_observe(h, s);
    }
    c->established = h->synced && peer->header.len && s->ack == peer->isn + 1;
    if (c->established) {
        if (c->midway || !h->scales || !peer->scales)
            h->scale = peer->scale = 0;
        return true;
    }
    /* As a keep-alive, the segment draws an ACK from the other end. */
    uint8_t *tcp = mc_transport(s->packet);
    if (s->len || s->flags & MC_FIN)
        mc_put32(tcp + 4, s->seq - 1);
    tcp[13] &= (uint8_t)~(MC_FIN | MC_PSH | MC_URG);
    mc_tcp_send_bare(c->stage, s->packet);
    return false;
}
