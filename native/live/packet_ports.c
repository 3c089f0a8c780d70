/* Ports on AF_PACKET, with the interfaces' offloads left on: frames carry a virtio header, so a
 * 64 KiB segment passes as one frame and checksums stay with the kernel.
 *
 * Frames arrive in a TPACKET_V2 ring, as V3's block timer would add latency. Those that are longer
 * than a slot wait in the socket's queue, and are copied only when their turn comes, to memory that
 * is in the cache. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "live/fanout.h"
#include "live/overtake.h"
#include "live/ports.h"

#define BLOCK_SIZE ((size_t)1 << 20)
#define BLOCKS 64
/* Odd numbers of cache lines, so that successive frames do not compete for one cache set. */
#define SHORT_SLOT (143 * 64)
#define LONG_SLOT (1091 * 64)
#define TAG_LEN 4
/* Room before a long frame, for its virtio header and its tag. */
#define DATA_AT 64
#define SEND_BUFFER (8 << 20)
#define RECEIVE_BUFFER (32 << 20)
/* A turn also ends at so many bytes of long frames, or so many new connections: their handshakes
 * then come round quickly. */
#define TURN_BYTES ((size_t)512 << 10)
#define TURN_OPENINGS 4
/* So many frames of each turn are taken from the front, however many could overtake. */
#define FRONT 4
/* Long enough for other cores to finish the slots that they have begun. */
#define SETTLE_US 500

typedef struct {
    int fd;
    mc_ports *ports;
    bool alone; /* a monitor port, which also shows what the host sends */
    bool lost;  /* where the kernel is in the ring is not known */
    uint8_t *ring;
    uint32_t slot_size, slots_per_block, slots;
    uint32_t first, taken; /* the slots that the engine has */
    uint32_t seen;         /* those from `first` on that have a ticket */
    mc_ticket tickets[BLOCKS * (BLOCK_SIZE / SHORT_SLOT)];
    mc_lanes lanes;
    size_t queued;
    struct mmsghdr messages[MC_BATCH];
    struct iovec parts[MC_BATCH][2];
    struct virtio_net_hdr headers[MC_BATCH];
} mc_port;

typedef struct {
    mc_ports ports;
    mc_port sides[2];
    uint8_t long_frames[TURN_BYTES + LONG_SLOT];
} pair;

static mc_port *port_of(mc_ports *ports, int side) { return &((pair *)ports)->sides[side]; }

static bool set(const mc_port *port, int level, int option, int value) {
    return setsockopt(port->fd, level, option, &value, sizeof value) == 0;
}

/* A long queue takes CAP_NET_ADMIN, or a high rmem_max. Without one, every slot is long. */
static void choose_slots(mc_port *port) {
    int granted = 0;
    if (!set(port, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER))
        set(port, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER);
    getsockopt(port->fd, SOL_SOCKET, SO_RCVBUF, &granted, &(socklen_t){sizeof granted});
    bool queues = granted >= RECEIVE_BUFFER && set(port, SOL_PACKET, PACKET_COPY_THRESH, 1);
    port->slot_size = queues ? SHORT_SLOT : LONG_SLOT;
    port->slots_per_block = BLOCK_SIZE / port->slot_size;
    port->slots = BLOCKS * port->slots_per_block;
}

