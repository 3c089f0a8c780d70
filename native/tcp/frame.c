/* Builds segments. Their payload is always the kept output, whatever the packet at hand holds,
 * so nothing reaches the receiver that the VNFs have not seen. */
#include <linux/virtio_net.h>
#include <string.h>

#include "tcp/tcp.h"

#define SMALLEST_MSS 48

void mc_fields_stamp(mc_fields *f, const mc_half *h) {
    f->options_len = 0;
    if (!h->timestamps)
        return;
    memcpy(f->options, (uint8_t[]){MC_OPTION_NOP, MC_OPTION_NOP, MC_OPTION_TIMESTAMP, 10}, 4);
    mc_put32(f->options + 4, h->tsval);
    mc_put32(f->options + 8, h->tsecr);
    f->options_len = 12;
}

static uint32_t ip_header_len(const mc_half *h) {
    return h->model.at.transport - h->model.at.network;
}

uint32_t mc_half_room(const mc_half *h, size_t options_len) {
    /* The kernel wants a frame that it segments to stay under 64 KiB, link header included. */
    int64_t room = 0xffff - (int64_t)(h->model.at.transport + 20 + options_len);
    return (uint32_t)MC_MAX(room, 1);
}

uint32_t mc_half_mss(const mc_half *h, size_t options_len) {
    int64_t fixed = h->model.at.version == 4 ? 20 : 40;
    /* The MSS options leave IP and TCP options out of account (RFC 6691). Without one, the default
     * holds (RFC 9293, 3.7.1), or the size that the sender is known to use. */
    int64_t extra = (int64_t)(ip_header_len(h) + options_len) - fixed;
    int64_t mss = h->peer->mss ? h->peer->mss - extra
                               : MC_MAX((fixed == 20 ? 536 : 1220) - extra, (int64_t)h->largest);
    if (h->mss)
        mss = MC_MIN(mss, MC_MAX(h->mss - extra, (int64_t)h->largest));
    if (h->path_mtu)
        mss = MC_MIN(mss, h->path_mtu - fixed - 20 - extra);
    return (uint32_t)MC_MIN(MC_MAX(mss, SMALLEST_MSS), mc_half_room(h, options_len));
}

/* The packet at hand if it has the right shape, which keeps its padding and its capture record. */
static mc_packet *blank(mc_half *h, const mc_fields *f) {
    mc_tcp *c = h->conn;
    mc_packet *p = c->spare;
    uint32_t payload = h->model.at.transport + 20 + f->options_len;
    if (p && p->end == h->model.end && p->at.payload == payload && mc_payload_len(p) == f->len &&
        p->at.cut == f->missing && !p->at.overlong && p->at.transport == h->model.at.transport) {
        c->spare = NULL;
        return p;
    }
    if (!h->header.len || !(p = mc_engine_make(mc_tcp_engine(c), &h->model, payload + f->len)))
        return NULL;
    memcpy(p->frame.data, h->header.data, h->header.len);
    memset(p->frame.data + h->header.len, 0, f->options_len);
    p->frame.time = c->time;
    p->frame.missing = p->at.cut = f->missing;
    p->at.payload = payload;
    p->at.end = payload + f->len;
    return p;
}

static void set_ecn(mc_half *h, mc_packet *p, const mc_fields *f) {
    uint8_t *bits = mc_network(p) + 1;
    unsigned shift = p->at.version == 4 ? 0 : 4, ecn = *bits >> shift & 3;
    if (h->conn->mode != MC_SPLICED)
        return;
    if (!f->fresh)
        ecn = 0;
    else if (h->marked)
        ecn = 3;
    else if (ecn == 3)
        ecn = 2;
    h->marked &= !f->fresh;
    *bits = (uint8_t)((*bits & ~(3u << shift)) | ecn << shift);
}

static uint32_t urgent_pointer(const mc_half *h, const mc_fields *f) {
    if (!h->urgent || h->urgent > h->next || f->flags & MC_RST)
        return 0;
    int64_t ahead = mc_editmap_output(&h->map, h->urgent) - f->offset;
    return ahead > 0 && ahead <= 0xffff ? (uint32_t)ahead : 0;
}

static void write_header(const mc_half *h, uint8_t *tcp, const mc_fields *f) {
    uint8_t fixed[12], urgent[2], *sum = tcp + 16;
    mc_put16(urgent, urgent_pointer(h, f));
    mc_put32(fixed, h->isn + (uint32_t)f->offset);
    mc_put32(fixed + 4, f->ack);
    fixed[8] = (uint8_t)((20 + f->options_len) / 4 << 4 | (tcp[12] & 15));
    fixed[9] = (uint8_t)((f->flags & ~MC_URG) | (mc_get16(urgent) ? MC_URG : 0));
    mc_put16(fixed + 10, f->window);
    mc_sum_replace(sum, tcp + 4, fixed, sizeof fixed);
    mc_sum_replace(sum, tcp + 18, urgent, sizeof urgent);
    mc_sum_replace(sum, tcp + 20, f->options, f->options_len);
}

void mc_half_emit(mc_half *h, const mc_fields *f) {
    mc_packet *at_hand = h->conn->spare, *p = blank(h, f);
    if (!p)
        return;
    int64_t offset = f->offset + !!(f->flags & MC_SYN);
    bool same =
        p == at_hand && (!f->len || (h->verbatim == mc_payload(p) && h->verbatim_at == offset));
    write_header(h, mc_transport(p), f);
    if (same && p->frame.sum == MC_SUM_VERIFIED && h->conn->mode == MC_REWRITTEN) {
        mc_stage_send(h->conn->stage, p);
        return;
    }
    if (!same)
        mc_ring_copy(&h->out, offset, f->len, mc_payload(p));
    set_ecn(h, p, f);
    /* An earlier stage's mark comes with the segments that this one has had from it. */
    if (h->conn->mode == MC_SPLICED)
        p->mark = (uint8_t)MC_MAX(mc_splice_is_needed(h->conn) ? MC_MARK_DEPENDS : MC_MARK_FREE,
                                  MC_MAX(h->model.mark, h->peer->model.mark));

    bool offload = mc_half_offloads(h);
    uint32_t mss = offload ? mc_half_mss(h, f->options_len) : UINT32_MAX;
    p->frame.segment_size = (uint16_t)(f->len > mss ? mss : 0);
    p->frame.segment_kind =
        p->at.version == 4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    if (f->flags & MC_CWR)
        p->frame.segment_kind |= VIRTIO_NET_HDR_GSO_ECN;
    mc_packet_seal(p, offload);
    mc_stage_send(h->conn->stage, p);
}

void mc_tcp_send_bare(mc_stage *stage, mc_packet *p) {
    if (mc_payload_len(p) || p->at.cut) {
        p->frame.len = p->at.end = p->at.payload;
        p->frame.missing = p->at.cut = 0;
        p->frame.segment_size = 0;
        p->frame.record = NULL;
    }
    mc_packet_seal(p, stage->engine->config.offload);
    mc_stage_send(stage, p);
}
