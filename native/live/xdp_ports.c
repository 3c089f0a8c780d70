/* Ports on AF_XDP. All of a worker's sockets share one memory of equal chunks, so a frame that
 * passes, changed or not, is sent from where it arrived. There are no offloads. */
#define _GNU_SOURCE
#include <errno.h>
#include <net/if.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "live/xdp.h"
#include "live/xsk.h"
#include "wire/checksum.h"

/* What the kernel keeps free at the start of a chunk. */
#define HEADROOM 256
#define LINK_HEADER 22
/* The most chunks that one port may have on their way out. */
#define SENDING 2048

enum { ENGINE = 1, UNSENT = 2, SENDER = 4, RECEIVER = 8 };

/* These outlive a worker. A chunk is marked before the kernel gets it and unmarked after it is
 * back, so a crash can lose a few chunks, but never has one used twice. */
typedef struct {
    uint8_t holders;
    uint8_t side; /* of the socket that has it */
    uint16_t socket;
} chunk;

typedef struct {
    mc_xdp_interface interface;
    mc_xsk sockets[MC_MAX_QUEUES]; /* the first one sends */
    size_t count, turn;
    uint32_t sending, published; /* the second is an index of its ring */
    bool stuck;                  /* it was waited for in vain, and has sent nothing since */
    uint64_t dropped, refused;
} port;

typedef struct {
    mc_ports ports;
    port sides[2];
    uint8_t *memory;
    size_t size;
    unsigned shift; /* of a chunk's size */
    chunk *chunks;  /* they follow the memory */
    uint32_t *free, free_count;
    uint32_t taken[MC_TURN];
    size_t taken_count;
    chunk giver; /* the socket that those came from */
} pair;

static void let_go(pair *x, uint32_t number, uint8_t holder) {
    if (!(x->chunks[number].holders &= (uint8_t)~holder))
        x->free[x->free_count++] = number;
}

static void refill(pair *x, chunk to, size_t count) {
    mc_xsk *s = &x->sides[to.side].sockets[to.socket];
    while (count-- && x->free_count) {
        x->chunks[x->free[--x->free_count]] = to;
        s->fill.chunks[mc_xsk_step(&s->fill)] = (uint64_t)x->free[x->free_count] << x->shift;
    }
    mc_xsk_produce(&s->fill);
    if (mc_xsk_sleeps(&s->fill))
        recv(s->fd, NULL, 0, MSG_DONTWAIT);
}

static size_t receive(mc_ports *ports, int side, mc_packet *packets) {
    pair *x = (pair *)ports;
    port *p = &x->sides[side];
    size_t count = 0;
    for (size_t i = 0; i < p->count && !count; i++) {
        x->giver = (chunk){RECEIVER, (uint8_t)side, (uint16_t)(p->turn++ % p->count)};
        count = mc_xsk_filled(&p->sockets[x->giver.socket].rx);
    }
    if (!count)
        return 0;
    mc_xsk_ring *rx = &p->sockets[x->giver.socket].rx;
    x->taken_count = count = MC_MIN(count, MC_TURN);
    for (size_t i = 0; i < count; i++) {
        struct xdp_desc d = rx->frames[mc_xsk_step(rx)];
        x->taken[i] = (uint32_t)(d.addr >> x->shift);
        packets[i].frame =
            (mc_frame){.data = x->memory + d.addr, .len = d.len, .link = MC_LINK_ETHERNET};
        __builtin_prefetch(packets[i].frame.data);
    }
    mc_xsk_consume(rx);
    for (size_t i = 0; i < count; i++)
        x->chunks[x->taken[i]].holders = ENGINE;
    for (size_t i = 0; i < count && p->interface.unfinished_sums; i++) {
        mc_packet_parse(&packets[i]);
        mc_packet_finish_sum(&packets[i]);
    }
    return count;
}

static void release(mc_ports *ports, int side) {
    (void)side;
    pair *x = (pair *)ports;
    for (size_t i = 0; i < x->taken_count; i++)
        let_go(x, x->taken[i], ENGINE);
    if (x->taken_count)
        refill(x, x->giver, x->taken_count);
    x->taken_count = 0;
}

static void collect(pair *x, port *p) {
    mc_xsk_ring *done = &p->sockets->done;
    for (uint32_t count = mc_xsk_filled(done); count--; p->sending--) {
        uint32_t number = (uint32_t)(done->chunks[mc_xsk_step(done)] >> x->shift);
        mc_xsk_consume(done);
        let_go(x, number, UNSENT | SENDER);
        p->stuck = false;
    }
}

