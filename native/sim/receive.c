/* What the model makes of a segment, after checking that the box was right to send it. */
#include <inttypes.h>

#include "sim/sim.h"

static int64_t expected_len(const mc_host_model *h) {
    return (int64_t)(h->given->expects.len * h->world->given->repeat);
}

static const mc_host_model *peer_of(const mc_host_model *h) { return &h->world->hosts[!h->side]; }

static void check_bytes(const mc_host_model *h, const mc_segment *s, int64_t start) {
    const mc_slice *expects = &h->given->expects;
    const uint8_t *data = mc_payload(s->packet);
    if (s->len && (start < 1 || start - 1 + s->len > expected_len(h))) {
        mc_sim_fail(h, "got bytes at offset %" PRId64 ", outside the %" PRId64 " it expects",
                    start - 1, expected_len(h));
        return;
    }
    for (int64_t done = 0, part; done < s->len; done += part) {
        int64_t at = (start - 1 + done) % (int64_t)expects->len;
        part = MC_MIN(s->len - done, (int64_t)expects->len - at);
        if (!memcmp(data + done, expects->data + at, (size_t)part))
            continue;
        while (data[done] == expects->data[at])
            done++, at++;
        mc_sim_fail(h, "got a wrong byte at offset %" PRId64, start - 1 + done);
        return;
    }
    if (s->flags & MC_FIN && start - 1 + s->len != expected_len(h))
        mc_sim_fail(h, "got a FIN after %" PRId64 " of %" PRId64 " bytes", start - 1 + s->len,
                    expected_len(h));
}

static void check(const mc_host_model *h, const mc_segment *s, int64_t start, int64_t ack) {
    const mc_world *w = h->world;
    check_bytes(h, s, start);
    uint32_t options = s->packet->at.payload - s->packet->at.transport - 20;
    /* A box that has missed the handshake can only infer the window scale. */
    if (!w->joins_midway && s->len > 1 && start + s->len > h->edge)
        mc_sim_fail(h, "got data %" PRId64 " bytes beyond its window", start + s->len - h->edge);
    if (s->len && s->len + options > h->mss)
        mc_sim_fail(h, "got %u bytes with options, and its MSS is %u", s->len + options, h->mss);
    if (ack > h->highest)
        mc_sim_fail(h, "got an ACK for bytes that it has not sent");
    if (h->closed && ack > 1 + h->written && peer_of(h)->received <= peer_of(h)->peer_fin)
        mc_sim_fail(h, "got an ACK for its FIN before the other end had that");
    for (unsigned i = 0; i < s->sack_count; i++) {
        int64_t left = mc_unwrap(mc_segment_sack(s, i, 0), h->isn, ack);
        int64_t right = mc_unwrap(mc_segment_sack(s, i, 1), h->isn, ack);
        if (!h->sacks || left < 1 || left >= right || right > h->highest)
            mc_sim_fail(h, "got a SACK block that cannot be");
    }
    uint32_t clock = h->clock + (uint32_t)((w->now - w->start) / MC_MILLISECOND);
    if (h->stamps != !!s->timestamp_at)
        mc_sim_fail(h, "got a segment %s a timestamp", h->stamps ? "without" : "with");
    else if (h->stamps && s->tsecr - h->clock > clock - h->clock)
        mc_sim_fail(h, "got the echo of a timestamp that it never sent");
}

static void meet(mc_host_model *h, const mc_segment *s) {
    h->peer_isn = s->seq;
    h->peer_mss = s->mss;
    h->scales &= !!s->scale_at;
    h->peer_scale = h->scales ? s->scale : 0;
    h->sacks &= s->sack_permitted;
    h->stamps &= !!s->timestamp_at;
    h->ecn &= !!(s->flags & MC_ECE);
    h->recent = s->tsval;
    h->received = 1;
    h->peer_edge = 1 + s->window;
}

static void become_open(mc_host_model *h) {
    h->state = MC_OPEN;
    h->una = h->next = 1;
    h->backoff = 0;
    h->retransmit_at = MC_NEVER;
    h->probe_at = h->world->now + 5 * MC_SECOND;
}

static void take_syn(mc_host_model *h, const mc_segment *s) {
    if (h->state == MC_LISTENING) {
        meet(h, s);
        h->state = MC_SYN_RECEIVED;
        h->retransmit_at = h->world->now + MC_SECOND;
    }
    if (h->state == MC_SYN_RECEIVED) {
        mc_model_emit(h, 0, 0, MC_SYN);
        return;
    }
    if (h->state == MC_SYN_SENT) {
        meet(h, s);
        become_open(h);
    }
    mc_model_ack(h);
    mc_model_transmit(h);
}

static void take_reset(mc_host_model *h, int64_t start) {
    if (!h->world->result->aborted && !h->world->given->closes)
        mc_sim_fail(h, "got a reset");
    if (start == h->received)
        h->state = MC_RESET;
    else if (start > h->received && start <= h->edge)
        mc_model_ack(h); /* a challenge (RFC 5961, 3.2) */
}

