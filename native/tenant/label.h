/* What a master and a tenant's process say to each other through their ring. */
#ifndef MC_LABEL_H
#define MC_LABEL_H

#include <sys/mman.h>

#include "engine/engine.h"
#include "ring/ring.h"

typedef enum {
    MC_SLOT_FRAME,
    MC_SLOT_COPY,   /* a frame that has gone on already */
    MC_SLOT_ORDERS, /* the first: what to load. It comes back once that is done */
    MC_SLOT_TICK,   /* time has passed */
    MC_SLOT_END,    /* the connection with this key is over */
    MC_SLOT_FINISH, /* end all sessions */
    MC_SLOT_QUIT,
    MC_SLOT_MESSAGE, /* from the tenant: text for Python */
} mc_slot_kind;

/* It has no padding and no bool, so any bytes are a value. */
typedef struct {
    int64_t time;
    uint32_t flow_id, missing, interface, wire_frames, wire_bytes;
    uint16_t link, sum_start, sum_offset, segment_size, mtu;
    uint8_t kind, from, sum, segment_kind, more, mark;
    uint8_t draining; /* edit no new connection */
    uint8_t unused[3];
} mc_label;

typedef struct {
    int64_t deadline;
    alignas(MC_APART) mc_counters count;
} mc_notes;

_Static_assert(sizeof(mc_label) <= MC_LABEL_SIZE && sizeof(mc_notes) <= MC_RING_NOTES, "they fit");
_Static_assert(MC_TENANT_MEMORY == MC_RING_HEAD + 2 * MC_TENANT_BUFFER, "as Python maps it");

/* NULL on failure. */
static inline void *mc_map_ring(int fd) {
    void *memory = mmap(NULL, MC_TENANT_MEMORY, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    return memory == MAP_FAILED ? NULL : memory;
}

static inline mc_label mc_label_of(const mc_packet *p, mc_slot_kind kind, uint32_t flow_id) {
    const mc_frame *f = &p->frame;
    return (mc_label){.time = f->time,
                      .flow_id = flow_id,
                      .missing = f->missing,
                      .interface = f->interface,
                      .wire_frames = p->wire_frames,
                      .wire_bytes = p->wire_bytes,
                      .link = f->link,
                      .sum_start = f->sum_start,
                      .sum_offset = f->sum_offset,
                      .segment_size = f->segment_size,
                      .mtu = p->mtu,
                      .kind = (uint8_t)kind,
                      .from = f->from,
                      .sum = f->sum,
                      .segment_kind = f->segment_kind,
                      .more = f->more,
                      .mark = p->mark};
}

static inline void mc_label_apply(const mc_label *l, mc_packet *p, uint8_t *data, uint32_t len) {
    p->frame = (mc_frame){.data = data,
                          .len = len,
                          .missing = l->missing,
                          .time = l->time,
                          .link = l->link,
                          .from = l->from,
                          .flow_id = l->flow_id,
                          .sum = l->sum,
                          .sum_start = l->sum_start,
                          .sum_offset = l->sum_offset,
                          .interface = l->interface,
                          .segment_size = l->segment_size,
                          .segment_kind = l->segment_kind,
                          .more = l->more};
    p->mtu = l->mtu;
    p->mark = l->mark;
    p->wire_frames = l->wire_frames;
    p->wire_bytes = l->wire_bytes;
}

static inline mc_label mc_slot_label(const mc_slot *slot) {
    mc_label label;
    memcpy(&label, slot->label, sizeof label);
    return label;
}

static inline void mc_slot_fill(mc_slot *slot, const mc_label *label, const void *bytes,
                                size_t len) {
    memcpy(slot->label, label, sizeof *label);
    if (len)
        memcpy(mc_slot_bytes(slot), bytes, len);
}

#endif
