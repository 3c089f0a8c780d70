/* One AF_XDP socket and its four rings. */
#ifndef MC_XSK_H
#define MC_XSK_H

#include <linux/if_xdp.h>

#include "io/error.h"

#define MC_XSK_RING 4096

typedef struct {
    uint32_t *producer, *consumer, *flags;
    union {
        struct xdp_desc *frames; /* in `rx` and `tx` */
        uint64_t *chunks;        /* in `fill` and `done` */
    };
    uint32_t at; /* our own index, which the kernel sees once it is published */
    void *memory;
    size_t size;
} mc_xsk_ring;

typedef struct {
    int fd;
    mc_xsk_ring rx, tx, fill, done;
} mc_xsk;

/* Gives the socket `memory` of its own, or shares that of `first`. False leaves the reason in
 * errno, and the socket still to be closed. */
bool mc_xsk_open(mc_xsk *s, const struct xdp_umem_reg *memory, const mc_xsk *first, int interface,
                 uint32_t queue, bool zero_copy);
void mc_xsk_close(mc_xsk *s);

static inline uint32_t mc_xsk_filled(const mc_xsk_ring *r) {
    return __atomic_load_n(r->producer, __ATOMIC_ACQUIRE) - r->at;
}

/* In a ring that we fill: the entries that the kernel has not taken. */
static inline uint32_t mc_xsk_pending(const mc_xsk_ring *r) {
    return r->at - __atomic_load_n(r->consumer, __ATOMIC_ACQUIRE);
}

static inline uint32_t mc_xsk_step(mc_xsk_ring *r) { return r->at++ % MC_XSK_RING; }
static inline void mc_xsk_produce(mc_xsk_ring *r) {
    __atomic_store_n(r->producer, r->at, __ATOMIC_RELEASE);
}
static inline void mc_xsk_consume(mc_xsk_ring *r) {
    __atomic_store_n(r->consumer, r->at, __ATOMIC_RELEASE);
}

static inline bool mc_xsk_sleeps(const mc_xsk_ring *r) {
    return __atomic_load_n(r->flags, __ATOMIC_RELAXED) & XDP_RING_NEED_WAKEUP;
}

#endif
