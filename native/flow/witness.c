#include "flow/witness.h"

#include "wire/checksum.h"

void mc_witness_note(mc_witness *w, const mc_packet *p) {
    uint8_t flags = mc_tcp_flags(p);
    uint32_t seq =
        mc_get32(mc_transport(p) + 4) + mc_payload_len(p) + !!(flags & (MC_SYN | MC_FIN));
    /* A retransmission or a probe lies behind. */
    if (!w->link_len || flags & MC_SYN || (int32_t)(seq - w->seq) > 0)
        w->seq = seq;
    w->end = p->end;
    if (p->at.network <= MC_WITNESS_LINK)
        memcpy(w->link, p->frame.data, w->link_len = (uint8_t)p->at.network);
}

mc_witness mc_witness_of_sender(const mc_packet *p, uint8_t end) {
    mc_witness back = {.end = !end};
    if ((mc_tcp_flags(p) & (MC_ACK | MC_RST)) != MC_ACK || p->at.network > MC_WITNESS_LINK)
        return back;
    memcpy(back.link, p->frame.data, back.link_len = (uint8_t)p->at.network);
    memcpy(back.link, p->frame.data + 6, 6);
    memcpy(back.link + 6, p->frame.data, 6);
    back.seq = mc_get32(mc_transport(p) + 8);
    return back;
}

bool mc_witness_reset(const mc_witness *w, const mc_key *key, mc_packet *p,
                      uint8_t data[MC_RESET_ROOM]) {
    if (w->link_len < 14 || w->link_len > MC_WITNESS_LINK)
        return false;
    bool ipv4 = key->version == 4, from = w->end;
    size_t len = ipv4 ? 4 : 16;
    uint8_t *ip = data + w->link_len, *addresses = ip + (ipv4 ? 12 : 8), *tcp = addresses + 2 * len;
    memset(data, 0, MC_RESET_ROOM);
    memcpy(data, w->link, w->link_len);
    ip[0] = ipv4 ? 0x45 : 0x60;
    ip[ipv4 ? 9 : 6] = MC_TCP;
    ip[ipv4 ? 8 : 7] = 64;
    memcpy(addresses, key->address[from], len);
    memcpy(addresses + len, key->address[!from], len);
    mc_put16(tcp, key->port[from]);
    mc_put16(tcp + 2, key->port[!from]);
    mc_put32(tcp + 4, w->seq);
    tcp[12] = 5 << 4;
    tcp[13] = MC_RST;
    *p = (mc_packet){
        .frame = {.data = data, .len = (uint32_t)(tcp + 20 - data), .link = MC_LINK_ETHERNET}};
    mc_packet_parse(p);
    if (mc_is_whole(p))
        mc_packet_seal(p, false);
    return mc_is_whole(p);
}

bool mc_witness_probe(const mc_witness *w, const mc_key *key, mc_packet *p,
                      uint8_t data[MC_RESET_ROOM]) {
    if (!mc_witness_reset(w, key, p, data))
        return false;
    mc_put32(mc_transport(p) + 4, w->seq + (1u << 31));
    mc_transport(p)[13] = MC_ACK;
    mc_packet_seal(p, false);
    return true;
}
