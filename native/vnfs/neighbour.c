#include "vnfs/neighbour.h"

#include <string.h>

enum { SOLICITATION = 135, ADVERTISEMENT = 136, LONGEST_LINK_HEADER = 30 };

static const uint8_t arp_start[] = {0, 1, 8, 0, 6, 4, 0}, zero[16];

static bool read_arp(const mc_packet *p, mc_neighbour_message *m) {
    const uint8_t *arp = p->frame.data + p->at.network;
    if (p->at.network + 28 > p->frame.len || memcmp(arp, arp_start, 7) || arp[7] < 1 || arp[7] > 2)
        return false;
    *m = (mc_neighbour_message){.version = 4, .is_answer = arp[7] == 2};
    memcpy(m->mac, arp + 8, 6);
    memcpy(m->is_answer ? m->target : m->other, arp + 14, 4);
    memcpy(m->is_answer ? m->other : m->target, arp + 24, 4);
    return true;
}

bool mc_neighbour_read(const mc_packet *p, mc_neighbour_message *m) {
    if (p->frame.link != MC_LINK_ETHERNET)
        return false;
    if (p->at.ethertype == MC_ETHER_ARP)
        return read_arp(p, m);
    /* A hop limit of 255 shows that the message has crossed no router. */
    if (!mc_is_whole(p) || p->at.version != 6 || !mc_is_icmp(p) || mc_payload_len(p) < 16 ||
        mc_network(p)[7] != 255)
        return false;
    uint8_t type = mc_transport(p)[0];
    const uint8_t *option = mc_payload(p) + 16;
    bool names_mac = mc_payload_len(p) >= 24 && option[0] == type - 134 && option[1] == 1;
    *m = (mc_neighbour_message){.version = 6, .is_answer = type == ADVERTISEMENT};
    memcpy(m->mac, names_mac ? option + 2 : p->frame.data + 6, 6);
    memcpy(m->target, mc_payload(p), 16);
    memcpy(m->other, m->is_answer ? mc_destination(p) : mc_source(p), 16);
    return type == SOLICITATION || type == ADVERTISEMENT;
}

static size_t write_arp(uint8_t *arp, const uint8_t *to, const mc_neighbour_message *m) {
    memcpy(arp, arp_start, 7);
    arp[7] = 1 + m->is_answer;
    memcpy(arp + 8, m->mac, 6);
    memcpy(arp + 14, m->is_answer ? m->target : m->other, 4);
    memcpy(arp + 18, to ? to : zero, 6);
    memcpy(arp + 24, m->is_answer ? m->other : m->target, 4);
    return 46; /* with the padding of a shortest frame */
}

static size_t write_discovery(uint8_t *ip, const mc_neighbour_message *m) {
    static const uint8_t all_nodes[16] = {0xff, 2, [15] = 1},
                         solicited[13] = {0xff, 2, [11] = 1, 0xff};
    bool probed = !memcmp(m->other, zero, 16);
    uint8_t *icmp = ip + 40;
    memcpy(ip, (uint8_t[]){0x60, 0, 0, 0, 0, 32, MC_ICMP6, 255}, 8);
    memcpy(ip + 8, m->is_answer ? m->target : m->other, 16);
    memcpy(ip + 24, !m->is_answer ? m->target : probed ? all_nodes : m->other, 16);
    if (!m->is_answer)
        memcpy(ip + 24, solicited, sizeof solicited);
    icmp[0] = m->is_answer ? ADVERTISEMENT : SOLICITATION;
    icmp[4] = !m->is_answer ? 0 : probed ? 0xa0 : 0xe0; /* router, solicited, override */
    memcpy(icmp + 8, m->target, 16);
    icmp[24] = 1 + m->is_answer;
    icmp[25] = 1;
    memcpy(icmp + 26, m->mac, 6);
    return 72;
}

void mc_neighbour_send(mc_call *call, const mc_packet *like, uint8_t from, const uint8_t *to,
                       const mc_neighbour_message *m) {
    uint8_t data[LONGEST_LINK_HEADER + 72] = {0}, *body = data + like->at.network;
    if (like->at.network > LONGEST_LINK_HEADER || like->at.wrapping)
        return;
    memcpy(data, like->frame.data, like->at.network);
    memcpy(data + 6, m->mac, 6);
    mc_put16(body - 2, m->version == 4 ? MC_ETHER_ARP : MC_ETHER_IPV6);
    size_t len = m->version == 4 ? write_arp(body, to, m) : write_discovery(body, m);
    if (m->version == 6 && body[24] == 0xff)
        memcpy(data, (uint8_t[]){0x33, 0x33, body[36], body[37], body[38], body[39]}, 6);
    else
        memcpy(data, to ? to : (const uint8_t *)"\xff\xff\xff\xff\xff\xff", 6);
    mc_frame frame = {.data = data,
                      .len = (uint32_t)(like->at.network + len),
                      .link = MC_LINK_ETHERNET,
                      .interface = like->frame.interface,
                      .from = from};
    call->api->send(call, &frame, true);
}