static void take_ack(mc_host_model *h, const mc_segment *s, int64_t ack) {
    if (ack < h->una)
        return;
    int64_t edge = ack + ((int64_t)s->window << h->peer_scale);
    for (unsigned i = 0; i < s->sack_count; i++)
        mc_ranges_add(&h->sacked, (mc_range){mc_unwrap(mc_segment_sack(s, i, 0), h->isn, ack),
                                             mc_unwrap(mc_segment_sack(s, i, 1), h->isn, ack)});
    mc_ranges_drop(&h->sacked, ack);
    bool advanced = ack > h->una, repairing = ack < h->recover;
    h->duplicates =
        advanced ? 0 : h->duplicates + (!s->len && ack < h->highest && edge <= h->peer_edge);
    h->peer_edge = advanced ? edge : MC_MAX(edge, h->peer_edge);
    h->reduced |= h->ecn && s->flags & MC_ECE;
    if (advanced) {
        h->cwnd = MC_MIN(h->cwnd + MC_MIN(ack - h->una, h->mss), 64 * h->mss);
        h->una = ack;
        h->backoff = 0;
        h->retransmit_at = MC_NEVER;
    }
    if (!repairing && h->duplicates == 3) {
        h->recover = h->highest;
        h->cwnd = MC_MAX(h->cwnd / 2, 2 * h->mss);
        mc_model_resend(h);
    } else if (repairing && advanced) {
        mc_model_resend(h);
    }
}

static void take_data(mc_host_model *h, const mc_segment *s, int64_t start) {
    int64_t end = start + s->len, before = h->received, now = h->world->now;
    bool fin = s->flags & MC_FIN && end <= MC_MAX(h->edge, h->received),
         holes = mc_ranges_count(&h->queued);
    if (s->len && start < h->received)
        h->duplicate = (mc_range){start, MC_MIN(end, h->received)};
    if (fin)
        h->peer_fin = end;
    if (h->reneges && !mc_sim_pick(h->world, 20))
        mc_ranges_free(&h->queued);
    mc_range fresh = {MC_MAX(start, h->received), MC_MIN(end, h->edge)};
    if (fresh.start == h->received)
        h->received = MC_MAX(h->received, fresh.end);
    else if (fresh.start < fresh.end)
        h->latest = mc_ranges_add(&h->queued, fresh);
    h->received = mc_ranges_hole(&h->queued, (mc_range){h->received, MC_NEVER}).start;
    mc_ranges_drop(&h->queued, h->received);
    if (h->received == h->peer_fin) {
        h->received++;
        h->write_at = h->waits_for_fin ? now : h->write_at;
    }
    if (h->read_at == MC_NEVER)
        h->read_at = now;
    bool plain = start == before && h->received == end && !holes;
    h->ack_at = plain && h->delays_acks && ++h->unacked < 2 ? now + 40 * MC_MILLISECOND : now;
}

static void take_congestion(mc_host_model *h, const mc_segment *s) {
    const mc_packet *p = s->packet;
    h->echoes_congestion &= !(s->flags & MC_CWR);
    h->echoes_congestion |= (mc_network(p)[1] >> (p->at.version == 4 ? 0 : 4) & 3) == 3;
}

static void take_too_big(mc_host_model *h, const mc_packet *p) {
    mc_packet quoted;
    if (!mc_packet_quoted(p, &quoted) || h->state != MC_OPEN)
        return;
    int64_t offset = mc_unwrap(mc_get32(mc_transport(&quoted) + 4), h->isn, h->una);
    uint32_t mss = mc_get16(mc_transport(p) + 6) - (p->at.version == 4 ? 40u : 60u);
    if (offset > h->highest)
        mc_sim_fail(h, "got an ICMP error that quotes bytes it has not sent");
    if (offset >= h->una && mss < h->peer_mss) {
        h->peer_mss = mss;
        h->next = h->una;
        mc_model_transmit(h);
    }
}

void mc_model_receive(mc_host_model *h, mc_packet *p) {
    mc_segment s;
    if (!mc_is_whole(p) || mc_packet_check(p) != MC_CHECK_GOOD)
        return;
    if (p->at.protocol != MC_TCP) {
        take_too_big(h, p);
        return;
    }
    mc_segment_read(&s, p);
    int64_t start = mc_unwrap(s.seq, h->peer_isn, h->received),
            ack = mc_unwrap(s.ack, h->isn, h->una);
    if (h->state == MC_RESET) {
        if (!(s.flags & MC_RST))
            mc_model_emit(h, ack, 0, MC_RST);
        return;
    }
    if (s.flags & MC_SYN)
        take_syn(h, &s);
    else if (s.flags & MC_RST && h->state >= MC_SYN_RECEIVED)
        take_reset(h, start);
    if (s.flags & (MC_SYN | MC_RST) || h->state < MC_SYN_RECEIVED)
        return;
    check(h, &s, start, ack);
    if (h->state == MC_SYN_RECEIVED)
        become_open(h);
    bool carries = s.len || s.flags & MC_FIN,
         stale = h->stamps && (int32_t)(s.tsval - h->recent) < 0;
    if (stale || (!carries && start < h->received)) {
        /* Without data it is answered at a limited rate, or two ends could go on for ever. */
        if (carries || h->world->now >= h->answer_from) {
            h->answer_from = carries ? h->answer_from : h->world->now + 500 * MC_MILLISECOND;
            mc_model_ack(h);
        }
        return;
    }
    if (start <= h->received)
        h->recent = s.tsval;
    take_congestion(h, &s);
    take_ack(h, &s, ack);
    if (carries)
        take_data(h, &s, start);
    mc_model_transmit(h);
}
