#include <stdlib.h>

#include "tenant/tenancy.h"

/* A little longer than the tenant's own, which is then the first to end a session. */
#define OPENING_TIMEOUT (250 * MC_SECOND)
#define ESTABLISHED_TIMEOUT (7450 * MC_SECOND)
#define CLOSED_TIMEOUT (250 * MC_SECOND)
#define OTHER_TIMEOUT (310 * MC_SECOND)
/* A tenant resets a connection that depends on it when it lets go, however late that is. */
#define DEPENDENT_TIMEOUT (366 * 86400 * MC_SECOND)

_Static_assert(sizeof(mc_ties) <= MC_TENANT_SLOT, "the FCB has room for the slot");

static bool only_watches(const mc_seat *seat, const mc_packet *p) {
    return seat->terms.access == MC_READ || p->ghost;
}

/* For a packet that its tenant does not get. True if it goes on. */
static bool miss(mc_stage *stage, mc_seat *seat, const mc_packet *p, bool passes,
                 uint64_t *dropped) {
    passes |= p->ghost;
    seat->count.missed += passes;
    seat->count.lost += !passes;
    *(passes ? &stage->engine->count.tenant_missed : dropped) += p->wire_frames;
    return passes;
}

/* True if the packet goes on at once. */
static bool visit(mc_stage *stage, mc_packet *p, const mc_stop *stop) {
    mc_counters *count = &stage->engine->count;
    mc_seat *seat = stop->seat;
    mc_tie *tie = p->flow ? mc_tie_find(stage, p->flow, seat) : NULL;
    mc_member *m = tie && tie->member->state == MC_MEMBER_SERVING ? tie->member : seat->member;
    if (seat->vacant)
        return true;
    if (!m)
        return miss(stage, seat, p, seat->terms.fails_open, &count->dropped_tenant_down);
    if (tie && tie->member != m) /* it is leaving, and the connection does not depend on it */
        mc_tie_free(tie), tie = NULL;
    bool watches = only_watches(seat, p);
    if (!tie && p->at.version && !(tie = mc_tie_new(stage, p, m, stop->position)) && !watches)
        return miss(stage, seat, p, false, &count->dropped_no_flow);
    if (tie) {
        tie->far_view[p->frame.from] = p->far_view;
        tie->tiles_version = seat->tenancy->tiles_version;
    }
    if (mc_member_give(m, p, watches ? MC_SLOT_COPY : MC_SLOT_FRAME, tie ? tie->id : 0))
        return watches;
    return miss(stage, seat, p, watches && seat->terms.fails_open, &count->dropped_tenant_full);
}

/* The devices share the port, so there is one frame for all, and nobody gets to edit it. */
static void show_broadcast(mc_stage *stage, const mc_packet *p, const mc_route *route) {
    mc_tenancy *t = mc_tenancy_of(stage);
    mc_list *own = &t->seats[MC_TILE_OWN];
    for (mc_list *node = own->next; node != own; node = node->next) {
        if (!t->config.lockstep && t->copies_left-- <= 0) {
            stage->engine->count.tenant_missed++;
            return;
        }
        mc_seat *seat = MC_OWNER(node, mc_seat, among_seats);
        if (!seat->vacant && !mc_route_stop(route, seat) &&
            !(seat->member && mc_member_give(seat->member, p, MC_SLOT_COPY, 0)))
            miss(stage, seat, p, true, NULL);
    }
}

/* Goes to the stops beyond a position. True if the packet has passed them all. */
static bool travel(mc_stage *stage, mc_packet *p, const mc_route *route, uint64_t position) {
    bool outbound = p->frame.from == MC_INSIDE;
    for (size_t i = 0; i < route->count; i++) {
        const mc_stop *stop = &route->stops[outbound ? i : route->count - 1 - i];
        if ((outbound ? stop->position > position : stop->position < position) &&
            !visit(stage, p, stop))
            return false;
    }
    if (mc_is_broadcast(p))
        show_broadcast(stage, p, route);
    return true;
}

void mc_travel_from(mc_stage *stage, mc_packet *p, const mc_route *route, uint64_t position) {
    if (travel(stage, p, route, position))
        mc_stage_send(stage, p);
}

/* The one editing member that a packet meets in the whole chain, or NULL. Its frames can go ahead
 * without a wait for each, as nobody else could tell the difference. */
static mc_member *sole_member(const mc_stage *stage, const mc_packet *p, const mc_route *route) {
    const mc_seat *seat = route->count == 1 ? route->stops[0].seat : NULL;
    return seat && stage->engine->stage_count == 1 && !only_watches(seat, p) ? seat->member : NULL;
}

/* Only with `ahead`, when this is the only stage. */
static void catch_up(mc_stage *stage) {
    mc_lockstep_settle(mc_tenancy_of(stage));
    mc_engine_drain(stage->engine);
}

static bool has_editor(const mc_route *route) {
    for (size_t i = 0; i < route->count; i++)
        if (route->stops[i].seat->terms.access > MC_READ)
            return true;
    return false;
}

