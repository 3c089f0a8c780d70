/* Finds the next hop for frames that are both from and to the box's Ethernet address, which is how
 * a translated packet says that the box has to route it. It learns only answers that it asked for.
 * It has no timer: traffic drives its retries. */
#include <stdlib.h>
#include <string.h>

#include "vnfs/neighbour.h"

#define SETS 256
#define WAYS 4
#define WAITING_FRAMES 64               /* for one next hop */
#define WAITING_BYTES ((size_t)4 << 20) /* for all */
#define RETRY MC_SECOND
#define GIVE_UP (3 * MC_SECOND)
#define FRESH (30 * MC_SECOND)

typedef struct waiting {
    struct waiting *next;
    mc_frame frame;
    uint8_t data[];
} waiting;

typedef struct {
    mc_endpoint key; /* its "port" stands for the side, the IP version and the VLAN */
    uint8_t mac[6];
    bool known;
    int64_t used, answered;
    int64_t first_asked, last_asked; /* 0 unless a question is open */
    waiting *waiting;                /* newest first */
    size_t count;
} neighbour;

typedef struct {
    const mc_addresses *addresses;
    size_t waiting_bytes;
    neighbour cache[SETS][WAYS];
} querier;

static void *create(const void *options, size_t len) {
    querier *q = len ? calloc(1, sizeof *q) : NULL;
    if (q)
        q->addresses = options;
    return q;
}

/* Sends the waiting frames, oldest first, or without `call` drops them. */
static void empty(querier *q, const neighbour *n, waiting *w, mc_call *call) {
    if (!w)
        return;
    empty(q, n, w->next, call);
    memcpy(w->data, n->mac, 6);
    if (call)
        call->api->send(call, &w->frame, false);
    q->waiting_bytes -= w->frame.len;
    free(w);
}

static void flush(querier *q, neighbour *n, mc_call *call) {
    empty(q, n, n->waiting, call);
    n->waiting = NULL;
    n->count = 0;
    n->first_asked = n->last_asked = 0;
}

static void give_up(mc_call *call, neighbour *n) {
    call->api->count_drops(call, n->count);
    flush(call->self, n, NULL);
}

static void destroy(void *self) {
    querier *q = self;
    for (size_t i = 0; i < SETS * WAYS; i++)
        flush(q, &q->cache[i / WAYS][i % WAYS], NULL);
    free(q);
}

static neighbour *find(mc_call *call, const mc_packet *p, uint8_t side, uint8_t version,
                       const uint8_t *address, bool add) {
    querier *q = call->self;
    mc_endpoint key = {.port = (uint16_t)(side << 15 | (version == 6) << 14 | p->at.vlan[0])};
    memcpy(key.address, address, version == 4 ? 4 : 16);
    neighbour *set = q->cache[call->api->hash(call, &key) % SETS], *oldest = set;
    for (neighbour *n = set; n < set + WAYS; n++) {
        if (n->used && !memcmp(&n->key, &key, sizeof key))
            return n;
        oldest = n->used < oldest->used ? n : oldest;
    }
    if (!add)
        return NULL;
    give_up(call, oldest);
    *oldest = (neighbour){.key = key};
    return oldest;
}

static bool is_on_link(const mc_address *a, const uint8_t *address) {
    size_t whole = a->prefix / 8, bits = a->prefix % 8;
    return !memcmp(a->address, address, whole) &&
           (!bits || (a->address[whole] ^ address[whole]) >> (8 - bits) == 0);
}

/* Our address on the network of `address`; or with `router`, our router. */
static const uint8_t *search(const mc_addresses *list, uint8_t version, const uint8_t *address,
                             bool router) {
    for (const mc_address *a = list->entries; a < list->entries + list->count; a++)
        if (a->version == version && (a->role == MC_ROUTER) == router &&
            (router || is_on_link(a, address)))
            return a->address;
    return NULL;
}

/* Without an address on the target's network, IPv4 asks as a probe, and IPv6 from link-local. */
static void ask(mc_call *call, const mc_packet *p, const uint8_t *target) {
    const querier *q = call->self;
    mc_neighbour_message m = {.version = p->at.version};
    const uint8_t *ours = search(q->addresses, m.version, target, false);
    memcpy(m.target, target, mc_address_len(p));
    memcpy(m.mac, call->mac, 6);
    if (ours) {
        memcpy(m.other, ours, 16);
    } else if (m.version == 6) {
        mc_put16(m.other, 0xfe80);
        memcpy(m.other + 10, call->mac, 6);
    }
    mc_neighbour_send(call, p, p->frame.from, NULL, &m);
}

static mc_verdict make_wait(querier *q, neighbour *n, const mc_packet *p) {
    waiting *w = n->count < WAITING_FRAMES && q->waiting_bytes < WAITING_BYTES
                     ? malloc(sizeof *w + p->frame.len)
                     : NULL;
    if (!w)
        return MC_DROP;
    *w = (waiting){n->waiting, p->frame};
    w->frame.data = memcpy(w->data, p->frame.data, p->frame.len);
    n->waiting = w;
    n->count++;
    q->waiting_bytes += p->frame.len;
    return MC_TAKE;
}

static mc_verdict route(mc_call *call, mc_packet *p) {
    querier *q = call->self;
    const uint8_t *hop = mc_destination(p),
                  *router = search(q->addresses, p->at.version, hop, true);
    if (router && p->frame.from == MC_INSIDE && !search(q->addresses, p->at.version, hop, false))
        hop = router;
    neighbour *n = find(call, p, !p->frame.from, p->at.version, hop, true);
    int64_t now = n->used = MC_MAX(p->frame.time, 1);
    if (n->first_asked && now - n->first_asked > GIVE_UP) {
        give_up(call, n);
        n->known = false;
    }
    if ((!n->known || now - n->answered > FRESH) &&
        (!n->last_asked || now - n->last_asked >= RETRY)) {
        n->first_asked = n->first_asked ? n->first_asked : now;
        n->last_asked = now;
        ask(call, p, hop);
    }
    if (!n->known)
        return make_wait(q, n, p);
    memcpy(p->frame.data, n->mac, 6);
    return MC_PASS;
}

static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    (void)state;
    const uint8_t *macs = p->frame.data;
    mc_neighbour_message m;
    if (!call->live || p->frame.len < 12 || memcmp(macs, call->mac, 6))
        return MC_PASS;
    if (!memcmp(macs + 6, call->mac, 6))
        return p->at.version ? route(call, p) : MC_DROP;
    if (!mc_neighbour_read(p, &m) || !m.is_answer)
        return MC_PASS;
    call->api->share(call, p); /* any worker may have asked */
    neighbour *n = find(call, p, p->frame.from, m.version, m.target, false);
    if (n && n->first_asked && memcmp(m.mac, call->mac, 6)) {
        memcpy(n->mac, m.mac, 6);
        n->known = true;
        n->answered = p->frame.time;
        flush(call->self, n, call);
    }
    return MC_TAKE;
}

MC_EXPORT const mc_vnf_class mc_arp_querier = {MC_VNF_ABI, 0, create, destroy, process, NULL};
