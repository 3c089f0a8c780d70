#include "flow/key.h"

#include <string.h>

static bool is_echo(const mc_packet *p) {
    uint8_t type = mc_transport(p)[0];
    return p->at.version == 4 ? type == 0 || type == 8 : type == 128 || type == 129;
}

uint8_t mc_key_read(mc_key *key, const mc_packet *p) {
    *key = (mc_key){.vlan = {p->at.vlan[0], p->at.vlan[1]},
                    .version = p->at.version,
                    .protocol = p->at.protocol};
    uint16_t source = 0, destination = 0;
    if (mc_has_ports(p)) {
        source = mc_get16(mc_transport(p));
        destination = mc_get16(mc_transport(p) + 2);
    } else if (mc_is_icmp(p) && is_echo(p)) {
        source = destination = mc_get16(mc_transport(p) + 4);
    }
    uint8_t end;
    if (p->at.version == 4) {
        uint32_t from = mc_get32(mc_source(p)), to = mc_get32(mc_destination(p));
        end = from == to ? source > destination : from > to;
        memcpy(key->address[end], mc_source(p), 4);
        memcpy(key->address[!end], mc_destination(p), 4);
    } else {
        int order = memcmp(mc_source(p), mc_destination(p), 16);
        end = order ? order > 0 : source > destination;
        memcpy(key->address[end], mc_source(p), 16);
        memcpy(key->address[!end], mc_destination(p), 16);
    }
    key->port[end] = source;
    key->port[!end] = destination;
    return end;
}

static uint64_t mix(uint64_t a, uint64_t b) {
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Each word meets a secret before it is multiplied, so no chosen word can cancel another. */
uint32_t mc_key_hash(const mc_key *key, const uint64_t seed[8]) {
    uint64_t words[6], sum = 0;
    _Static_assert(sizeof words == sizeof *key, "the hash covers the whole key");
    memcpy(words, key, sizeof words);
    for (int i = 0; i < 6; i += 2)
        sum += mix(words[i] ^ seed[i], words[i + 1] ^ seed[i + 1]);
    return (uint32_t)mix(sum ^ seed[6], seed[7] | 1);
}
