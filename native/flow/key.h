/* What identifies a flow: the same key for both of its directions. */
#ifndef MC_KEY_H
#define MC_KEY_H

#include "wire/packet.h"

typedef struct {
    uint8_t address[2][16];
    uint16_t port[2]; /* of an ICMP echo: its identifier */
    uint16_t vlan[2];
    uint8_t version, protocol;
    uint8_t zero[6];
} mc_key;

/* Needs 8 bytes of transport header where the protocol has one. Returns the end that sent `p`. */
uint8_t mc_key_read(mc_key *key, const mc_packet *p);
uint32_t mc_key_hash(const mc_key *key, const uint64_t seed[8]);

#endif
