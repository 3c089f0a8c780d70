/* An ICMP error quotes the segment that caused it. Its sender believes the error only if the quoted
 * sequence number is one it has in flight (RFC 5927, 4.1). */
#include <string.h>

#include "tcp/tcp.h"

/* The next hop's MTU if this error reports one, else 0. */
static uint32_t reported_mtu(const mc_packet *p) {
    const uint8_t *icmp = mc_transport(p);
    if (p->at.version == 4)
        return icmp[0] == 3 && icmp[1] == 4 ? MC_MAX(mc_get16(icmp + 6), 576) : 0;
    return icmp[0] == 2 ? MC_MAX(mc_get32(icmp + 4), 1280) : 0;
}

static bool map_live(mc_half *h, const mc_packet *p, int64_t *offset) {
    if (*offset < h->sender.acked || *offset >= h->sent)
        return false;
    uint32_t mtu = reported_mtu(p);
    if (mtu && mtu < (h->path_mtu ? h->path_mtu : 0xffffu)) {
        h->path_mtu = (uint16_t)mtu;
        mc_sender_resend(h, (mc_range){*offset, h->sent}, 0xffff);
    }
    *offset = MC_MAX(mc_editmap_input(&h->map, *offset), h->acker.told);
    return true;
}

/* The quoted payload shows the output too, or zeros where that is no longer kept. */
static void map_recorded(const mc_half *h, const mc_packet *quoted, int64_t *offset) {
    if (*offset < 1)
        return;
    *offset = mc_editmap_output(&h->map, *offset);
    if (quoted->at.transport + 20 > quoted->at.end)
        return;
    uint32_t header = MC_MAX((mc_transport(quoted)[12] >> 4) * 4u, 20);
    int64_t len = (int64_t)quoted->at.end - quoted->at.transport - header;
    if (len <= 0)
        return;
    uint8_t *payload = memset(mc_transport(quoted) + header, 0, (size_t)len);
    if (*offset >= h->out.start && *offset < h->out.end)
        mc_ring_copy(&h->out, *offset, (size_t)MC_MIN(len, h->out.end - *offset), payload);
}

bool mc_tcp_icmp(mc_tcp *c, mc_packet *p) {
    mc_half *h = &c->half[!p->end];
    mc_packet quoted;
    if (c->mode == MC_WATCHED || !c->established || !h->synced || !mc_packet_quoted(p, &quoted) ||
        mc_packet_check(p) == MC_CHECK_BAD)
        return true;
    uint8_t *seq = mc_transport(&quoted) + 4;
    int64_t offset = mc_unwrap(mc_get32(seq), h->isn, c->mode == MC_SPLICED ? h->sent : h->next);
    if (c->mode == MC_REWRITTEN) {
        map_recorded(h, &quoted, &offset);
    } else if (!map_live(h, p, &offset)) {
        mc_tcp_count(c)->dropped_unacceptable++;
        return false;
    }
    mc_put32(seq, h->isn + (uint32_t)offset);
    mc_packet_seal(p, false);
    return true;
}
