#define _GNU_SOURCE
#include "live/xsk.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

/* The kernel lets go of a queue some time after its last socket was closed. */
#define BIND_TRIES 200
#define BIND_PAUSE_US 10000

static bool map(int fd, mc_xsk_ring *r, int option, const struct xdp_ring_offset *at, off_t page,
                size_t entry) {
    if (setsockopt(fd, SOL_XDP, option, &(int){MC_XSK_RING}, sizeof(int)))
        return false;
    r->size = at->desc + MC_XSK_RING * entry;
    char *memory = mmap(NULL, r->size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, page);
    if (memory == MAP_FAILED)
        return false;
    r->memory = memory;
    r->producer = (uint32_t *)(memory + at->producer);
    r->consumer = (uint32_t *)(memory + at->consumer);
    r->flags = (uint32_t *)(memory + at->flags);
    r->chunks = (uint64_t *)(memory + at->desc);
    return true;
}

bool mc_xsk_open(mc_xsk *s, const struct xdp_umem_reg *memory, const mc_xsk *first, int interface,
                 uint32_t queue, bool zero_copy) {
    *s = (mc_xsk){.fd = socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0)};
    struct xdp_mmap_offsets at;
    size_t frame = sizeof(struct xdp_desc);
    if (s->fd < 0 || (!first && setsockopt(s->fd, SOL_XDP, XDP_UMEM_REG, memory, sizeof *memory)) ||
        getsockopt(s->fd, SOL_XDP, XDP_MMAP_OFFSETS, &at, &(socklen_t){sizeof at}) ||
        !map(s->fd, &s->rx, XDP_RX_RING, &at.rx, XDP_PGOFF_RX_RING, frame) ||
        !map(s->fd, &s->tx, XDP_TX_RING, &at.tx, XDP_PGOFF_TX_RING, frame) ||
        !map(s->fd, &s->fill, XDP_UMEM_FILL_RING, &at.fr, XDP_UMEM_PGOFF_FILL_RING, 8) ||
        !map(s->fd, &s->done, XDP_UMEM_COMPLETION_RING, &at.cr, XDP_UMEM_PGOFF_COMPLETION_RING, 8))
        return false;
    struct sockaddr_xdp address = {.sxdp_family = AF_XDP,
                                   .sxdp_flags = first ? XDP_SHARED_UMEM
                                                       : XDP_USE_NEED_WAKEUP |
                                                             (zero_copy ? XDP_ZEROCOPY : XDP_COPY),
                                   .sxdp_ifindex = (uint32_t)interface,
                                   .sxdp_queue_id = queue,
                                   .sxdp_shared_umem_fd = first ? (uint32_t)first->fd : 0};
    for (int tries = 1; bind(s->fd, (struct sockaddr *)&address, sizeof address); tries++) {
        if (errno != EBUSY || tries == BIND_TRIES)
            return false;
        usleep(BIND_PAUSE_US);
    }
    return true;
}

void mc_xsk_close(mc_xsk *s) {
    const mc_xsk_ring *rings[] = {&s->rx, &s->tx, &s->fill, &s->done};
    for (size_t i = 0; i < 4; i++)
        if (rings[i]->memory)
            munmap(rings[i]->memory, rings[i]->size);
    if (s->fd >= 0)
        close(s->fd);
}
