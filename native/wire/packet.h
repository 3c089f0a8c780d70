/* A frame on its way through the engine, and where its headers are. */
#ifndef MC_PACKET_H
#define MC_PACKET_H

#include "middleclick.h"
#include "store/bytes.h"
#include "wire/endian.h"

/* Link types, numbered as in capture files. */
enum {
    MC_LINK_NULL = 0,
    MC_LINK_ETHERNET = 1,
    MC_LINK_RAW = 101,
    MC_LINK_LOOP = 108,
    MC_LINK_SLL = 113,
    MC_LINK_IPV4 = 228,
    MC_LINK_IPV6 = 229,
    MC_LINK_SLL2 = 276,
};

enum { MC_ETHER_IPV4 = 0x0800, MC_ETHER_ARP = 0x0806, MC_ETHER_IPV6 = 0x86dd };
enum { MC_ICMP = 1, MC_TCP = 6, MC_UDP = 17, MC_ICMP6 = 58, MC_SCTP = 132 };

enum { MC_FIN = 1, MC_SYN = 2, MC_RST = 4, MC_PSH = 8, MC_ACK = 16, MC_URG = 32 };
enum { MC_ECE = 64, MC_CWR = 128 };

typedef enum {
    MC_PARSED_OTHER,     /* not IP */
    MC_PARSED_NO_LINK,   /* a link type that is not understood */
    MC_PARSED_MALFORMED, /* its headers contradict each other, or its length */
    MC_PARSED_CUT,       /* the capture ends inside its headers */
    MC_PARSED_FRAGMENT,  /* part of an IP datagram */
    MC_PARSED_WHOLE,     /* all offsets are valid and lie inside the frame */
} mc_parsed;

typedef enum {
    MC_SUM_UNCHECKED,
    MC_SUM_VERIFIED, /* by the network card or by us */
    MC_SUM_PARTIAL,  /* the field holds the pseudo-header's sum; the kernel finishes it */
} mc_sum_state;

/* What a driver knows of a frame. */
typedef struct {
    uint8_t *data; /* writable, and the driver's until it is told to flush */
    uint32_t len;
    uint32_t missing; /* bytes that were on the wire, but not captured */
    int64_t time;     /* nanoseconds */
    uint8_t *record;  /* the capture record around `data`; NULL in a frame that we made */
    uint32_t interface;
    uint16_t link;
    uint16_t segment_size; /* not 0: the kernel cuts the payload into pieces of this size */
    uint16_t sum_start, sum_offset; /* where a partial checksum starts, and its field from there */
    uint8_t segment_kind;           /* virtio_net_hdr.gso_type */
    uint8_t sum;                    /* mc_sum_state */
    uint8_t from;                   /* MC_INSIDE or MC_OUTSIDE */
} mc_frame;

/* Offsets into the frame. */
typedef struct {
    uint32_t network, transport, payload;
    uint32_t end;         /* of the captured part of the datagram; link padding may follow */
    uint32_t cut;         /* bytes of the datagram that the capture left out */
    uint32_t destination; /* the final one, which differs under an IPv6 routing header */
    uint32_t fragment;    /* the IPv6 fragment header, or 0 */
    uint16_t vlan[2];     /* the outer two VLAN ids, each plus 1; 0 where there is no tag */
    uint16_t ethertype;   /* after the tags */
    uint8_t version;      /* 4 or 6, or 0 without a usable IP header */
    uint8_t protocol;     /* after the IPv6 extension headers */
    uint8_t parsed;       /* mc_parsed */
    bool later_fragment;  /* no transport header */
    bool overlong;        /* the IP length claims more than was on the wire */
} mc_layout;

typedef struct mc_packet {
    mc_frame frame;
    mc_layout at;
    /* The engine's part. */
    uint64_t tests; /* the classifier's answer */
    mc_flow *flow;
    uint8_t end; /* which end of the flow's key sent it */
    int stage;   /* the next one it meets */
    struct mc_packet *next;
} mc_packet;

/* Fills in `at`. Reads nothing outside the frame, whatever it holds. */
void mc_packet_parse(mc_packet *p);
/* Finds the headers of the datagram that an ICMP error quotes, of which only the first 8
 * transport bytes are certain. `quoted` shares the frame. False if `p` is no such error. */
bool mc_packet_quoted(const mc_packet *p, mc_packet *quoted);
/* What a VNF is told of a whole packet. */
mc_header mc_packet_header(const mc_packet *p);

static inline uint8_t *mc_network(const mc_packet *p) { return p->frame.data + p->at.network; }
static inline uint8_t *mc_transport(const mc_packet *p) { return p->frame.data + p->at.transport; }
static inline uint8_t *mc_payload(const mc_packet *p) { return p->frame.data + p->at.payload; }
static inline uint32_t mc_payload_len(const mc_packet *p) { return p->at.end - p->at.payload; }
static inline uint32_t mc_address_len(const mc_packet *p) { return p->at.version == 4 ? 4 : 16; }

static inline uint8_t *mc_source(const mc_packet *p) {
    return mc_network(p) + (p->at.version == 4 ? 12 : 8);
}

static inline uint8_t *mc_destination(const mc_packet *p) {
    return p->frame.data + p->at.destination;
}

static inline bool mc_has_ports(const mc_packet *p) {
    return p->at.protocol == MC_TCP || p->at.protocol == MC_UDP || p->at.protocol == MC_SCTP;
}

static inline bool mc_is_icmp(const mc_packet *p) {
    return p->at.protocol == (p->at.version == 4 ? MC_ICMP : MC_ICMP6);
}

/* Of a whole packet; 0 if it is not TCP. */
static inline uint8_t mc_tcp_flags(const mc_packet *p) {
    return p->at.protocol == MC_TCP ? mc_transport(p)[13] : 0;
}

/* Swaps the link addresses, IP addresses and ports of a whole packet. Its checksums stay valid. */
void mc_packet_mirror(mc_packet *p);

#endif