/* Without zero-copy, each call sends only a few frames, and ends at one that the driver drops. */
static void flush_port(pair *x, port *p) {
    mc_xsk *s = p->sockets;
    for (; p->published != s->tx.at; p->published++) {
        chunk *c = &x->chunks[s->tx.frames[p->published % MC_XSK_RING].addr >> x->shift];
        c->side = p != x->sides;
        c->holders |= SENDER;
    }
    mc_xsk_produce(&s->tx);
    for (uint32_t before = UINT32_MAX, left; (left = mc_xsk_pending(&s->tx)) && left < before;
         before = left)
        if (mc_xsk_sleeps(&s->tx) && send(s->fd, NULL, 0, MSG_DONTWAIT) < 0 && errno == EBUSY)
            x->ports.count->dropped_on_send++;
    collect(x, p);
}

static void flush(mc_ports *ports) {
    pair *x = (pair *)ports;
    ports->unsent = false;
    for (port *p = x->sides; p < x->sides + 2; p++) {
        if (p->sending)
            flush_port(x, p);
        ports->unsent |= mc_xsk_pending(&p->sockets->tx) > 0;
    }
}

static bool make_room(pair *x, port *p) {
    flush_port(x, p);
    for (int i = 0; i < 10 * MC_SEND_WAIT_MS && p->sending == SENDING && !p->stuck; i++) {
        usleep(100);
        flush_port(x, p);
    }
    return !(p->stuck = p->sending == SENDING);
}

static void send_frame(mc_ports *ports, int side, const mc_frame *frame) {
    pair *x = (pair *)ports;
    port *p = &x->sides[side];
    if (frame->len > p->interface.mtu + LINK_HEADER) {
        ports->count->dropped_too_long++;
        return;
    }
    if ((p->sending == SENDING && !make_room(x, p)) || !x->free_count) {
        ports->count->dropped_on_send++;
        return;
    }
    uint64_t at = (uintptr_t)frame->data - (uintptr_t)x->memory;
    if (at >= x->size || x->chunks[at >> x->shift].holders != ENGINE) {
        at = ((uint64_t)x->free[--x->free_count] << x->shift) + HEADROOM;
        memcpy(x->memory + at, frame->data, frame->len);
    }
    x->chunks[at >> x->shift].holders |= UNSENT;
    p->sending++;
    mc_xsk_ring *tx = &p->sockets->tx;
    tx->frames[mc_xsk_step(tx)] = (struct xdp_desc){.addr = at, .len = frame->len};
}

static void read_losses(const port *p, uint64_t *dropped, uint64_t *refused) {
    for (const mc_xsk *s = p->sockets; s < p->sockets + p->count; s++) {
        struct xdp_statistics stats = {0};
        getsockopt(s->fd, SOL_XDP, XDP_STATISTICS, &stats, &(socklen_t){sizeof stats});
        *dropped += stats.rx_dropped + stats.rx_ring_full;
        *refused += stats.tx_invalid_descs;
    }
}

static bool check(mc_ports *ports, int side) {
    port *p = &((pair *)ports)->sides[side];
    uint64_t dropped = 0, refused = 0;
    read_losses(p, &dropped, &refused);
    ports->count->dropped_on_receive += dropped - p->dropped;
    ports->count->dropped_on_send += refused - p->refused;
    p->dropped = dropped;
    p->refused = refused;
    return if_indextoname((unsigned)p->interface.index, (char[IF_NAMESIZE]){0}) || errno != ENXIO;
}

static void close_sockets(pair *x) {
    for (port *p = x->sides; p < x->sides + 2; p++)
        while (p->count)
            mc_xsk_close(&p->sockets[--p->count]);
}

static void close_ports(mc_ports *ports) {
    pair *x = (pair *)ports;
    close_sockets(x);
    if (x->memory)
        munmap(x->memory, x->size + (x->size >> x->shift) * sizeof(chunk));
    free(x->free);
    free(x);
}

/* The chunks that each of a port's queues has to receive into. */
static size_t depth(size_t queues) { return MC_MAX(MC_XSK_RING / queues, 512); }

/* Enough that there is always a free chunk: for every ring when full, and for one turn. The mapping
 * is shared, or a fork would leave the worker with a copy of what the kernel writes to. */
