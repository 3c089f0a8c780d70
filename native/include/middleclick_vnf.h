/* The interface for VNFs written in C. A VNF is a shared library that exports an mc_vnf_class; it
 * needs this header alone. docs/native.md has a whole example. */
#ifndef MIDDLECLICK_VNF_H
#define MIDDLECLICK_VNF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MC_MIN(a, b) ((a) < (b) ? (a) : (b))
#define MC_MAX(a, b) ((a) > (b) ? (a) : (b))

/* Times are nanoseconds since 1970: the capture's in a replay. */
#define MC_MILLISECOND INT64_C(1000000)
#define MC_SECOND INT64_C(1000000000)

/* Unaligned loads and stores in network byte order. */
static inline uint16_t mc_get16(const uint8_t *p) { return (uint16_t)(p[0] << 8 | p[1]); }
static inline uint32_t mc_get32(const uint8_t *p) {
    return (uint32_t)mc_get16(p) << 16 | mc_get16(p + 2);
}

static inline void mc_put16(uint8_t *p, uint32_t value) {
    p[0] = (uint8_t)(value >> 8);
    p[1] = (uint8_t)value;
}

static inline void mc_put32(uint8_t *p, uint32_t value) {
    mc_put16(p, value >> 16);
    mc_put16(p + 2, value);
}

/* ---- Packets ---- */

enum { MC_INSIDE, MC_OUTSIDE };
enum { MC_LINK_ETHERNET = 1 };
enum { MC_ETHER_IPV4 = 0x0800, MC_ETHER_ARP = 0x0806, MC_ETHER_IPV6 = 0x86dd };
enum { MC_ICMP = 1, MC_TCP = 6, MC_UDP = 17, MC_ICMP6 = 58, MC_SCTP = 132 };
enum { MC_FIN = 1, MC_SYN = 2, MC_RST = 4, MC_PSH = 8, MC_ACK = 16, MC_URG = 32 };
enum { MC_ECE = 64, MC_CWR = 128 };

typedef struct {
    uint8_t *data;
    uint32_t len;
    uint32_t missing; /* bytes that were on the wire, but not captured */
    int64_t time;
    /* In a tenant: the box numbers the connections that it hands over, from 1. Otherwise 0. */
    uint32_t flow_id;
    uint16_t link; /* numbered as in capture files */
    uint8_t from;  /* MC_INSIDE or MC_OUTSIDE */

    /* Private: the driver's. */
    uint8_t sum;                    /* mc_sum_state */
    uint16_t sum_start, sum_offset; /* where a partial checksum starts, and its field from there */
    bool fcs;                       /* `record` has a frame check sequence after the frame */
    uint16_t tag;                   /* from a switch that classifies, or 0 */
    uint8_t *record;                /* the capture record around `data`; NULL if we made it */
    uint32_t interface;
    uint16_t segment_size; /* not 0: the kernel cuts the payload into pieces of this size */
    uint8_t segment_kind;  /* virtio_net_hdr.gso_type */
    bool more;             /* its sender's next frame is probably waiting in the driver */
} mc_frame;

typedef enum {
    MC_PARSED_OTHER,     /* not IP */
    MC_PARSED_NO_LINK,   /* a link type that is not understood */
    MC_PARSED_MALFORMED, /* its headers contradict each other, or its length */
    MC_PARSED_CUT,       /* the capture ends inside its headers */
    MC_PARSED_FRAGMENT,  /* part of an IP datagram */
    MC_PARSED_WHOLE,     /* all offsets are valid and lie inside the frame */
} mc_parsed;

/* Offsets into the frame. */
typedef struct {
    uint32_t network, transport, payload;
    uint32_t end;         /* of the captured part of the datagram; link padding may follow */
    uint32_t cut;         /* bytes of the datagram that the capture left out */
    uint32_t destination; /* the final one, which differs under an IPv6 routing header */
    uint32_t fragment;    /* the IPv6 fragment header, or 0 */
    uint16_t vlan[2];     /* the outer two VLAN ids, each plus 1; 0 where there is no tag */
    uint16_t ethertype;   /* after the tags; of IP inside MPLS or PPPoE, that of the IP version */
    uint8_t version;      /* 4 or 6, or 0 without a usable IP header */
    uint8_t protocol;     /* after the IPv6 extension headers */
    uint8_t parsed;       /* mc_parsed */
    bool later_fragment;  /* no transport header */
    bool overlong;        /* the IP length claims more than was on the wire */
    bool pppoe;
    uint8_t wrapping; /* the bytes of MPLS or PPPoE headers before `network` */
} mc_layout;

typedef struct mc_packet {
    mc_frame frame;
    mc_layout at;
    bool from_client; /* sent by the end that opened the flow */
    bool related;     /* an ICMP error about the flow */
    bool matched;     /* by the VNF's rules */
    /* As it came in: more than one frame if it was reassembled, and their bytes in all. */
    uint32_t wire_frames, wire_bytes;

    /* Private: the engine's. */
    uint64_t tests; /* the classifier's answer */
    struct mc_flow *flow;
    uint8_t end;   /* which end of the flow's key sent it */
    uint8_t known; /* a bit for each session level that has been looked up */
    bool changed;  /* by the VNF at hand */
    bool ghost;    /* a reassembled copy of fragments that have gone on */
    bool far_view; /* a recorded reply, to be shown as the far side of a translation sent it */
    uint8_t mark;  /* mc_mark_kind */
    uint16_t mtu;  /* not 0: it leaves in fragments if its datagram is longer */
    struct mc_stage *stage; /* the one it is at, or NULL after the last */
    struct mc_packet *next;
    const struct mc_origin *origin; /* the fragments that it was made from */
    struct mc_flow *sessions[8];    /* by level, from 1 */
} mc_packet;

