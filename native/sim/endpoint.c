/* The model's application, its timers, and what it sends. */
#include "sim/sim.h"

#define RTO (200 * MC_MILLISECOND)
#define RTO_MAX (6 * MC_SECOND)
#define KEEP_ALIVE (9 * MC_SECOND)

static int64_t last(const mc_host_model *h) { return 1 + h->written + h->closed; }

static int64_t timeout(const mc_host_model *h) {
    const mc_link_model *links = h->world->links;
    int64_t round_trip = 2 * (links[0].delay + links[1].delay);
    return MC_MIN((RTO + 2 * round_trip) << MC_MIN(h->backoff, 8), RTO_MAX);
}

static size_t write_syn_options(const mc_host_model *h, uint8_t *at) {
    memcpy(at, (uint8_t[]){MC_OPTION_MSS, 4, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1}, 12);
    mc_put16(at + 2, h->mss);
    if (h->scales)
        memcpy(at + 4, (uint8_t[]){MC_OPTION_SCALE, 3, h->scale}, 3);
    if (h->sacks)
        memcpy(at + 8, (uint8_t[]){MC_OPTION_SACK_PERMITTED, 2}, 2);
    return 12;
}

static size_t write_sack(mc_host_model *h, uint8_t *at) {
    mc_range blocks[3];
    size_t count = 0, queued = mc_ranges_count(&h->queued);
    if (h->duplicate.end)
        blocks[count++] = h->duplicate;
    if (queued && h->latest.start > h->received)
        blocks[count++] = h->latest;
    while (count < 3 && queued--)
        if (mc_ranges_at(&h->queued, queued).start != h->latest.start)
            blocks[count++] = mc_ranges_at(&h->queued, queued);
    h->duplicate = (mc_range){0};
    memcpy(at, (uint8_t[]){1, 1, MC_OPTION_SACK, (uint8_t)(2 + 8 * count)}, 4);
    for (size_t i = 0; i < 2 * count; i++)
        mc_put32(at + 4 + 4 * i,
                 h->peer_isn + (uint32_t)(i % 2 ? blocks[i / 2].end : blocks[i / 2].start));
    return count ? 4 + 8 * count : 0;
}

static uint16_t offer_window(mc_host_model *h, bool syn) {
    unsigned shift = syn || !h->scales ? 0 : h->scale;
    int64_t received = MC_MAX(h->received, 1), room = h->read + 1 + h->buffer - received;
    int64_t promised = (h->edge - received + (1 << shift) - 1) >> shift;
    int64_t window = MC_MIN(MC_MAX(MC_MAX(room, 0) >> shift, promised), 0xffff);
    h->edge = MC_MAX(h->edge, received + (window << shift));
    return (uint16_t)window;
}

/* Where the box edits, bytes that are already acknowledged are sent as rubbish: nothing may come of
 * them. */
static void write_payload(const mc_host_model *h, int64_t offset, int64_t len, uint8_t *to) {
    const mc_slice *sends = &h->given->sends;
    for (int64_t done = 0, part; done < len; done += part) {
        int64_t at = (offset + done - 1) % (int64_t)sends->len;
        part = MC_MIN(len - done, (int64_t)sends->len - at);
        memcpy(to + done, sends->data + at, (size_t)part);
    }
    if (h->world->given->edits && offset < h->una)
        memset(to, '?', (size_t)MC_MIN(len, h->una - offset));
}

