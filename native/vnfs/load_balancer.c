/* Gives each flow to a virtual address one of the back ends. The engine rewrites the packets. */
#include <middleclick_vnf.h>
#include <string.h>

#define FIRST_PORT 1024
#define PORT_TRIES 128

typedef struct {
    uint32_t count;
    uint32_t turn, next_port; /* these two move on as flows come */
    uint8_t source[16];
    bool hides_source, by_hash;
    mc_endpoint backends[]; /* a port of 0 stays as the client gave it */
} balancer;

/* Not keyed: every box, and every run, has to come to the same choice. */
static uint64_t weight(const mc_endpoint *client, const mc_endpoint *backend) {
    uint64_t hash = backend->port;
    for (size_t at = 0; at < 32; at += 4) {
        hash += mc_get32(at < 16 ? client->address + at : backend->address + at - 16) + at;
        hash *= UINT64_C(0x9e3779b97f4a7c15);
        hash ^= hash >> 29;
    }
    return hash;
}

/* Rendezvous hashing: a change to the list moves only the clients that it must. */
static const mc_endpoint *choose(balancer *b, const mc_endpoint *client) {
    if (!b->by_hash)
        return &b->backends[b->turn = (b->turn + 1) % b->count];
    const mc_endpoint *best = b->backends;
    uint64_t highest = 0;
    for (const mc_endpoint *backend = b->backends; backend < b->backends + b->count; backend++) {
        uint64_t w = weight(client, backend);
        if (w > highest)
            best = backend, highest = w;
    }
    return best;
}

static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    bool *placed = state;
    if (*placed)
        return MC_PASS;
    if (!mc_is_whole(p) || p->related || !p->from_client)
        return MC_REFUSE;
    balancer *b = call->self;
    mc_endpoint ends[2];
    call->api->endpoints(p, ends);
    const mc_endpoint *backend = choose(b, &ends[0]);
    memcpy(ends[1].address, backend->address, sizeof backend->address);
    if (backend->port && mc_has_ports(p))
        ends[1].port = backend->port;
    if (!b->hides_source)
        return (*placed = call->api->translate(call, p, ends, false)) ? MC_PASS : MC_REFUSE;

    memcpy(ends[0].address, b->source, sizeof b->source);
    uint32_t tries = PORT_TRIES * call->workers * MC_MAX(call->box->room, 1);
    for (uint32_t i = 0; i < tries && !*placed; i++) {
        b->next_port = (b->next_port + 1) % (65536 - FIRST_PORT);
        ends[0].port = (uint16_t)(FIRST_PORT + b->next_port);
        if (!mc_has_ports(p))
            ends[1].port = ends[0].port;
        *placed = call->api->translate(call, p, ends, false);
    }
    if (!*placed)
        call->api->emit(call, "ports_exhausted", NULL, 0);
    return *placed ? MC_PASS : MC_REFUSE;
}

MC_EXPORT const mc_vnf_class mc_load_balancer = {MC_VNF_ABI, sizeof(bool), .process = process};
