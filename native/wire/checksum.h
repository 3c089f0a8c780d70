/* The Internet checksum (RFC 1071), and the lengths and checksums of a packet. */
#ifndef MC_CHECKSUM_H
#define MC_CHECKSUM_H

#include "wire/packet.h"

/* The ones' complement sum of big-endian 16-bit words, not yet inverted. */
uint16_t mc_sum(const uint8_t *data, size_t len);
/* The same without vector instructions. */
uint16_t mc_sum_portable(const uint8_t *data, size_t len);

typedef enum {
    MC_CHECK_GOOD,
    MC_CHECK_UNKNOWN, /* left to a network card, or partly outside the capture */
    MC_CHECK_BAD,
} mc_check;

/* Checks the IP and transport checksums of a whole packet, and remembers if they are right. */
mc_check mc_packet_check(mc_packet *p);
/* Writes the lengths and checksums of a whole packet that was built or changed. With `offload`,
 * a TCP or UDP checksum is left for the kernel to finish. */
void mc_packet_seal(mc_packet *p, bool offload);
/* Copies `len` bytes, an even number, over those at an even offset of what a checksum covers, and
 * adjusts the checksum at `field` by the difference (RFC 1624). It must not be among them. */
void mc_sum_replace(uint8_t *field, uint8_t *at, const uint8_t *bytes, size_t len);
/* Overwrites bytes within one header or the payload, and adjusts the checksums that cover them.
 * False if they are not within one, or include a checksum. */
bool mc_packet_write(mc_packet *p, size_t at, const void *bytes, size_t len);
/* Finishes a TCP or UDP checksum that its sender left to a network card. Others stay as they are.
 */
void mc_packet_finish_sum(mc_packet *p);
/* Makes a sealed packet's transport checksum wrong. */
void mc_packet_spoil(mc_packet *p);
/* Writes the checksum of an IPv4 header, and the length in a PPPoE header. */
void mc_packet_seal_ip(mc_packet *p);

#endif
