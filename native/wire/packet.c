#include "wire/packet.h"

#define MOST_LABELS 16
#define MOST_PADDING 64

/* The verdict on a frame that has fewer than `needed` bytes. */
static mc_parsed too_short(const mc_packet *p, size_t needed) {
    return needed <= (size_t)p->frame.len + p->frame.missing ? MC_PARSED_CUT : MC_PARSED_MALFORMED;
}

/* Sets where the datagram ends, from the length that its header claims. A sender that leaves
 * segmentation to its card may claim 0. */
static void set_end(mc_packet *p, uint32_t claimed) {
    uint64_t wire = (uint64_t)p->frame.len + p->frame.missing;
    uint64_t end = claimed ? (uint64_t)p->at.network + claimed : wire;
    p->at.overlong = end > wire;
    p->at.end = (uint32_t)MC_MIN(end, p->frame.len);
    p->at.cut = (uint32_t)(end - p->at.end);
}

static mc_parsed short_datagram(const mc_packet *p, size_t needed) {
    return needed <= (size_t)p->at.end + p->at.cut ? MC_PARSED_CUT : MC_PARSED_MALFORMED;
}

static mc_parsed parse_ipv4(mc_packet *p) {
    const uint8_t *ip = mc_network(p);
    if (p->at.network + 20 > p->frame.len)
        return too_short(p, p->at.network + 20);
    uint32_t header = (ip[0] & 15u) * 4;
    if (ip[0] >> 4 != 4 || header < 20)
        return MC_PARSED_MALFORMED;
    p->at.version = 4;
    p->at.protocol = ip[9];
    p->at.destination = p->at.network + 16;
    p->at.transport = p->at.network + header;
    p->at.later_fragment = mc_get16(ip + 6) & 0x1fff;
    set_end(p, mc_get16(ip + 2));
    if (p->at.transport > p->at.end)
        return short_datagram(p, p->at.transport);
    return mc_get16(ip + 6) & 0x3fff ? MC_PARSED_FRAGMENT : MC_PARSED_WHOLE;
}

static bool is_extension(uint8_t protocol) {
    return protocol == MC_HOP_BY_HOP || protocol == MC_ROUTING || protocol == MC_FRAGMENT ||
           protocol == MC_DESTINATION_OPTIONS;
}

static mc_parsed parse_ipv6(mc_packet *p) {
    const uint8_t *ip = mc_network(p);
    if (p->at.network + 40 > p->frame.len)
        return too_short(p, p->at.network + 40);
    if (ip[0] >> 4 != 6)
        return MC_PARSED_MALFORMED;
    p->at.version = 6;
    p->at.protocol = ip[6];
    p->at.destination = p->at.network + 24;
    p->at.transport = p->at.network + 40;
    set_end(p, mc_get16(ip + 4) || ip[6] != MC_TCP ? mc_get16(ip + 4) + 40u : 0);

    mc_parsed verdict = MC_PARSED_WHOLE;
    while (is_extension(p->at.protocol) && !p->at.later_fragment) {
        const uint8_t *ext = mc_transport(p);
        uint32_t len = 8;
        if (p->at.transport + len <= p->at.end && p->at.protocol != MC_FRAGMENT)
            len += ext[1] * 8u;
        if (p->at.transport + len > p->at.end)
            return verdict == MC_PARSED_WHOLE ? short_datagram(p, p->at.transport + len) : verdict;
        /* An atomic fragment is a whole datagram (RFC 6946). */
        if (p->at.protocol == MC_FRAGMENT && mc_get16(ext + 2) & 0xfff9 && !p->at.fragment) {
            verdict = MC_PARSED_FRAGMENT;
            p->at.fragment = p->at.transport;
            p->at.later_fragment = mc_get16(ext + 2) & 0xfff8;
        }
        /* Segment routing (type 4, RFC 8754) lists the final destination first. */
        if (p->at.protocol == MC_ROUTING && ext[3] && len >= 24)
            p->at.destination = p->at.transport + (ext[2] == 4 ? 8 : len - 16);
        p->at.protocol = ext[0];
        p->at.transport += len;
    }
    return verdict;
}

static mc_parsed parse_transport(mc_packet *p) {
    uint32_t header = p->at.protocol == MC_TCP                    ? 20
                      : p->at.protocol == MC_SCTP                 ? 12
                      : p->at.protocol == MC_UDP || mc_is_icmp(p) ? 8
                                                                  : 0;
    if (p->at.protocol == MC_TCP && p->at.transport + header <= p->at.end) {
        header = (mc_transport(p)[12] >> 4) * 4u;
        if (header < 20)
            return MC_PARSED_MALFORMED;
    }
    p->at.payload = p->at.transport + header;
    return p->at.payload > p->at.end ? short_datagram(p, p->at.payload) : MC_PARSED_WHOLE;
}

/* Nothing says what MPLS carries. It counts as IP if the version and the length fit. */
static void unwrap_mpls(mc_packet *p) {
    const uint8_t *data = p->frame.data;
    uint32_t at = p->at.network;
    do
        at += 4;
    while (at < p->frame.len && at - p->at.network < 4 * MOST_LABELS && !(data[at - 2] & 1));
    if (at + 20 > p->frame.len || !(data[at - 2] & 1))
        return;
    uint32_t version = data[at] >> 4, left = p->frame.len + p->frame.missing - at;
    uint32_t claimed = version == 4 ? mc_get16(data + at + 2) : mc_get16(data + at + 4) + 40u;
    if ((version != 4 && version != 6) || claimed < 20 || claimed > left ||
        left - claimed > MOST_PADDING)
        return;
    p->at.wrapping = (uint8_t)(at - p->at.network);
    p->at.ethertype = version == 4 ? MC_ETHER_IPV4 : MC_ETHER_IPV6;
}