static inline bool mc_is_whole(const mc_packet *p) { return p->at.parsed == MC_PARSED_WHOLE; }

/* These need `at.version`. */
static inline uint8_t *mc_network(const mc_packet *p) { return p->frame.data + p->at.network; }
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

/* These need a whole packet. */
static inline uint8_t *mc_transport(const mc_packet *p) { return p->frame.data + p->at.transport; }
static inline uint8_t *mc_payload(const mc_packet *p) { return p->frame.data + p->at.payload; }
static inline uint32_t mc_payload_len(const mc_packet *p) { return p->at.end - p->at.payload; }

static inline bool mc_is_echo(const mc_packet *p) {
    uint8_t type = mc_is_icmp(p) ? mc_transport(p)[0] : 255;
    return p->at.version == 4 ? type == 0 || type == 8 : type == 128 || type == 129;
}

/* 0 unless it is a whole TCP packet. */
static inline uint8_t mc_tcp_flags(const mc_packet *p) {
    return p->at.protocol == MC_TCP && mc_is_whole(p) ? mc_transport(p)[13] : 0;
}

/* ---- What a VNF can ask for ---- */

/* An IPv4 address is the first 4 bytes. The port of an ICMP echo is its identifier. */
typedef struct {
    uint8_t address[16];
    uint16_t port;
} mc_endpoint;

typedef struct {
    const char *name;
    enum { MC_NUMBER, MC_TIME, MC_TRUTH, MC_TEXT } kind;
    uint64_t number;
    const char *text;
} mc_value;

typedef struct mc_call mc_call;

/* The functions that return bool return false when they did nothing. */
typedef struct {
    /* Overwrites bytes of one header, or of the payload, and keeps the checksums right. */
    bool (*write)(mc_packet *p, const uint8_t *at, const void *bytes, size_t len);
    /* Gives a whole packet another payload. TCP sequence numbers are not repaired. */
    bool (*set_payload)(mc_call *call, mc_packet *p, const void *bytes, size_t len);
    /* Sends a copy of a frame on from this VNF, away from `frame->from`. It follows the packet at
     * hand. With `seal`, the lengths and checksums of an IP packet are filled in. */
    bool (*send)(mc_call *call, const mc_frame *frame, bool seal);
    /* Sends a whole packet's headers back, mirrored, with this payload. Not for TCP. */
    bool (*reply)(mc_call *call, const mc_packet *p, const void *bytes, size_t len);
    void (*emit)(mc_call *call, const char *event, const mc_value *values, size_t count);
    /* The source and the destination of a whole packet. */
    void (*endpoints)(const mc_packet *p, mc_endpoint ends[2]);
    /* For the first packet of a session: from here on, the flow has this source and destination.
     * The engine rewrites its packets after `process`, both ways and with their ICMP errors, and
     * both directions share the state. With `turn`, they go back to the side they came from. False
     * if another flow has been given these endpoints, or if they are another worker's. The VNF must
     * be declared to translate. */
    bool (*translate)(mc_call *call, mc_packet *p, const mc_endpoint ends[2], bool turn);
    /* A keyed hash, for tables that the network fills. */
    uint32_t (*hash)(const mc_call *call, const mc_endpoint *key);
    /* Whether a packet like `p`, with this source and destination, would come to this box and
     * this worker, and not to a chain from before a reload. */
    bool (*owns)(const mc_call *call, const mc_packet *p, const mc_endpoint ends[2]);
    /* Live, shows the packet to this VNF in the other workers too. It must have no sessions. */
    void (*share)(mc_call *call, const mc_packet *p);
    /* Counts packets that the VNF took, and has now given up. */
    void (*count_drops)(mc_call *call, size_t count);
} mc_api;

/* In a pool with room for so many boxes, this one's number, from 1. Otherwise both are 0. */
typedef struct {
    uint8_t room, number;
} mc_box;

struct mc_call {
    const mc_api *api;
    void *self; /* from `create`, or else the options */
    bool live;
    uint8_t mac[6];    /* the box's own Ethernet address */
    uint32_t workers;  /* each has its own `self` */
    const mc_box *box; /* it can change between calls, and with it what `owns` says */
};

typedef enum {
    MC_PASS,
    MC_DROP,
    MC_REFUSE, /* drop it; if it was the first, no session starts, and the state is zeroed */
    MC_TAKE,   /* the VNF has consumed or kept it; not counted as a drop */
} mc_verdict;

typedef struct {
    uint32_t abi;        /* MC_VNF_ABI */
    uint32_t state_size; /* per session: zeroed at first, and aligned to 8 */
    /* Optional. `options` stay valid until `destroy`. NULL refuses them. */
    void *(*create)(const void *options, size_t len);
    void (*destroy)(void *self);
    /* `state` is NULL for a VNF without sessions. */
    mc_verdict (*process)(mc_call *call, mc_packet *p, void *state);
    /* Optional. Exactly once per session. */
    void (*close)(mc_call *call, void *state);
} mc_vnf_class;

/* Changes whenever a library has to be compiled again. */
#define MC_VNF_ABI 1
#define MC_EXPORT __attribute__((visibility("default")))

#endif
