#define _GNU_SOURCE
#include "io/port.h"

#include <arpa/inet.h>
#include <errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

/* Every slot can take a 64 KiB segment. Their size is an odd number of cache lines, so that the
 * headers of successive frames do not compete for one cache set. */
#define BLOCK_SIZE ((size_t)1 << 20)
#define BLOCKS 64
#define SLOTS_PER_BLOCK 15
#define SLOTS (BLOCKS * SLOTS_PER_BLOCK)
#define SLOT_SIZE (1091 * 64)
#define TAG_LEN 4
#define SEND_BUFFER (8 << 20)
#define SEND_WAIT_MS 20

struct mc_port {
    int fd;
    mc_counters *count;
    uint8_t *ring;
    size_t first, taken; /* the slots that the engine has */
    size_t queued;
    struct mmsghdr messages[MC_BATCH];
    struct iovec parts[MC_BATCH][2];
    struct virtio_net_hdr headers[MC_BATCH];
};

static bool set(const mc_port *port, int level, int option, int value) {
    return setsockopt(port->fd, level, option, &value, sizeof value) == 0;
}

static bool configure(mc_port *port, int index, mc_error *error) {
    /* Protocol 0 receives nothing until the bind, so no other interface's frame slips in. */
    if ((port->fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)) < 0)
        return mc_fail(error, errno, "open a packet socket");
    if (!set(port, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        !set(port, SOL_PACKET, PACKET_VNET_HDR, 1) ||
        !set(port, SOL_PACKET, PACKET_RESERVE, TAG_LEN) ||
        !set(port, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1))
        return mc_fail(error, errno, "set up the packet socket (it needs Linux 4.20)");
    if (!set(port, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER))
        set(port, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER);

    struct tpacket_req request = {BLOCK_SIZE, BLOCKS, SLOT_SIZE, SLOTS};
    if (setsockopt(port->fd, SOL_PACKET, PACKET_RX_RING, &request, sizeof request))
        return mc_fail(error, errno, "make the receive ring");
    void *ring = mmap(NULL, BLOCKS * BLOCK_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, port->fd, 0);
    if (ring == MAP_FAILED)
        return mc_fail(error, errno, "map the receive ring");
    port->ring = ring;

    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = index};
    struct packet_mreq everything = {.mr_ifindex = index, .mr_type = PACKET_MR_PROMISC};
    if (bind(port->fd, (struct sockaddr *)&address, sizeof address) ||
        setsockopt(port->fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &everything, sizeof everything))
        return mc_fail(error, errno, "attach to the interface");
    return true;
}

mc_port *mc_port_open(int index, mc_counters *count, mc_error *error) {
    mc_port *port = calloc(1, sizeof *port);
    if (!port) {
        mc_fail(error, ENOMEM, "set up the port");
        return NULL;
    }
    port->count = count;
    if (configure(port, index, error))
        return port;
    mc_port_close(port);
    return NULL;
}

int mc_port_descriptor(const mc_port *port) { return port->fd; }

static struct tpacket2_hdr *slot(const mc_port *port, size_t index) {
    index %= SLOTS;
    return (struct tpacket2_hdr *)(port->ring + index / SLOTS_PER_BLOCK * BLOCK_SIZE +
                                   index % SLOTS_PER_BLOCK * SLOT_SIZE);
}

/* The kernel takes the outer VLAN tag out of the frame. */
static void restore_tag(mc_frame *frame, const struct tpacket2_hdr *h, uint32_t status) {
    frame->data = memmove(frame->data - TAG_LEN, frame->data, 2 * ETH_ALEN);
    mc_put16(frame->data + 12, status & TP_STATUS_VLAN_TPID_VALID ? h->tp_vlan_tpid : ETH_P_8021Q);
    mc_put16(frame->data + 14, h->tp_vlan_tci);
    frame->len += TAG_LEN;
    frame->sum_start += TAG_LEN;
}

static void read_slot(mc_frame *frame, struct tpacket2_hdr *h, uint32_t status) {
    struct virtio_net_hdr offload;
    uint8_t *data = (uint8_t *)h + h->tp_mac;
    memcpy(&offload, data - sizeof offload, sizeof offload);
    *frame = (mc_frame){.data = data,
                        .len = h->tp_snaplen,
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

size_t mc_port_receive(mc_port *port, mc_packet *packets, size_t room) {
    size_t count = 0;
    for (; port->taken < room; port->taken++) {
        struct tpacket2_hdr *h = slot(port, port->first + port->taken);
        uint32_t status = __atomic_load_n(&h->tp_status, __ATOMIC_ACQUIRE);
        if (!(status & TP_STATUS_USER))
            break;
        if (h->tp_snaplen < h->tp_len)
            port->count->dropped_too_long++;
        else
            read_slot(&packets[count++].frame, h, status);
    }
    return count;
}

void mc_port_release(mc_port *port) {
    for (; port->taken; port->taken--) {
        __atomic_store_n(&slot(port, port->first)->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        port->first = (port->first + 1) % SLOTS;
    }
}

void mc_port_send(mc_port *port, const mc_frame *frame) {
    if (port->queued == MC_BATCH)
        mc_port_flush(port);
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

void mc_port_flush(mc_port *port) {
    bool waited = false;
    for (size_t done = 0; done < port->queued;) {
        int sent = sendmmsg(port->fd, port->messages + done, (unsigned)(port->queued - done), 0);
        if (sent > 0) {
            done += (size_t)sent;
        } else if (errno == EAGAIN && !waited) {
            waited =
                poll(&(struct pollfd){.fd = port->fd, .events = POLLOUT}, 1, SEND_WAIT_MS) <= 0;
        } else if (errno != EINTR) {
            port->count->dropped_too_long += errno == EMSGSIZE;
            port->count->dropped_on_send += errno != EMSGSIZE;
            done++;
        }
    }
    port->queued = 0;
}

bool mc_port_check(mc_port *port) {
    struct tpacket_stats stats = {0};
    struct sockaddr_ll address = {0};
    int pending;
    getsockopt(port->fd, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
    port->count->dropped_on_receive += stats.tp_drops;
    /* A link that goes down leaves an error, which would wake every poll until it is read. */
    getsockopt(port->fd, SOL_SOCKET, SO_ERROR, &pending, &(socklen_t){sizeof pending});
    getsockname(port->fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    return address.sll_ifindex > 0;
}

void mc_port_close(mc_port *port) {
    if (!port)
        return;
    if (port->ring)
        munmap(port->ring, BLOCKS * BLOCK_SIZE);
    if (port->fd >= 0)
        close(port->fd);
    free(port);
}
