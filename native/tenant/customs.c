/* A frame from a member is copied out of the ring, and only then looked at. It makes no difference
 * whether it came back in place or is new, as the member can have written anything either way. */
#include <linux/virtio_net.h>

#include "engine/admit.h"
#include "tenant/tenancy.h"

/* These bound how many frames one can be cut into. */
#define SMALLEST_SEGMENT 32
#define SMALLEST_MTU 256
#define MOST_MISSING (1 << 24)

static bool is_plausible(const mc_member *m, const mc_label *l, uint32_t len, bool live) {
    bool known = false;
    for (size_t i = 0; i < m->link_count; i++)
        known |= m->links[i] == l->link;
    return known && l->kind == MC_SLOT_FRAME && l->from <= MC_OUTSIDE && l->sum <= MC_SUM_PARTIAL &&
           l->mark <= MC_MARK_DEPENDS && len <= MC_TENANT_FRAME &&
           l->missing <= (live ? 0 : MOST_MISSING);
}

/* The kernel finishes a checksum wherever it is told to, which could be in an address or a port. */
static bool is_fit_to_send(const mc_engine *e, const mc_packet *p) {
    const mc_frame *f = &p->frame;
    uint32_t field = (uint32_t)f->sum_start + f->sum_offset;
    if (f->sum == MC_SUM_PARTIAL && !(e->config.offload && mc_is_whole(p) &&
                                      field >= p->at.transport + 4 && field + 2 <= f->len))
        return false;
    if (f->segment_size && !(e->config.offload && mc_is_whole(p) && p->at.protocol == MC_TCP &&
                             f->segment_size >= SMALLEST_SEGMENT))
        return false;
    return p->at.parsed != MC_PARSED_FRAGMENT; /* it would get past those who need datagrams */
}

static void tidy(const mc_engine *e, mc_packet *p) {
    mc_frame *f = &p->frame;
    f->time = e->config.live ? e->now : MC_MAX(MC_MIN(f->time, e->now), 0);
    f->segment_kind =
        (uint8_t)((f->segment_kind & VIRTIO_NET_HDR_GSO_ECN) |
                  (p->at.version == 4 ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6));
    p->wire_frames = 1;
    p->wire_bytes = f->len + f->missing;
    p->mtu = p->mtu ? MC_MAX(p->mtu, SMALLEST_MTU) : 0;
    p->mark = p->at.protocol == MC_TCP && mc_is_whole(p) ? p->mark : MC_MARK_NONE;
}

/* After a reload: the oldest stage whose engine has the flow, or else the newest. */
static mc_stage *stage_for(const mc_tenancy *t, mc_packet *p) {
    for (size_t i = 0;; i++) {
        mc_admit_find(t->stages[i]->engine, p);
        if (p->flow || i + 1 == t->stage_count)
            return t->stages[i];
    }
}

static bool clear(mc_member *m, mc_stage *stage, mc_packet *p) {
    mc_route route;
    mc_route_find(stage, p, &route);
    const mc_stop *stop = route.crowded ? NULL : mc_route_stop(&route, m->seat);
    mc_tie *tie = p->flow ? mc_tie_find(stage, p->flow, m->seat) : NULL;
    if (tie && tie->member != m)
        return false;
    if (tie && !stop && tie->tiles_version != m->seat->tenancy->tiles_version)
        mc_tie_sever(tie); /* the tile has been taken from under it */
    /* A connection that it was never given is not its own, whatever the frame looks like. */
    if (!stop || (p->flow && !tie))
        return false;
    if (mc_has_ledger(m) && !mc_ledger_redeem(&m->ledger, mc_ledger_terms_of(m), p))
        return false;
    if (!mc_ties_allow(stage, p, &route, tie))
        return true;
    mc_admit_found(stage, p);
    if (!tie && p->at.version && !(tie = mc_tie_new(stage, p, m, stop->position)) &&
        p->mark == MC_MARK_DEPENDS) {
        stage->engine->count.dropped_no_flow++;
        return true;
    }
    if (tie) {
        p->far_view = tie->far_view[p->frame.from];
        mc_tie_note(tie, p);
    }
    mc_travel_from(stage, p, &route, stop->position);
    return true;
}

bool mc_customs_clear(mc_member *m, const mc_slot *slot, const uint8_t *bytes) {
    mc_tenancy *t = m->seat->tenancy;
    mc_engine *newest = t->stages[t->stage_count - 1]->engine;
    mc_label label = mc_slot_label(slot);
    if (m->seat->terms.access == MC_READ ||
        !is_plausible(m, &label, slot->len, newest->config.live))
        return false;
    mc_packet *p = mc_engine_make(newest, &(mc_packet){0}, slot->len);
    if (!p)
        return true;
    mc_label_apply(&label, p, memcpy(p->frame.data, bytes, slot->len), slot->len);
    __asm__ volatile("" ::: "memory"); /* or the compiler may read from the ring again */
    mc_packet_parse(p);
    if (!is_fit_to_send(newest, p))
        return false;
    mc_stage *stage = stage_for(t, p);
    mc_engine *e = mc_tenancy_enter(t, stage);
    if (e != newest) { /* each engine takes its own memory back when it likes */
        const mc_packet *first = p;
        if (!(p = mc_engine_make(e, first, slot->len)))
            return true;
        mc_label_apply(&label, p, memcpy(p->frame.data, first->frame.data, slot->len), slot->len);
    }
    tidy(e, p);
    bool cleared = clear(m, stage, p);
    if (!t->config.lockstep)
        mc_engine_settle(e);
    return cleared;
}
