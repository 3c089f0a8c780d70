/* Which worker a packet belongs to. live/fanout.c has the kernel work out the same. */
#ifndef MC_SPLIT_H
#define MC_SPLIT_H

#include "wire/packet.h"

/* Not keyed: a replay has to give the same result every time. */
#define MC_SPLIT_ADDRESS 0x9e3779b1u
#define MC_SPLIT_FIRST 0x85ebca6bu
#define MC_SPLIT_SECOND 0xc2b2ae35u

/* The bits of an address's 32-bit `word` that a prefix covers. */
static inline uint32_t mc_split_mask(unsigned prefix, unsigned word) {
    unsigned bits = MC_MIN(prefix - MC_MIN(prefix, 32 * word), 32);
    return (uint32_t)(UINT64_C(0xffffffff00000000) >> bits);
}

/* The owner of a packet like `p` with this source and destination. */
uint32_t mc_split_between(const mc_split *s, const mc_packet *p, const mc_endpoint ends[2]);
/* What is not IP belongs to worker 0. Without `ports`, they count as 0. */
uint32_t mc_split_owner(const mc_split *s, const mc_packet *p, bool ports);

#endif
