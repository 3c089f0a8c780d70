#include "flow/split.h"

static uint32_t hash_end(const mc_split *s, unsigned end, bool ipv6, const uint8_t *address,
                         uint16_t port) {
    uint32_t sum = 0;
    for (unsigned word = 0; word < (ipv6 ? 4 : 1); word++)
        sum += mc_get32(address + 4 * word) & mc_split_mask(s->prefix[end][ipv6], word);
    for (size_t i = 0; i < s->ignored_count; i++)
        if (s->ignored[i] == sum)
            return 0;
    return sum * MC_SPLIT_ADDRESS + (s->ports[end] ? port : 0);
}

static uint32_t owner(const mc_split *s, const mc_packet *p, const uint8_t *source,
                      const uint8_t *destination, const uint16_t ports[2], uint8_t from) {
    bool ipv6 = p->at.version == 6, swapped = s->by_side && from == MC_OUTSIDE;
    uint32_t hash = hash_end(s, swapped, ipv6, source, ports[0]) +
                    hash_end(s, !swapped, ipv6, destination, ports[1]);
    hash *= MC_SPLIT_FIRST;
    hash = (hash ^ hash >> 15) * MC_SPLIT_SECOND;
    return (hash >> 16) % s->workers;
}

uint32_t mc_split_between(const mc_split *s, const mc_packet *p, const mc_endpoint ends[2]) {
    return owner(s, p, ends[0].address, ends[1].address, (uint16_t[]){ends[0].port, ends[1].port},
                 p->frame.from);
}

static uint32_t owner_of(const mc_split *s, const mc_packet *p, bool with_ports, uint8_t from) {
    uint16_t ports[2] = {0};
    if (with_ports && !p->at.later_fragment && p->at.transport + 8 <= p->at.end) {
        if (mc_has_ports(p)) {
            ports[0] = mc_get16(mc_transport(p));
            ports[1] = mc_get16(mc_transport(p) + 2);
        } else if (s->echoes && mc_is_echo(p)) {
            ports[0] = ports[1] = mc_get16(mc_transport(p) + 4);
        }
    }
    return owner(s, p, mc_source(p), mc_destination(p), ports, from);
}

uint32_t mc_split_owner(const mc_split *s, const mc_packet *p, bool ports) {
    if (!p->at.version)
        return 0;
    mc_packet quoted;
    if (s->follows_errors && mc_is_icmp(p) && mc_packet_quoted(p, &quoted) &&
        !memcmp(mc_source(&quoted), mc_destination(p), mc_address_len(p)))
        return owner_of(s, &quoted, ports, !p->frame.from);
    return owner_of(s, p, ports, p->frame.from);
}
