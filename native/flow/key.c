#include "flow/key.h"

#include "classify/field.h"

static inline uint8_t order(mc_key *key, const mc_packet *p, const uint8_t *from, const uint8_t *to,
                            size_t len, uint16_t source, uint16_t destination) {
    *key = (mc_key){.words = {0}};
    key->vlan[0] = p->at.vlan[0];
    key->vlan[1] = p->at.vlan[1];
    key->version = p->at.version;
    key->protocol = p->at.protocol;
    int sign = len == 4 ? (mc_get32(from) > mc_get32(to)) - (mc_get32(from) < mc_get32(to))
                        : memcmp(from, to, len);
    uint8_t end = sign ? sign > 0 : source > destination;
    memcpy(key->address[end], from, len);
    memcpy(key->address[!end], to, len);
    key->port[end] = source;
    key->port[!end] = destination;
    return end;
}

uint8_t mc_key_read(mc_key *key, const mc_packet *p) {
    if (!p->at.version) {
        bool ethernet = p->frame.link == MC_LINK_ETHERNET && p->frame.len >= 12;
        const uint8_t *macs = ethernet ? p->frame.data : (const uint8_t[12]){0};
        return order(key, p, macs + 6, macs, 6, p->at.ethertype, p->at.ethertype);
    }
    uint16_t source = 0, destination = 0;
    if (!p->at.later_fragment && p->at.transport + 8 <= p->at.end) {
        if (mc_has_ports(p)) {
            source = mc_get16(mc_transport(p));
            destination = mc_get16(mc_transport(p) + 2);
        } else if (mc_is_echo(p)) {
            source = destination = mc_get16(mc_transport(p) + 4);
        } else if (mc_is_icmp(p)) {
            source = destination = (uint16_t)(0xff00 | mc_transport(p)[0]);
        }
    }
    return p->at.version == 4
               ? order(key, p, mc_source(p), mc_destination(p), 4, source, destination)
               : order(key, p, mc_source(p), mc_destination(p), 16, source, destination);
}

uint8_t mc_key_between(mc_key *key, const mc_packet *p, const mc_endpoint ends[2]) {
    return order(key, p, ends[0].address, ends[1].address, mc_address_len(p), ends[0].port,
                 ends[1].port);
}

void mc_key_of_datagram(mc_key *key, const mc_packet *p, bool sided) {
    bool ipv4 = p->at.version == 4;
    *key = (mc_key){.words = {0}};
    memcpy(key->address[0], mc_source(p), mc_address_len(p));
    memcpy(key->address[1], mc_destination(p), mc_address_len(p));
    memcpy(key->port, ipv4 ? mc_network(p) + 4 : p->frame.data + p->at.fragment + 4, ipv4 ? 2 : 4);
    memcpy(key->vlan, p->at.vlan, sizeof key->vlan);
    key->version = (uint8_t)(p->at.version + (sided ? p->frame.from : 0));
    key->protocol = ipv4 ? p->at.protocol : 0;
}

static bool has(const mc_key_part *part, const mc_packet *p) {
    if (part->ethertype && part->ethertype != p->at.ethertype)
        return false;
    return !part->protocol ||
           (p->at.version && !p->at.later_fragment &&
            (part->protocol == MC_ANY_PORTS ? mc_has_ports(p) : part->protocol == p->at.protocol));
}

static bool put_address(uint8_t *to, const mc_key_part *part, const mc_packet *p) {
    if (!p->at.version)
        return false;
    const uint8_t *address = part->address == MC_KEY_SOURCE ? mc_source(p) : mc_destination(p);
    unsigned bits = part->prefix[p->at.version == 6];
    memcpy(to, address, bits / 8);
    if (bits % 8)
        to[bits / 8] = address[bits / 8] & (uint8_t)(0xff00 >> bits % 8);
    return true;
}

static bool put_field(uint8_t *to, const mc_key_part *part, const mc_packet *p) {
    uint64_t value = has(part, p) ? mc_field_read(&part->field, p) : MC_FIELD_ABSENT;
    for (uint32_t i = part->field.size; i-- > 0;)
        *to++ = (uint8_t)(value >> 8 * i);
    return value != MC_FIELD_ABSENT;
}

void mc_key_compose(mc_key *key, const mc_level *level, const mc_packet *p) {
    *key = (mc_key){.words = {0}};
    uint8_t *to = key->bytes;
    unsigned present = 0;
    for (size_t i = 0; i < level->part_count; i++) {
        const mc_key_part *part = &level->parts[i];
        present |= (unsigned)(part->address ? put_address : put_field)(to, part, p) << i;
        to += part->address ? 16 : part->field.size;
        if (part->address)
            key->bytes[MC_KEY_ROOM] = p->at.version;
    }
    mc_put16(key->bytes + MC_KEY_SIZE - 2, present);
}

/* Each word meets a secret before it is multiplied, so no chosen word can cancel another. */
uint32_t mc_key_hash(const mc_key *key, const uint64_t seed[8]) {
    uint64_t sum = 0;
    for (size_t i = 0; i < MC_KEY_SIZE / 8; i += 2)
        sum += mc_mix(key->words[i] ^ seed[i], key->words[i + 1] ^ seed[i + 1]);
    return (uint32_t)mc_mix(sum ^ seed[6], seed[7] | 1);
}
