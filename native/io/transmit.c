#define _GNU_SOURCE
#include "io/transmit.h"

#include <errno.h>
#include <linux/virtio_net.h>
#include <sys/uio.h>
#include <time.h>

#include "wire/checksum.h"

#define STEP (100 * MC_MILLISECOND)

void mc_transmitter_add(mc_transmitter *t, const mc_frame *frame) {
    t->wrong_link |= frame->link != MC_LINK_ETHERNET;
    t->no_memory |= !mc_bytes_append(&t->waiting, frame, sizeof *frame) ||
                    !mc_bytes_append(&t->waiting, frame->data, frame->len);
}

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * MC_SECOND + time.tv_nsec;
}

/* A TCP segment that was captured before the card cut it up is given to this card to cut. */
static struct virtio_net_hdr offloads(const mc_transmitter *t, mc_packet *p) {
    mc_packet_parse(p);
    uint32_t headers = p->at.payload - p->at.network;
    if (!mc_tcp_flags(p) || p->at.wrapping || p->at.end - p->at.network <= t->target.mtu ||
        headers >= t->target.mtu)
        return (struct virtio_net_hdr){0};
    mc_packet_seal(p, true);
    return (struct virtio_net_hdr){.flags = VIRTIO_NET_HDR_F_NEEDS_CSUM,
                                   .gso_type = p->at.version == 4 ? VIRTIO_NET_HDR_GSO_TCPV4
                                                                  : VIRTIO_NET_HDR_GSO_TCPV6,
                                   .gso_size = (uint16_t)(t->target.mtu - headers),
                                   .csum_start = p->frame.sum_start,
                                   .csum_offset = p->frame.sum_offset};
}

/* False if a signal came, or the interface has failed. */
static bool send_frame(const mc_transmitter *t, mc_packet *p, mc_counters *count) {
    if (p->frame.missing) {
        count->dropped_damaged++;
        return true;
    }
    struct virtio_net_hdr header = offloads(t, p);
    struct iovec parts[] = {{&header, sizeof header}, {p->frame.data, p->frame.len}};
    if (writev(t->target.socket, parts, 2) >= 0)
        return true;
    count->dropped_too_long += errno == EMSGSIZE;
    count->dropped_on_send += errno == ENOBUFS || errno == EINVAL;
    return errno == EMSGSIZE || errno == ENOBUFS || errno == EINVAL;
}

bool mc_transmitter_run(mc_transmitter *t, mc_counters *count, mc_error *error) {
    if (t->no_memory || t->wrong_link)
        return mc_fail(error, t->no_memory ? ENOMEM : 0, "the capture's link type is not Ethernet");
    for (int64_t end = now() + STEP; t->sent < t->waiting.len;) {
        mc_packet p;
        memcpy(&p.frame, t->waiting.data + t->sent, sizeof p.frame);
        p.frame.data = t->waiting.data + t->sent + sizeof p.frame;
        if (!t->started) {
            t->started = true;
            t->first_time = p.frame.time;
            t->started_at = now();
        }
        double since = (double)(p.frame.time - t->first_time) / t->target.speed;
        int64_t due = t->started_at + (int64_t)MC_MAX(MC_MIN(since, 1e18), 0),
                wait = MC_MIN(due, end) - now();
        if ((wait > 0 && nanosleep(&(struct timespec){.tv_nsec = wait}, NULL)) || now() >= end)
            return true;
        if (!send_frame(t, &p, count))
            return errno == EINTR || mc_fail(error, errno, "send");
        t->sent += sizeof p.frame + p.frame.len;
    }
    t->sent = t->waiting.len = 0;
    return true;
}
