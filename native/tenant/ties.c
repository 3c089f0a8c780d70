#include "tenant/tenancy.h"

#define EVICTION_TRIES 16

mc_tie *mc_tie_find(const mc_stage *stage, const mc_flow *flow, const mc_seat *seat) {
    mc_tie *tie = mc_ties_of(stage, flow)->ties;
    while (tie && tie->member->seat != seat)
        tie = tie->next;
    return tie;
}

/* At its limit, a member gives up a connection that has not got going, or is over. */
static bool make_room(mc_member *m) {
    for (int i = 0; i < EVICTION_TRIES && m->tie_count >= m->seat->terms.flows; i++) {
        mc_tie *oldest = MC_OWNER(mc_list_first(&m->ties), mc_tie, of_member);
        if ((oldest->flow->young || mc_flow_is_closed(oldest->flow)) && !oldest->depends)
            mc_tie_free(oldest);
        else
            mc_list_append(&m->ties, &oldest->of_member);
    }
    return m->tie_count < m->seat->terms.flows;
}

mc_tie *mc_tie_new(mc_stage *stage, mc_packet *p, mc_member *m, uint64_t position) {
    mc_tenancy *t = mc_tenancy_of(stage);
    mc_tie *tie = make_room(m) && mc_stage_flow(stage, p) ? mc_pool_take(&t->ties) : NULL;
    if (!tie)
        return NULL;
    m->latest_id = m->latest_id % UINT32_MAX + 1;
    *tie = (mc_tie){.member = m,
                    .stage = stage,
                    .flow = p->flow,
                    .position = position,
                    .id = m->latest_id,
                    .tiles_version = t->tiles_version};
    mc_tie **last = &mc_ties_of(stage, p->flow)->ties;
    while (*last)
        last = &(*last)->next;
    *last = tie;
    mc_list_append(&m->ties, &tie->of_member);
    m->tie_count++;
    mc_stage_keep(stage, p->flow);
    return tie;
}

static void set_open(mc_tie *tie, bool open) {
    if (tie->stage->engine->config.live)
        tie->stage->engine->count.flows_dependent += (uint64_t)(open - tie->open);
    tie->open = open;
}

void mc_tie_note(mc_tie *tie, const mc_packet *p) {
    if (!p->mark)
        return;
    bool was_open = tie->open;
    mc_witness_note(&tie->sent[p->frame.from], p);
    tie->depends = p->mark == MC_MARK_DEPENDS;
    set_open(tie, tie->depends && !(mc_tcp_flags(p) & MC_RST));
    if (was_open && !tie->open)
        mc_stage_keep(tie->stage, tie->flow);
}

void mc_tie_free(mc_tie *tie) {
    mc_member *m = tie->member;
    mc_tie **at = &mc_ties_of(tie->stage, tie->flow)->ties;
    while (*at != tie)
        at = &(*at)->next;
    *at = tie->next;
    set_open(tie, false);
    mc_list_remove(&tie->of_member);
    m->tie_count--;
    mc_pool_give(&m->seat->tenancy->ties, tie);
}

/* It meets the members beyond `position`, which put it into the numbers of their other side. */
static void send_reset(mc_stage *stage, mc_flow *flow, const mc_witness *to, uint8_t from,
                       uint64_t position) {
    mc_engine *e = stage->engine;
    uint8_t data[MC_RESET_ROOM];
    mc_packet model, *p;
    if (!e->config.live || !mc_witness_reset(to, &flow->key, &model, data) ||
        !(p = mc_engine_make(e, &model, model.frame.len)))
        return;
    memcpy(p->frame.data, data, p->frame.len);
    p->frame.time = e->now;
    p->frame.from = from;
    mc_stage_readmit(stage, p);
    mc_route route;
    mc_route_find(stage, p, &route);
    mc_travel_from(stage, p, &route, position);
}

void mc_tie_sever(mc_tie *tie) {
    mc_tie was = *tie;
    mc_tie_free(tie);
    mc_ties_of(was.stage, was.flow)->severed |= was.depends;
    mc_stage_keep(was.stage, was.flow);
    was.stage->engine->count.flows_lost += was.open;
    for (uint8_t from = 0; was.open && from < 2; from++)
        send_reset(was.stage, was.flow, &was.sent[from], from, was.position);
}

/* A tie that the connection depends on, and that the packet would not meet. */
static mc_tie *bypassed(const mc_ties *own, const mc_route *route, const mc_tie *sender) {
    for (mc_tie *tie = own->ties; tie; tie = tie->next) {
        const mc_member *m = tie->member;
        if (tie->depends && tie != sender &&
            (m->state != MC_MEMBER_SERVING || !mc_route_stop(route, m->seat)))
            return tie;
    }
    return NULL;
}

bool mc_ties_allow(mc_stage *stage, mc_packet *p, const mc_route *route, const mc_tie *sender) {
    if (!p->flow || p->flow->key.protocol != MC_TCP || p->related)
        return true;
    mc_ties *own = mc_ties_of(stage, p->flow);
    uint8_t flags = mc_tcp_flags(p);
    mc_tie *tie;
    if (!sender && (flags & (MC_SYN | MC_ACK | MC_RST)) == MC_SYN) {
        while ((tie = bypassed(own, route, NULL)))
            mc_tie_free(tie);
        own->severed = false;
    }
    /* If the tiles are as they were, this packet is the odd one, and the connection stays. */
    while ((tie = bypassed(own, route, sender)) && !sender &&
           tie->tiles_version != mc_tenancy_of(stage)->tiles_version)
        mc_tie_sever(tie);
    if ((!tie && !own->severed) || (flags & MC_RST && !mc_payload_len(p)))
        return true;
    stage->engine->count.dropped_closed += p->ghost ? 0 : p->wire_frames;
    if (own->severed && !sender) {
        mc_witness back = mc_witness_of_sender(p, p->end);
        send_reset(stage, p->flow, &back, !p->frame.from,
                   p->frame.from == MC_INSIDE ? 0 : UINT64_MAX);
    }
    return false;
}
