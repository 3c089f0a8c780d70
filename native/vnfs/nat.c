/* Address and port translation (RFC 4787, 5382, 5508). This file chooses the outside port; the
 * engine rewrites the packets.
 *
 * An inside address and port has one outside port, whoever it talks to, for as long as any of its
 * flows lives. That table is used only when a flow begins and when it ends. Each worker of each
 * box hands out the ports whose answers come back to it. */
#include <middleclick_vnf.h>
#include <stdlib.h>
#include <string.h>

#define PORTS 65536

typedef struct {
    uint8_t address[16];
    uint16_t first, last; /* outside ports */
    bool open;            /* anyone outside can reach a mapped port */
} options;

typedef struct {
    mc_endpoint inside;
    uint16_t next; /* in its bucket; 0 ends that */
    uint32_t flows;
} mapping;

/* One for each protocol. */
typedef struct {
    mapping by_port[PORTS];
    uint16_t buckets[PORTS];
    uint32_t used;
} port_space;

typedef struct {
    const options *options;
    port_space spaces[3];
    bool surveyed;
    mc_box box; /* as it was then */
    bool ours[PORTS];
    uint32_t our_count;
} nat;

/* The mappings that a flow uses: two if it turns back to the inside. */
typedef struct {
    uint16_t ports[2];
    uint8_t space;
} session;

static void *create(const void *given, size_t len) {
    nat *n = len >= offsetof(options, open) + 1 ? calloc(1, sizeof *n) : NULL;
    if (n)
        n->options = given;
    return n;
}

static uint16_t *bucket(mc_call *call, port_space *space, const mc_endpoint *inside) {
    return &space->buckets[call->api->hash(call, inside) % PORTS];
}

static void survey(mc_call *call, const mc_packet *outbound) {
    nat *n = call->self;
    mc_endpoint ends[2] = {0};
    memcpy(ends[0].address, n->options->address, sizeof ends[0].address);
    n->our_count = 0;
    n->box = *call->box;
    for (uint32_t port = n->options->first; port <= n->options->last; port++) {
        ends[0].port = (uint16_t)port;
        n->our_count += n->ours[port] = call->api->owns(call, outbound, ends);
    }
    n->surveyed = true;
}

/* A chain from before a reload may still be using the port for this peer. */
static bool is_free(mc_call *call, const mc_packet *p, const port_space *space, uint16_t port) {
    const nat *n = call->self;
    if (!n->ours[port] || space->by_port[port].flows)
        return false;
    mc_endpoint ends[2];
    call->api->endpoints(p, ends);
    memcpy(ends[0].address, n->options->address, sizeof ends[0].address);
    ends[0].port = port;
    ends[1].port = mc_has_ports(p) ? ends[1].port : port;
    return call->api->owns(call, p, ends);
}

/* The same port if it is free, else the next one of the same parity (RFC 4787, REQ-4), else any. */
static uint16_t free_port(mc_call *call, const mc_packet *p, const port_space *space,
                          const mc_endpoint *inside) {
    const nat *n = call->self;
    uint32_t count = n->options->last - n->options->first + 1u,
             hash = call->api->hash(call, inside);
    if (space->used >= n->our_count)
        return 0;
    if (is_free(call, p, space, inside->port))
        return inside->port;
    for (uint32_t i = 0; i < 2 * count; i++) {
        uint16_t port = (uint16_t)(n->options->first + (hash % count + i) % count);
        if ((i >= count || port % 2 == inside->port % 2) && is_free(call, p, space, port))
            return port;
    }
    return 0;
}

static uint16_t take_port(mc_call *call, const mc_packet *p, port_space *space,
                          const mc_endpoint *inside) {
    uint16_t *first = bucket(call, space, inside), port = *first;
    while (port && memcmp(&space->by_port[port].inside, inside, sizeof *inside))
        port = space->by_port[port].next;
    if (!port) {
        if (!(port = free_port(call, p, space, inside)))
            return 0;
        space->by_port[port] = (mapping){*inside, *first, 0};
        *first = port;
        space->used++;
    }
    space->by_port[port].flows++;
    return port;
}

static void give_ports_back(mc_call *call, void *state) {
    const session *s = state;
    port_space *space = &((nat *)call->self)->spaces[s->space];
    for (int i = 0; i < 2; i++) {
        mapping *m = &space->by_port[s->ports[i]];
        if (!s->ports[i] || --m->flows)
            continue;
        uint16_t *link = bucket(call, space, &m->inside);
        while (*link != s->ports[i])
            link = &space->by_port[*link].next;
        *link = m->next;
        space->used--;
    }
}

static mc_verdict start(mc_call *call, mc_packet *p, session *s) {
    nat *n = call->self;
    port_space *space = &n->spaces[s->space];
    mc_endpoint ends[2];
    call->api->endpoints(p, ends);
    bool outbound = p->frame.from == MC_INSIDE;
    bool to_us = !memcmp(ends[1].address, n->options->address, sizeof ends[1].address);
    if (outbound && (!n->surveyed || memcmp(&n->box, call->box, sizeof n->box)))
        survey(call, p);
    /* The two inside hosts may have their ports on different workers, or boxes. */
    if (to_us && outbound && (call->workers > 1 || call->box->room)) {
        call->api->emit(call, "hairpin_refused", NULL, 0);
        return MC_REFUSE;
    }
    if (to_us) {
        mapping *target = &space->by_port[ends[1].port];
        if (!target->flows || !mc_has_ports(p) || !(outbound || n->options->open))
            return MC_REFUSE;
        target->flows++;
        s->ports[1] = ends[1].port;
        ends[1] = target->inside;
    } else if (!outbound) {
        return MC_REFUSE;
    }
    if (outbound) {
        ends[0].port = s->ports[0] = take_port(call, p, space, &ends[0]);
        memcpy(ends[0].address, n->options->address, sizeof ends[0].address);
        if (!mc_has_ports(p))
            ends[1].port = ends[0].port;
    }
    if ((!outbound || s->ports[0]) && call->api->translate(call, p, ends, outbound && to_us))
        return MC_PASS;
    if (outbound && !s->ports[0])
        call->api->emit(call, "ports_exhausted", NULL, 0);
    give_ports_back(call, s);
    return MC_REFUSE;
}

static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    session *s = state;
    if (s->ports[0] || s->ports[1])
        return MC_PASS;
    if (!mc_is_whole(p) || p->related)
        return MC_REFUSE;
    bool is_request = mc_is_echo(p) && (mc_transport(p)[0] == 8 || mc_transport(p)[0] == 128);
    if (p->at.protocol != MC_TCP && p->at.protocol != MC_UDP && !is_request)
        return MC_REFUSE;
    s->space = p->at.protocol == MC_TCP ? 0 : p->at.protocol == MC_UDP ? 1 : 2;
    return start(call, p, s);
}

MC_EXPORT const mc_vnf_class mc_nat = {MC_VNF_ABI, sizeof(session), create,
                                       free,       process,         give_ports_back};
