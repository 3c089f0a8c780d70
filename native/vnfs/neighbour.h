/* ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861), as one kind of message. */
#ifndef MC_NEIGHBOUR_H
#define MC_NEIGHBOUR_H

#include <middleclick_vnf.h>

typedef struct {
    uint8_t version, prefix;
    enum { MC_OWN, MC_OWN_AND_PINGED, MC_ROUTER } role : 8;
    uint8_t address[16];
} __attribute__((packed)) mc_address;

/* The options of both VNFs. */
typedef struct {
    uint8_t count;
    mc_address entries[];
} mc_addresses;

typedef struct {
    uint8_t version;
    bool is_answer;
    uint8_t target[16]; /* the address that is asked for, or answered for */
    uint8_t other[16];  /* who asks; all zero for an address probe */
    uint8_t mac[6];     /* of the message's sender */
} mc_neighbour_message;

bool mc_neighbour_read(const mc_packet *p, mc_neighbour_message *m);
/* Sends the message away from side `from`, with the tags of `like`. NULL for `to` is everyone. */
void mc_neighbour_send(mc_call *call, const mc_packet *like, uint8_t from, const uint8_t *to,
                       const mc_neighbour_message *m);

#endif