static bool configure(mc_port *port, int index, bool shared, mc_error *error) {
    /* Protocol 0 receives nothing until the bind, so no other interface's frame slips in. */
    if ((port->fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)) < 0)
        return mc_fail(error, errno, "open a packet socket");
    if (!set(port, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        !set(port, SOL_PACKET, PACKET_VNET_HDR, 1) ||
        !set(port, SOL_PACKET, PACKET_RESERVE, TAG_LEN) ||
        !set(port, SOL_PACKET, PACKET_IGNORE_OUTGOING, !port->alone))
        return mc_fail(error, errno, "set up the packet socket (it needs Linux 4.20)");
    if (!set(port, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER))
        set(port, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER);

    choose_slots(port);
    struct tpacket_req request = {BLOCK_SIZE, BLOCKS, port->slot_size, port->slots};
    if (setsockopt(port->fd, SOL_PACKET, PACKET_RX_RING, &request, sizeof request))
        return mc_fail(error, errno, "make the receive ring");
    void *ring = mmap(NULL, BLOCKS * BLOCK_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, port->fd, 0);
    if (ring == MAP_FAILED)
        return mc_fail(error, errno, "map the receive ring");
    port->ring = ring;

    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = index};
    struct packet_mreq everything = {.mr_ifindex = index, .mr_type = PACKET_MR_PROMISC};
    if ((shared && !mc_socket_deafen(port->fd)) ||
        bind(port->fd, (struct sockaddr *)&address, sizeof address) ||
        setsockopt(port->fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &everything, sizeof everything))
        return mc_fail(error, errno, "attach to the interface");
    return true;
}

/* Counted from the first that has not been released. */
static struct tpacket2_hdr *slot(const mc_port *port, uint32_t ahead) {
    uint32_t index = (port->first + ahead) % port->slots;
    return (struct tpacket2_hdr *)(port->ring + index / port->slots_per_block * BLOCK_SIZE +
                                   index % port->slots_per_block * port->slot_size);
}

static mc_ticket *ticket(mc_port *port, uint32_t ahead) {
    return &port->tickets[(port->first + ahead) % port->slots];
}

