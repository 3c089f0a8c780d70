/* The fields and options of a TCP header. */
#ifndef MC_SEGMENT_H
#define MC_SEGMENT_H

#include "wire/packet.h"

#define MC_SACK_BLOCKS 4

typedef struct {
    mc_packet *packet;
    uint32_t seq, ack;
    uint32_t len; /* of the payload on the wire */
    uint16_t window, urgent;
    uint8_t flags;
    /* Options. Each `_at` is the option's offset in the TCP header, or 0 if it is absent. */
    uint8_t scale_at, timestamp_at, sack_at, multipath_at;
    uint8_t scale, sack_count;
    bool sack_permitted;
    bool is_signed; /* TCP MD5 or TCP-AO */
    uint16_t mss;
    uint32_t tsval, tsecr;
} mc_segment;

/* Reads a whole TCP packet. Like a receiver, it stops at an option whose length is impossible. */
void mc_segment_read(mc_segment *s, mc_packet *p);
/* The left (0) or right (1) edge of a SACK block. */
uint32_t mc_segment_sack(const mc_segment *s, unsigned block, unsigned edge);

/* The 64-bit offset nearest to `near` whose sequence number is `seq`. */
static inline int64_t mc_unwrap(uint32_t seq, uint32_t isn, int64_t near) {
    return near + (int32_t)(seq - isn - (uint32_t)near);
}

enum {
    MC_OPTION_END,
    MC_OPTION_NOP,
    MC_OPTION_MSS,
    MC_OPTION_SCALE,
    MC_OPTION_SACK_PERMITTED,
    MC_OPTION_SACK,
    MC_OPTION_TIMESTAMP = 8,
    MC_OPTION_MD5 = 19,
    MC_OPTION_AUTHENTICATION = 29,
    MC_OPTION_MULTIPATH = 30,
};

#endif
