#define _GNU_SOURCE
#include "live/handover.h"

#include <stdlib.h>
#include <sys/socket.h>

/* Enough for the longest frame that a port gives. */
#define DATAGRAM ((size_t)72 << 10)

/* Its frame's bytes follow. */
typedef struct {
    mc_frame frame;
    int64_t purpose;
} label;

typedef struct {
    int fd;
    size_t len, frames;
    uint8_t data[DATAGRAM];
} box;

struct mc_handover {
    mc_counters *count;
    size_t workers, read;
    box in, out[];
};

mc_handover *mc_handover_new(int inbox, const int *outboxes, size_t workers, mc_counters *count) {
    mc_handover *h = calloc(1, sizeof *h + workers * sizeof(box));
    if (!h)
        return NULL;
    h->count = count;
    h->workers = workers;
    h->in.fd = inbox;
    for (size_t i = 0; i < workers; i++)
        h->out[i].fd = outboxes[i];
    return h;
}

static void post(mc_handover *h, box *b) {
    if (b->len && send(b->fd, b->data, b->len, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
        h->count->dropped_on_handover += b->frames;
    b->len = b->frames = 0;
}

void mc_handover_put(mc_handover *h, uint32_t worker, const mc_frame *frame, int64_t purpose) {
    box *b = &h->out[worker];
    size_t size = sizeof(label) + frame->len;
    if (size > DATAGRAM) {
        h->count->dropped_too_long++;
        return;
    }
    if (b->len + size > DATAGRAM)
        post(h, b);
    memcpy(b->data + b->len, &(label){*frame, purpose}, sizeof(label));
    memcpy(b->data + b->len + sizeof(label), frame->data, frame->len);
    b->len += size;
    b->frames++;
    h->count->handed_over++;
}

void mc_handover_flush(mc_handover *h) {
    for (size_t i = 0; i < h->workers; i++)
        post(h, &h->out[i]);
}

void mc_handover_receive(mc_handover *h) {
    ssize_t got = recv(h->in.fd, h->in.data, DATAGRAM, MSG_DONTWAIT);
    h->read = 0;
    h->in.len = (size_t)MC_MAX(got, 0);
}

bool mc_handover_next(mc_handover *h, mc_frame *frame, int64_t *purpose) {
    label l;
    if (h->read == h->in.len)
        return false;
    memcpy(&l, h->in.data + h->read, sizeof l);
    *frame = l.frame;
    *purpose = l.purpose;
    frame->data = h->in.data + h->read + sizeof l;
    h->read += sizeof l + frame->len;
    return true;
}

void mc_handover_free(mc_handover *h) { free(h); }
