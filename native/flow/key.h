/* What identifies a session. A connection's key is the same for both of its directions. */
#ifndef MC_KEY_H
#define MC_KEY_H

#include "wire/packet.h"

typedef union {
    struct {
        uint8_t address[2][16];
        uint16_t port[2]; /* of an ICMP echo its identifier; of other ICMP, 0xff00 + its type */
        uint16_t vlan[2];
        uint8_t version, protocol;
    };
    uint8_t bytes[MC_KEY_SIZE];
    uint64_t words[MC_KEY_SIZE / 8];
} mc_key;

/* The key of a connection. Returns the end that sent `p`. Without a transport header the ports are
 * 0, and without an IP header the key is the Ethernet addresses and type. */
uint8_t mc_key_read(mc_key *key, const mc_packet *p);
/* The same for a packet like `p` with other endpoints. */
uint8_t mc_key_between(mc_key *key, const mc_packet *p, const mc_endpoint ends[2]);
/* What the fragments of one datagram share. `sided`: they also come from one side. */
void mc_key_of_datagram(mc_key *key, const mc_packet *p, bool sided);
/* The key at a level that a VNF has listed. */
void mc_key_compose(mc_key *key, const mc_level *level, const mc_packet *p);
uint32_t mc_key_hash(const mc_key *key, const uint64_t seed[8]);

static inline uint64_t mc_mix(uint64_t a, uint64_t b) {
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline bool mc_key_equal(const mc_key *a, const mc_key *b) {
    uint64_t difference = 0;
    for (size_t i = 0; i < MC_KEY_SIZE / 8; i++)
        difference |= a->words[i] ^ b->words[i];
    return !difference;
}

#endif
