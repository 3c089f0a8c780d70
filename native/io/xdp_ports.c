/* Ports on AF_XDP. All of a worker's sockets share one memory of equal chunks, so a frame that
 * passes, changed or not, is sent from where it arrived. There are no offloads. */
#define _GNU_SOURCE
#include <errno.h>
#include <net/if.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "io/xdp.h"
#include "io/xsk.h"
#include "wire/checksum.h"

/* What the kernel keeps free at the start of a chunk. */
#define HEADROOM 256
#define LINK_HEADER 22
/* The most chunks that one port may have on their way out. */
#define SENDING 2048

/* Who has a chunk that is neither free nor in a fill ring. */
enum { ENGINE = 1, SENDER = 2 };

typedef struct {
    mc_xdp_interface interface;
    mc_xsk sockets[MC_MAX_QUEUES]; /* the first one sends */
    size_t count, turn;
    uint32_t sending;
    bool stuck; /* it was waited for in vain, and has sent nothing since */
    uint64_t dropped, refused;
} port;

typedef struct {
    mc_ports ports;
    port sides[2];
    uint8_t *memory;
    size_t size;
    unsigned shift; /* of a chunk's size */
    uint8_t *holders;
    uint32_t *free, free_count;
    uint32_t taken[MC_TURN];
    size_t taken_count;
    mc_xsk *giver; /* of those */
} pair;

static void let_go(pair *x, uint32_t chunk, uint8_t holder) {
    if (!(x->holders[chunk] &= (uint8_t)~holder))
        x->free[x->free_count++] = chunk;
}

static void refill(pair *x, mc_xsk *s, size_t count) {
    while (count--)
        s->fill.chunks[mc_xsk_step(&s->fill)] = (uint64_t)x->free[--x->free_count] << x->shift;
    mc_xsk_produce(&s->fill);
    if (mc_xsk_sleeps(&s->fill))
        recv(s->fd, NULL, 0, MSG_DONTWAIT);
}

static size_t receive(mc_ports *ports, int side, mc_packet *packets) {
    pair *x = (pair *)ports;
    port *p = &x->sides[side];
    size_t count = 0;
    for (size_t i = 0; i < p->count && !count; i++) {
        x->giver = &p->sockets[p->turn++ % p->count];
        count = mc_xsk_filled(&x->giver->rx);
    }
    if (!count)
        return 0;
    mc_xsk_ring *rx = &x->giver->rx;
    x->taken_count = count = MC_MIN(count, MC_TURN);
    for (size_t i = 0; i < count; i++) {
        struct xdp_desc d = rx->frames[mc_xsk_step(rx)];
        x->holders[x->taken[i] = (uint32_t)(d.addr >> x->shift)] = ENGINE;
        packets[i].frame =
            (mc_frame){.data = x->memory + d.addr, .len = d.len, .link = MC_LINK_ETHERNET};
        __builtin_prefetch(packets[i].frame.data);
    }
    mc_xsk_consume(rx);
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
        let_go(x, (uint32_t)(done->chunks[mc_xsk_step(done)] >> x->shift), SENDER);
        p->stuck = false;
    }
    mc_xsk_consume(done);
}

/* Without zero-copy, each call sends only a few frames, and ends at one that the driver drops. */
static void flush_port(pair *x, port *p) {
    mc_xsk *s = p->sockets;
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
    if (p->sending == SENDING && !make_room(x, p)) {
        ports->count->dropped_on_send++;
        return;
    }
    uint64_t at = (uintptr_t)frame->data - (uintptr_t)x->memory;
    if (at >= x->size || x->holders[at >> x->shift] != ENGINE) {
        at = ((uint64_t)x->free[--x->free_count] << x->shift) + HEADROOM;
        memcpy(x->memory + at, frame->data, frame->len);
    }
    x->holders[at >> x->shift] |= SENDER;
    p->sending++;
    mc_xsk_ring *tx = &p->sockets->tx;
    tx->frames[mc_xsk_step(tx)] = (struct xdp_desc){.addr = at, .len = frame->len};
}

static bool check(mc_ports *ports, int side) {
    port *p = &((pair *)ports)->sides[side];
    uint64_t dropped = 0, refused = 0;
    for (const mc_xsk *s = p->sockets; s < p->sockets + p->count; s++) {
        struct xdp_statistics stats = {0};
        getsockopt(s->fd, SOL_XDP, XDP_STATISTICS, &stats, &(socklen_t){sizeof stats});
        dropped += stats.rx_dropped + stats.rx_ring_full;
        refused += stats.tx_invalid_descs;
    }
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
        munmap(x->memory, x->size);
    free(x->holders);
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
    void *memory = mmap(NULL, x->size = chunks << x->shift, PROT_READ | PROT_WRITE,
                        MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    x->memory = memory == MAP_FAILED ? NULL : memory;
    if (!x->memory || !(x->holders = calloc(chunks, 1)) || !(x->free = calloc(chunks, 4)))
        return false;
    for (; x->free_count < chunks; x->free_count++)
        x->free[x->free_count] = x->free_count;
    return true;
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
            refill(x, s, depth(x->sides[side].count));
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
    static const mc_ports kind = {receive, release, send_frame, flush, check, .close = close_ports};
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