void mc_model_emit(mc_host_model *h, int64_t offset, int64_t len, uint8_t flags) {
    mc_world *w = h->world;
    uint8_t data[10000];
    mc_packet p = mc_sim_frame(w, h->side, MC_TCP, data);
    uint8_t *tcp = memset(mc_transport(&p), 0, 20), *at = tcp + 20;
    bool syn = flags & MC_SYN, fresh = len && offset >= h->highest;
    if (h->state != MC_SYN_SENT)
        flags |= MC_ACK;
    if (h->ecn && syn)
        flags |= h->state == MC_SYN_SENT ? MC_ECE | MC_CWR : MC_ECE;
    flags |= (h->echoes_congestion ? MC_ECE : 0) | (fresh && h->reduced ? MC_CWR : 0);
    h->reduced &= !fresh;
    if (h->ecn && fresh)
        mc_network(&p)[1] |= p.at.version == 4 ? 2 : 0x20;
    if (syn)
        at += write_syn_options(h, at);
    if (h->stamps) {
        memcpy(at, (uint8_t[]){1, 1, MC_OPTION_TIMESTAMP, 10}, 4);
        mc_put32(at + 4, h->clock + (uint32_t)((w->now - w->start) / MC_MILLISECOND));
        mc_put32(at + 8, h->recent);
        at += 12;
    }
    if (h->sacks && !syn && !len)
        at += write_sack(h, at);
    mc_put16(tcp, h->given->port);
    mc_put16(tcp + 2, w->given->ends[!h->side].port);
    mc_put32(tcp + 4, h->isn + (uint32_t)offset);
    mc_put32(tcp + 8, flags & MC_ACK ? h->peer_isn + (uint32_t)h->received : 0);
    tcp[12] = (uint8_t)((at - tcp) << 2);
    tcp[13] = flags;
    mc_put16(tcp + 14, offer_window(h, syn));
    write_payload(h, offset + syn, len, at);
    h->highest = MC_MAX(h->highest, offset + len + !!(flags & (MC_SYN | MC_FIN)));
    h->unacked = 0;
    h->ack_at = MC_NEVER;
    mc_sim_send(w, &p, (size_t)(at + len - data));
}

void mc_model_ack(mc_host_model *h) {
    mc_model_emit(h, MC_MIN(h->highest, MC_MAX(h->peer_edge, h->una)), 0, 0);
}

/* One segment from `offset` on, before `end`. Returns where it ends. */
static int64_t send_from(mc_host_model *h, int64_t offset, int64_t end) {
    int64_t len = MC_MIN(h->mss, h->peer_mss) - (h->stamps ? 12 : 0);
    if (h->cuts) {
        int64_t cut = 1 + mc_sim_pick(h->world, h->cuts);
        len = MC_MIN(len, cut);
    }
    len = MC_MIN(len, MC_MIN(end, 1 + h->written) - offset);
    bool fin = h->closed && offset + len == 1 + h->written && end == last(h);
    mc_model_emit(h, offset, len,
                  (fin ? MC_FIN : 0) | (offset + len == 1 + h->written ? MC_PSH : 0));
    return offset + len + fin;
}

static int64_t window_end(const mc_host_model *h) {
    return h->peer_edge >= 1 + h->written ? last(h) : h->peer_edge;
}

void mc_model_transmit(mc_host_model *h) {
    if (h->state != MC_OPEN || h->world->box_absent)
        return;
    h->next = MC_MAX(h->next, h->una);
    for (int64_t end = MC_MIN(window_end(h), h->una + h->cwnd); h->next < end;)
        h->next = send_from(h, h->next, end);
    if (h->una == last(h))
        h->retransmit_at = MC_NEVER;
    else if (h->retransmit_at == MC_NEVER)
        h->retransmit_at = h->world->now + timeout(h);
}

/* The first hole again, cut anew, and now and then from before it. */
void mc_model_resend(mc_host_model *h) {
    mc_range hole =
        mc_ranges_hole(&h->sacked, (mc_range){h->una, MC_MIN(h->highest, window_end(h))});
    if (hole.start >= hole.end)
        return;
    int64_t early =
        h->cuts && mc_sim_pick(h->world, 2) ? mc_sim_pick(h->world, MC_MIN(hole.start, 20)) : 0;
    for (int64_t at = hole.start - early; at <= hole.start;)
        at = send_from(h, at, hole.end);
}

static void send_syn(mc_host_model *h) {
    int64_t len =
        h->syn_data && h->state == MC_SYN_SENT && !h->backoff ? MC_MIN(h->written, 40) : 0;
    mc_model_emit(h, 0, len, MC_SYN);
    h->retransmit_at = h->world->now + timeout(h);
}

