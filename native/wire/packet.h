/* Finds the headers of a frame. The packet itself is declared in the public VNF header. */
#ifndef MC_PACKET_H
#define MC_PACKET_H

#include "middleclick.h"
#include "store/bytes.h"

enum {
    MC_LINK_NULL = 0,
    MC_LINK_RAW = 101,
    MC_LINK_LOOP = 108,
    MC_LINK_SLL = 113,
    MC_LINK_IPV4 = 228,
    MC_LINK_IPV6 = 229,
    MC_LINK_SLL2 = 276,
};

/* IPv6 extension headers. */
enum { MC_HOP_BY_HOP = 0, MC_ROUTING = 43, MC_FRAGMENT = 44, MC_DESTINATION_OPTIONS = 60 };

typedef enum {
    MC_SUM_UNCHECKED,
    MC_SUM_VERIFIED, /* by the network card or by us */
    MC_SUM_PARTIAL,  /* the field holds the pseudo-header's sum; the kernel finishes it */
} mc_sum_state;

#define MC_LONGEST_DATAGRAM 0xffff

/* Fills in `at`. Reads nothing outside the frame, whatever it holds. */
void mc_packet_parse(mc_packet *p);
/* Finds the headers of the datagram that an ICMP error quotes, of which only the first 8
 * transport bytes are certain. `quoted` shares the frame. False if `p` is no such error. */
bool mc_packet_quoted(const mc_packet *p, mc_packet *quoted);
/* What a VNF is told of a whole packet. */
mc_header mc_packet_header(const mc_packet *p);
/* The source and destination of a whole or a quoted packet. */
void mc_packet_endpoints(const mc_packet *p, mc_endpoint ends[2]);
/* Swaps the link addresses, IP addresses and ports of a whole packet. Its checksums stay valid. */
void mc_packet_mirror(mc_packet *p);

#endif