/* NULL unless the kernel has put a frame there. */
static struct tpacket2_hdr *filled(const mc_port *port, uint32_t ahead) {
    struct tpacket2_hdr *h = slot(port, ahead);
    return __atomic_load_n(&h->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER ? h : NULL;
}

static uint8_t *bytes_of(struct tpacket2_hdr *h) { return (uint8_t *)h + h->tp_mac; }

/* The kernel takes the outer VLAN tag out of the frame. */
static void restore_tag(mc_frame *frame, const struct tpacket2_hdr *h, uint32_t status) {
    frame->data = memmove(frame->data - TAG_LEN, frame->data, 2 * ETH_ALEN);
    mc_put16(frame->data + 12, status & TP_STATUS_VLAN_TPID_VALID ? h->tp_vlan_tpid : ETH_P_8021Q);
    mc_put16(frame->data + 14, h->tp_vlan_tci);
    frame->len += TAG_LEN;
    frame->sum_start += TAG_LEN;
}

static void describe(mc_frame *frame, const struct tpacket2_hdr *h, uint8_t *data) {
    uint32_t status = h->tp_status;
    struct virtio_net_hdr offload;
    memcpy(&offload, data - sizeof offload, sizeof offload);
    *frame = (mc_frame){.data = data,
                        .len = h->tp_len,
                        .link = MC_LINK_ETHERNET,
                        .segment_size = offload.gso_type ? offload.gso_size : 0,
                        .segment_kind = offload.gso_type,
                        .sum_start = offload.csum_start,
                        .sum_offset = offload.csum_offset,
                        .sum = offload.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM ? MC_SUM_PARTIAL
                               : status & TP_STATUS_CSUM_VALID             ? MC_SUM_VERIFIED
                                                                           : MC_SUM_UNCHECKED};
    if (status & TP_STATUS_VLAN_VALID && frame->len >= ETH_HLEN)
        restore_tag(frame, h, status);
}

/* Reads the frame that a slot stands for from the queue. NULL if it does not fit. */
static uint8_t *fetch(mc_port *port, const struct tpacket2_hdr *h, uint8_t *to) {
    enum { BEFORE = sizeof(struct virtio_net_hdr) };
    ssize_t got;
    /* A link that has gone down is reported once, ahead of the frames. */
    do
        got = recv(port->fd, to + DATA_AT - BEFORE, LONG_SLOT - DATA_AT + BEFORE, 0);
    while (got < 0 && (errno == ENETDOWN || errno == EINTR));
    return got == (ssize_t)h->tp_len + BEFORE ? to + DATA_AT : NULL;
}

/* Gives the new frames their tickets, and takes those that overtake. */
static size_t look_ahead(mc_port *port, mc_packet *packets) {
    size_t count = 0;
    struct tpacket2_hdr *h;
    for (; count < MC_TURN - FRONT && port->seen < port->slots && (h = filled(port, port->seen));
         port->seen++) {
        mc_frame frame = {.data = bytes_of(h),
                          .len = h->tp_snaplen,
                          .missing = h->tp_len - h->tp_snaplen,
                          .link = MC_LINK_ETHERNET};
        *ticket(port, port->seen) = mc_lanes_join(&port->lanes, &frame, port->seen >= FRONT);
        if (ticket(port, port->seen)->overtakes)
            describe(&packets[count++].frame, h, frame.data);
    }
    return count;
}

/* A dead worker has left the ring and the queue at unknown places, so both are emptied. */
static void start_over(mc_port *port) {
    mc_socket_deafen(port->fd);
    usleep(SETTLE_US);
    while (recv(port->fd, ((pair *)port->ports)->long_frames, LONG_SLOT, 0) >= 0 ||
           errno == ENETDOWN || errno == EINTR)
        continue;
    for (uint32_t i = 0; i < port->slots; i++) {
        port->ports->count->dropped_on_receive += filled(port, i) != NULL;
        __atomic_store_n(&slot(port, i)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    }
    port->lost = true;
    mc_socket_listen(port->fd, port->alone);
}

static void resume(mc_ports *ports, bool inherited) {
    for (size_t side = 0; inherited && side < ports->wait_count; side++)
        start_over(port_of(ports, (int)side));
}

/* The first frame after that shows where the kernel is. */
static bool find_place(mc_port *port) {
    struct pollfd wait = {.fd = port->fd, .events = POLLIN};
    if (poll(&wait, 1, 0) <= 0 || !(wait.revents & POLLIN))
        return false;
    uint32_t at = 0, back = 0;
    while (at < port->slots && !filled(port, at))
        at++;
    if (at == port->slots)
        return false;
    usleep(SETTLE_US);
    for (at += port->slots; back < port->slots && filled(port, at - back - 1);)
        back++;
    port->first = (port->first + at - back) % port->slots;
    if ((port->lost = back == port->slots))
        start_over(port);
    return !port->lost;
}

static size_t receive(mc_ports *ports, int side, mc_packet *packets) {
    mc_port *port = port_of(ports, side);
    if (port->lost && !find_place(port))
        return 0;
    size_t count = look_ahead(port, packets), used = 0, openings = 0;
    for (; port->taken < port->seen && count < MC_TURN && used < TURN_BYTES &&
           openings < TURN_OPENINGS;
         port->taken++) {
        mc_ticket own = *ticket(port, port->taken);
        if (own.overtakes)
            continue;
        openings += own.opens;
        bool more = mc_lanes_leave(&port->lanes, own);
        struct tpacket2_hdr *h = slot(port, port->taken);
        bool queued = h->tp_status & TP_STATUS_COPY;
        uint8_t *data = queued ? fetch(port, h, ((pair *)ports)->long_frames + used)
                        : h->tp_snaplen == h->tp_len ? bytes_of(h)
                                                     : NULL;
        if (data) {
            describe(&packets[count].frame, h, data);
            packets[count++].frame.more = more;
            used += queued ? (h->tp_len + 2 * DATA_AT) / 64 * 64 : 0;
        } else if (queued || port->slot_size == LONG_SLOT) {
            port->ports->count->dropped_too_long++;
        } else {
            port->ports->count->dropped_on_receive++;
        }
    }
    return count;
}

static void release(mc_ports *ports, int side) {
    for (mc_port *port = port_of(ports, side); port->taken; port->taken--) {
        __atomic_store_n(&slot(port, 0)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        port->seen--;
        port->first = (port->first + 1) % port->slots;
    }
}

static void flush_port(mc_port *port) {
    bool waited = false;
    for (size_t done = 0; done < port->queued;) {
        int sent = sendmmsg(port->fd, port->messages + done, (unsigned)(port->queued - done), 0);
        if (sent > 0) {
            done += (size_t)sent;
        } else if (errno == EAGAIN && !waited) {
            waited =
                poll(&(struct pollfd){.fd = port->fd, .events = POLLOUT}, 1, MC_SEND_WAIT_MS) <= 0;
        } else if (errno != EINTR) {
            port->ports->count->dropped_too_long += errno == EMSGSIZE;
            port->ports->count->dropped_on_send += errno != EMSGSIZE;
            done++;
        }
    }
    port->queued = 0;
}

static void flush(mc_ports *ports) {
    flush_port(port_of(ports, MC_INSIDE));
    flush_port(port_of(ports, MC_OUTSIDE));
}

static void send_frame(mc_ports *ports, int side, const mc_frame *frame) {
    mc_port *port = port_of(ports, side);
    if (port->queued == MC_BATCH)
        flush_port(port);
    size_t i = port->queued++;
    struct virtio_net_hdr *offload = &port->headers[i];
    *offload = (struct virtio_net_hdr){.gso_type = frame->segment_size ? frame->segment_kind : 0,
                                       .gso_size = frame->segment_size};
    if (frame->sum == MC_SUM_PARTIAL) {
        offload->flags = VIRTIO_NET_HDR_F_NEEDS_CSUM;
        offload->csum_start = frame->sum_start;
        offload->csum_offset = frame->sum_offset;
    }
    port->parts[i][0] = (struct iovec){offload, sizeof *offload};
    port->parts[i][1] = (struct iovec){frame->data, frame->len};
    port->messages[i].msg_hdr = (struct msghdr){.msg_iov = port->parts[i], .msg_iovlen = 2};
}

static bool check(mc_ports *ports, int side) {
    mc_port *port = port_of(ports, side);
    struct tpacket_stats stats = {0};
    struct sockaddr_ll address = {0};
    int pending;
    getsockopt(port->fd, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
    port->ports->count->dropped_on_receive += stats.tp_drops;
    /* A link that goes down leaves an error, which would wake every poll until it is read. */
    getsockopt(port->fd, SOL_SOCKET, SO_ERROR, &pending, &(socklen_t){sizeof pending});
    getsockname(port->fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    return address.sll_ifindex > 0;
}

static void close_ports(mc_ports *ports) {
    for (int side = 0; side < 2; side++) {
        mc_port *port = port_of(ports, side);
        if (port->ring)
            munmap(port->ring, BLOCKS * BLOCK_SIZE);
        if (port->fd >= 0)
            close(port->fd);
    }
    free(ports);
}

mc_ports *mc_packet_ports_open(const int *indexes, const mc_split *split, int *groups,
                               mc_error *error) {
    mc_ports *ports = calloc(1, sizeof(pair));
    if (!ports) {
        mc_fail(error, ENOMEM, "set up the ports");
        return NULL;
    }
    *ports = (mc_ports){receive, release, send_frame,  flush,
                        check,   resume,  close_ports, .wait_count = indexes[MC_OUTSIDE] ? 2 : 1};
    port_of(ports, MC_OUTSIDE)->fd = -1;
    for (int side = 0; side < (int)ports->wait_count; side++) {
        mc_port *port = port_of(ports, side);
        port->ports = ports;
        port->alone = ports->wait_count == 1;
        error->output = side == MC_OUTSIDE;
        bool shared = split->workers > 1;
        if (!configure(port, indexes[side], shared, error) ||
            (shared &&
             !(mc_fanout_join(port->fd, split, side, &groups[side]) &&
               mc_socket_listen(port->fd, port->alone)) &&
             !mc_fail(error, errno, "share the interface among the workers"))) {
            close_ports(ports);
            return NULL;
        }
        ports->waits[side] = (struct pollfd){.fd = port->fd, .events = POLLIN};
    }
    return ports;
}