static bool make_memory(pair *x, size_t receiving) {
    uint32_t mtu = MC_MAX(x->sides[0].interface.mtu, x->sides[1].interface.mtu);
    x->shift = HEADROOM + LINK_HEADER + mtu <= 2048 ? 11 : 12;
    size_t chunks = receiving + 2 * SENDING + MC_TURN;
    x->size = chunks << x->shift;
    void *memory = mmap(NULL, x->size + chunks * sizeof(chunk), PROT_READ | PROT_WRITE,
                        MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return false;
    x->memory = memory;
    x->chunks = (chunk *)(x->memory + x->size);
    return (x->free = calloc(chunks, sizeof *x->free));
}

/* Takes up the rings where they are, and works out the rest from the marks on the chunks. */
static void resume(mc_ports *ports, bool inherited) {
    pair *x = (pair *)ports;
    size_t receiving[2][MC_MAX_QUEUES] = {0};
    for (uint32_t number = 0; number < x->size >> x->shift; number++) {
        chunk *c = &x->chunks[number];
        let_go(x, number, ENGINE | UNSENT);
        x->sides[c->side].sending += !!(c->holders & SENDER);
        receiving[c->side][c->socket] += !!(c->holders & RECEIVER);
    }
    for (uint8_t side = 0; side < 2; side++) {
        port *p = &x->sides[side];
        for (uint16_t i = 0; i < p->count; i++) {
            mc_xsk *s = &p->sockets[i];
            s->rx.at = *s->rx.consumer;
            s->done.at = *s->done.consumer;
            s->fill.at = *s->fill.producer;
            s->tx.at = *s->tx.producer;
            refill(x, (chunk){RECEIVER, side, i}, depth(p->count) - receiving[side][i]);
        }
        p->published = p->sockets->tx.at;
        if (inherited)
            read_losses(p, &p->dropped, &p->refused);
    }
}

static bool open_sockets(pair *x, const mc_split *split, bool zero_copy, mc_error *error) {
    struct xdp_umem_reg memory;
    memset(&memory, 0, sizeof memory); /* newer kernels read its padding */
    memory.addr = (uintptr_t)x->memory;
    memory.len = x->size;
    memory.chunk_size = 1u << x->shift;
    close_sockets(x);
    for (port *p = x->sides; p < x->sides + 2; p++)
        for (uint32_t queue = split->own; queue < p->interface.queues; queue += split->workers) {
            mc_xsk *s = &p->sockets[p->count++], *first = x->sides->sockets;
            error->output = p != x->sides;
            if (!mc_xsk_open(s, &memory, s == first ? NULL : first, p->interface.index, queue,
                             zero_copy))
                return mc_fail(error, errno, "open an AF_XDP socket");
        }
    x->ports.zero_copy = zero_copy;
    return true;
}

static bool start(pair *x, const mc_xdp *xdp, const mc_split *split, mc_error *error) {
    for (int side = 0; side < 2; side++)
        for (uint32_t i = 0; i < x->sides[side].count; i++) {
            mc_xsk *s = &x->sides[side].sockets[i];
            x->ports.waits[x->ports.wait_count++] = (struct pollfd){.fd = s->fd, .events = POLLIN};
            error->output = side == MC_OUTSIDE;
            if (!mc_xdp_direct(xdp, side, split->own + i * split->workers, s->fd))
                return mc_fail(error, errno, "direct a queue to its socket");
        }
    return true;
}

mc_ports *mc_xdp_ports_open(const mc_xdp *xdp, const mc_split *split, mc_error *error) {
    pair *x = calloc(1, sizeof *x);
    if (!x) {
        mc_fail(error, ENOMEM, "set up the ports");
        return NULL;
    }
    static const mc_ports kind = {receive, release, send_frame,          flush,
                                  check,   resume,  .close = close_ports};
    x->ports = kind;
    size_t receiving = 0;
    for (int side = 0; side < 2; side++) {
        x->sides[side].interface = xdp->sides[side];
        size_t queues =
            (xdp->sides[side].queues - split->own + split->workers - 1) / split->workers;
        receiving += queues * depth(queues);
    }
    /* Sockets that share memory are all zero-copy, or none is. */
    if ((make_memory(x, receiving) || mc_fail(error, ENOMEM, "set up the ports")) &&
        (open_sockets(x, split, true, error) || open_sockets(x, split, false, error)) &&
        start(x, xdp, split, error))
        return &x->ports;
    close_ports(&x->ports);
    return NULL;
}

bool mc_ports_zero_copy(const mc_ports *ports) { return ports->zero_copy; }