static void time_out(mc_host_model *h) {
    h->backoff++;
    h->retransmit_at = h->world->now + timeout(h);
    if (h->state != MC_OPEN) {
        send_syn(h);
    } else if (window_end(h) > h->una) {
        mc_ranges_free(&h->sacked);
        mc_model_resend(h);
        h->cwnd = h->mss;
        h->next = h->una;
        mc_model_transmit(h);
    } else if (h->probes_with_data && h->una <= h->written) {
        mc_model_emit(h, h->una, 1, 0);
    } else {
        mc_model_emit(h, h->una - 1, 0, 0);
    }
}

static void write_some(mc_host_model *h) {
    bool may = !h->waits_for_fin || h->received > h->peer_fin;
    if (may) {
        h->closed = h->written == h->total;
        h->written = MC_MIN(h->total, h->written + h->write_size);
        h->closed |= h->written == h->total && mc_sim_pick(h->world, 2);
    }
    h->write_at =
        h->closed || !may ? MC_NEVER : h->world->now + mc_sim_pick(h->world, h->write_pause);
    mc_model_transmit(h);
}

static void read_some(mc_host_model *h) {
    int64_t has = MC_MIN(h->received, h->peer_fin) - 1, now = h->world->now;
    h->read = MC_MIN(MC_MIN(has, h->stall_at), h->read + h->read_size);
    h->read_at = h->read < has ? now + mc_sim_pick(h->world, h->read_pause) : MC_NEVER;
    if (h->read == h->stall_at) {
        h->read_at = now + h->stall_for;
        h->stall_at = MC_NEVER;
    }
    int64_t offered = h->edge - h->received, room = h->read + 1 + h->buffer - h->received;
    if (h->received <= h->peer_fin &&
        offered < MC_MIN(room / 2, 0xffff / 2) + (room > offered && !offered))
        mc_model_ack(h);
}

void mc_model_start(mc_host_model *h) {
    h->peer_fin = h->retransmit_at = h->ack_at = h->read_at = h->probe_at = MC_NEVER;
    h->write_at = h->world->now;
    h->cwnd = 10 * h->mss;
    if (h->side == MC_INSIDE) {
        h->state = MC_SYN_SENT;
        write_some(h);
        send_syn(h);
    }
}

int64_t mc_model_deadline(const mc_host_model *h) {
    if (h->state == MC_RESET || mc_model_is_done(h))
        return h->state == MC_RESET ? MC_NEVER : h->ack_at;
    int64_t open =
        h->state == MC_OPEN && !h->world->box_absent ? MC_MIN(h->probe_at, h->abort_at) : MC_NEVER;
    return MC_MIN(MC_MIN(MC_MIN(h->retransmit_at, h->ack_at), MC_MIN(h->write_at, h->read_at)),
                  open);
}

void mc_model_wake(mc_host_model *h) {
    int64_t now = h->world->now;
    if (h->ack_at <= now) {
        mc_model_ack(h);
    } else if (h->write_at <= now) {
        write_some(h);
    } else if (h->read_at <= now) {
        read_some(h);
    } else if (h->retransmit_at <= now) {
        time_out(h);
    } else if (h->abort_at <= now) {
        mc_model_emit(h, h->highest, 0, MC_RST);
        h->state = MC_RESET;
        h->world->result->aborted = true;
    } else {
        /* Keep-alives are how an end learns of a reset that was lost. */
        bool with_byte = h->probes_with_data && h->una > 1 && h->una <= h->written + 1;
        if (h->una == h->highest && h->una == last(h))
            mc_model_emit(h, h->una - 1, with_byte, 0);
        h->probe_at = now + KEEP_ALIVE;
    }
}

bool mc_model_is_done(const mc_host_model *h) {
    return h->state == MC_RESET || (h->closed && h->una == last(h) && h->received > h->peer_fin);
}