/* RFC 2516, 6. */
static void unwrap_pppoe(mc_packet *p) {
    const uint8_t *head = mc_network(p);
    uint16_t protocol =
        p->at.network + 8 <= p->frame.len && mc_get16(head) == 0x1100 ? mc_get16(head + 6) : 0;
    if (!(p->at.pppoe = protocol == 0x0021 || protocol == 0x0057))
        return;
    p->at.wrapping = 8;
    p->at.ethertype = protocol == 0x0021 ? MC_ETHER_IPV4 : MC_ETHER_IPV6;
}

static mc_parsed parse_link(mc_packet *p) {
    const uint8_t *data = p->frame.data;
    uint32_t header, type_at = UINT32_MAX;
    switch (p->frame.link) {
    case MC_LINK_ETHERNET: header = 14, type_at = 12; break;
    case MC_LINK_SLL: header = 16, type_at = 14; break;
    case MC_LINK_SLL2: header = 20, type_at = 0; break;
    case MC_LINK_NULL:
    case MC_LINK_LOOP: header = 4; break;
    case MC_LINK_RAW:
    case MC_LINK_IPV4:
    case MC_LINK_IPV6: header = 0; break;
    default: return MC_PARSED_NO_LINK;
    }
    if (header + (type_at == UINT32_MAX) > p->frame.len)
        return too_short(p, header + 1);
    uint16_t type = type_at != UINT32_MAX    ? mc_get16(data + type_at)
                    : data[header] >> 4 == 4 ? MC_ETHER_IPV4
                    : data[header] >> 4 == 6 ? MC_ETHER_IPV6
                                             : 0;
    for (unsigned tag = 0; type == 0x8100 || type == 0x88a8 || type == 0x9100; tag++) {
        if (header + 4 > p->frame.len)
            return too_short(p, header + 4);
        if (tag < 2)
            p->at.vlan[tag] = (uint16_t)((mc_get16(data + header) & 0xfff) + 1);
        type = mc_get16(data + header + 2);
        header += 4;
    }
    p->at.network = header;
    p->at.ethertype = type;
    if (type == 0x8847 || type == 0x8848)
        unwrap_mpls(p);
    else if (type == 0x8864)
        unwrap_pppoe(p);
    p->at.network += p->at.wrapping;
    return MC_PARSED_OTHER;
}

static mc_parsed parse_network(mc_packet *p, mc_parsed otherwise) {
    return p->at.ethertype == MC_ETHER_IPV4   ? parse_ipv4(p)
           : p->at.ethertype == MC_ETHER_IPV6 ? parse_ipv6(p)
                                              : otherwise;
}

void mc_packet_parse(mc_packet *p) {
    p->at = (mc_layout){0};
    mc_parsed verdict = parse_link(p);
    verdict = parse_network(p, verdict);
    p->at.parsed = (uint8_t)(verdict == MC_PARSED_WHOLE ? parse_transport(p) : verdict);
}

bool mc_packet_quoted(const mc_packet *p, mc_packet *quoted) {
    if (p->at.parsed != MC_PARSED_WHOLE || !mc_is_icmp(p))
        return false;
    uint8_t type = mc_transport(p)[0];
    if (p->at.version == 4 ? type != 3 && type != 11 && type != 12 : type < 1 || type > 4)
        return false;
    *quoted = *p;
    quoted->frame.len = p->at.end;
    quoted->frame.sum = MC_SUM_UNCHECKED;
    quoted->at = (mc_layout){.network = p->at.payload,
                             .ethertype = p->at.ethertype,
                             .vlan = {p->at.vlan[0], p->at.vlan[1]}};
    mc_parsed verdict = parse_network(quoted, MC_PARSED_OTHER);
    quoted->at.parsed = MC_PARSED_CUT;
    quoted->at.payload = quoted->at.end;
    return verdict >= MC_PARSED_FRAGMENT && !quoted->at.later_fragment &&
           quoted->at.transport + 8 <= quoted->at.end;
}

mc_header mc_packet_header(const mc_packet *p) {
    mc_header h = {.time = p->frame.time,
                   .length = mc_payload_len(p) + p->at.cut,
                   .ttl = mc_network(p)[p->at.version == 4 ? 8 : 7]};
    if (p->at.protocol == MC_TCP) {
        const uint8_t *tcp = mc_transport(p);
        h.seq = mc_get32(tcp + 4);
        h.ack = mc_get32(tcp + 8);
        h.flags = tcp[13];
        h.window = mc_get16(tcp + 14);
    }
    return h;
}

void mc_packet_endpoints(const mc_packet *p, mc_endpoint ends[2]) {
    for (int i = 0; i < 2; i++) {
        ends[i] = (mc_endpoint){0};
        memcpy(ends[i].address, i ? mc_destination(p) : mc_source(p), mc_address_len(p));
        if (mc_has_ports(p) || mc_is_echo(p))
            ends[i].port = mc_get16(mc_transport(p) + (mc_has_ports(p) ? 2 * i : 4));
    }
}

static void swap(uint8_t *a, uint8_t *b, size_t len) {
    for (size_t i = 0; i < len; i++) {
        uint8_t byte = a[i];
        a[i] = b[i];
        b[i] = byte;
    }
}

void mc_packet_mirror(mc_packet *p) {
    if (p->frame.link == MC_LINK_ETHERNET)
        swap(p->frame.data, p->frame.data + 6, 6);
    swap(mc_source(p), mc_destination(p), mc_address_len(p));
    if (mc_has_ports(p))
        swap(mc_transport(p), mc_transport(p) + 2, 2);
}