static bool process(mc_stage *stage, mc_packet *p) {
    mc_tenancy *t = mc_tenancy_of(stage);
    mc_route route;
    mc_route_find(stage, p, &route);
    if (t->ahead && t->ahead != sole_member(stage, p, &route))
        catch_up(stage);
    if (route.crowded) {
        stage->engine->count.dropped_tenant_full += p->ghost ? 0 : p->wire_frames;
        return false;
    }
    bool goes_on = mc_ties_allow(stage, p, &route, NULL) &&
                   travel(stage, p, &route, p->frame.from == MC_INSIDE ? 0 : UINT64_MAX);
    if (t->config.lockstep && !goes_on && has_editor(&route) &&
        !(t->ahead = sole_member(stage, p, &route)))
        mc_lockstep_settle(t);
    return goes_on;
}

static int64_t timeout(const mc_stage *stage, const mc_flow *flow) {
    const mc_ties *own = mc_ties_of(stage, flow);
    if (flow->key.protocol != MC_TCP)
        return OTHER_TIMEOUT;
    if (own->severed)
        return stage->engine->config.live ? MC_GRAVE_SECONDS * MC_SECOND : ESTABLISHED_TIMEOUT;
    for (const mc_tie *tie = own->ties; tie && stage->engine->config.live; tie = tie->next)
        if (tie->open)
            return DEPENDENT_TIMEOUT;
    return mc_flow_is_closed(flow)        ? CLOSED_TIMEOUT
           : mc_flow_is_established(flow) ? ESTABLISHED_TIMEOUT
                                          : OPENING_TIMEOUT;
}

/* At the end of a recording, each editor lets go of a connection in its turn, as stages do. */
static void end_in_members(mc_stage *stage, mc_flow *flow) {
    for (size_t done = 0;; done++) {
        mc_tie *tie = mc_ties_of(stage, flow)->ties;
        for (size_t i = 0; tie && i < done; i++)
            tie = tie->next;
        if (!tie)
            return;
        if (tie->member->seat->terms.access > MC_READ &&
            mc_member_tell(tie->member, MC_SLOT_END, stage->engine->now, &flow->key,
                           sizeof flow->key))
            mc_lockstep_settle(mc_tenancy_of(stage));
    }
}

static void release(mc_stage *stage, mc_flow *flow) {
    mc_tenancy *t = mc_tenancy_of(stage);
    mc_engine *e = stage->engine;
    mc_ties *own = mc_ties_of(stage, flow);
    if (t->ahead && !e->discarding)
        mc_lockstep_settle(t);
    if (t->config.lockstep && e->finishing && !e->discarding)
        end_in_members(stage, flow);
    while (own->ties)
        mc_tie_free(own->ties);
    own->severed = false;
}

static bool gather(mc_stage *stage, bool finish) {
    mc_tenancy *t = mc_tenancy_of(stage);
    for (mc_list *node = t->members.next; finish && node != &t->members; node = node->next)
        mc_member_tell(MC_OWNER(node, mc_member, among_all), MC_SLOT_FINISH, stage->engine->now,
                       NULL, 0);
    return mc_lockstep_settle(t);
}

static void destroy(mc_stage *stage) {
    mc_tenancy *t = mc_tenancy_of(stage);
    if (t) {
        for (mc_list *node = t->members.next; node != &t->members; node = node->next)
            mc_lockstep_forget(MC_OWNER(node, mc_member, among_all));
        size_t count = 0;
        for (size_t i = 0; i < t->stage_count; i++)
            if (t->stages[i] != stage)
                t->stages[count++] = t->stages[i];
        t->stage_count = count;
    }
    free(stage);
}

bool mc_engine_add_tenants(mc_engine *e, const mc_place *place) {
    static const mc_stage_ops ops = {process, timeout, release, destroy, NULL};
    mc_tenant_stage *s = calloc(1, sizeof *s);
    if (!s)
        return false;
    s->stage = (mc_stage){.ops = &ops, .place = *place, .per_connection = true};
    memcpy(s->reassembly, e->config.reassembly, sizeof s->reassembly);
    if (!mc_engine_add(e, &s->stage))
        return false;
    e->tenants = &s->stage;
    return true;
}

void mc_tenancy_serve(mc_tenancy *t, mc_engine *e) {
    ((mc_tenant_stage *)e->tenants)->tenancy = t;
    t->stages[t->stage_count++] = e->tenants;
    e->gather = t->config.lockstep ? gather : NULL;
    mc_travel_review(t);
}

/* Only the first fragment shows the ports, so tiles are tested on whole datagrams. */
void mc_travel_review(mc_tenancy *t) {
    uint8_t need = t->editors ? MC_REASSEMBLE_HELD : MC_REASSEMBLE_COPY;
    for (size_t i = 0; i < t->stage_count; i++) {
        const mc_tenant_stage *s = (mc_tenant_stage *)t->stages[i];
        for (int j = 0; j < 2 * 256; j++)
            s->stage.engine->config.reassembly[j / 256][j % 256] =
                MC_MAX(s->reassembly[j / 256][j % 256], need);
    }
}
