/* The master's side of the tenants: one stage of the chain, with a row of other processes in it.
 *
 * A seat is a tenant's tile and grant. A member is the process that fills a seat, with its ring. A
 * tie says that a member has a part in a flow. The seats that a packet matches are its stops, in
 * order from the inside to the outside; whatever a member sends is matched anew, and goes on from
 * that member's stop. The tenancy outlives a reload, and then serves a stage of each engine.
 *
 *   seats.c     the tenancy and its seats
 *   tiles.c     a packet's stops
 *   travel.c    the stage: from stop to stop
 *   ties.c      ties, and what becomes of a connection whose member is gone
 *   customs.c   the checks on what comes out of a ring, some of them by ledger.c
 *   member.c    a member's life, and its ring
 *   turns.c     on a wire: who is woken and heard when. Nobody is ever waited for
 *   lockstep.c  in a replay or a test: every member is waited for, so results repeat
 *
 * guest.c is the other end of the ring, and sandbox.c confines it. */
#ifndef MC_TENANCY_H
#define MC_TENANCY_H

#include "classify/union.h"
#include "flow/witness.h"
#include "store/list.h"
#include "tenant/label.h"
#include "tenant/ledger.h"

#define MC_MOST_STOPS 64
#define MC_MOST_AWAKE 16
#define MC_MOST_LINKS 8
/* A member's messages are paid for from a bucket of this size. */
#define MC_MESSAGE_BURST 10000

struct mc_seat {
    mc_tenancy *tenancy;
    mc_seat_terms terms;
    mc_seat_counts count;
    mc_member *member; /* gets new flows; NULL while the tenant is down */
    bool vacant;       /* its tile only serves what a leaving member still sends */
    mc_union tile[MC_TILE_SETS];
    mc_list among_seats;
};

struct mc_member {
    mc_master ring;
    mc_seat *seat;
    mc_member_state state;
    const char *fault;
    uint64_t name; /* for Python */
    int bell;
    bool hung_up, dismissed;
    mc_list among_all, among_due, among_loud;
    mc_list ties;
    size_t tie_count;
    uint32_t latest_id;
    uint64_t in_flight; /* frames that it owes an answer for */
    mc_ledger ledger;
    uint16_t links[MC_MOST_LINKS]; /* the link types that it has been given */
    uint8_t link_count;
    int64_t stalled; /* for so long it has had work, and finished none */
    /* On a wire. */
    size_t unseen; /* frames since it was last notified */
    bool only_copies;
    int64_t due_since, woken_at;
    uint64_t swept; /* the end of its primary buffer at the latest sweep */
    int64_t credit; /* for messages */
    /* In lockstep. */
    mc_bytes overflow; /* slots that the ring had no room for */
    size_t overflow_at;
    mc_alarm alarm;
    uint64_t ticks, ticked_after; /* since the engine's frame of that number */
};

typedef struct mc_tie {
    struct mc_tie *next; /* of its flow */
    mc_member *member;
    uint32_t id, tiles_version;
    bool depends; /* the connection's ends cannot go on without the member */
    bool open;    /* and it has not reset them */
    bool far_view[2];
    mc_list of_member;
    mc_stage *stage;
    mc_flow *flow;
    uint64_t position;
    mc_witness sent[2]; /* by the side that the frames came from */
} mc_tie;

/* The stage's place in the FCB. */
typedef struct {
    mc_tie *ties;
    bool severed; /* its ends disagree on the numbers, so nothing but resets may pass */
} mc_ties;

typedef struct {
    mc_stage stage;
    mc_tenancy *tenancy;        /* NULL until the engine is put to work */
    uint8_t reassembly[2][256]; /* what the rest of the chain needs */
} mc_tenant_stage;

struct mc_tenancy {
    mc_tenancy_config config;
    mc_classifier *tiles[MC_TILE_SETS];
    bool stale[MC_TILE_SETS]; /* the next packet has it built again */
    uint32_t tiles_version;
    size_t editors;   /* seats above READ */
    mc_list seats[3]; /* those that have been opened, by mc_tile_kind */
    mc_list members;
    mc_stage *stages[MC_MAX_GENERATIONS]; /* the oldest first */
    size_t stage_count;
    mc_engine **current; /* where a driver is told which engine is being called; or NULL */
    mc_pool ties;
    size_t member_count;
    uint64_t turn;    /* for each primary buffer */
    uint64_t backlog; /* in all primary buffers */
    bool news, draining;
    mc_list due; /* members with slots that they have not been shown */
    /* On a wire. */
    int bells; /* an epoll descriptor */
    mc_list lazy, loud;
    mc_member *awake[MC_MOST_AWAKE];
    int64_t now, sweep_at, copies_left;
    /* In lockstep. */
    mc_member *ahead; /* the one member that has frames which were not waited for */
    uint64_t spent;
};

static inline mc_tenancy *mc_tenancy_of(const mc_stage *stage) {
    return ((const mc_tenant_stage *)stage)->tenancy;
}

static inline mc_ties *mc_ties_of(const mc_stage *stage, const mc_flow *flow) {
    return (mc_ties *)(flow->scratchpad + stage->place.slot);
}

static inline bool mc_has_ledger(const mc_member *m) { return m->seat->terms.access < MC_RESIZE; }

static inline mc_ledger_terms mc_ledger_terms_of(const mc_member *m) {
    return (mc_ledger_terms){m->seat->terms.access, m->seat->tenancy->config.secret};
}

/* The counters of the newest engine. Needs a stage. */
static inline mc_counters *mc_tenancy_count(const mc_tenancy *t) {
    return &t->stages[t->stage_count - 1]->engine->count;
}

static inline mc_engine *mc_tenancy_enter(mc_tenancy *t, const mc_stage *stage) {
    if (t->current)
        *t->current = stage->engine;
    return stage->engine;
}

/* ---- tiles.c ---- */

typedef struct {
    mc_seat *seat;
    uint64_t position;
} mc_stop;

typedef struct {
    size_t count;
    bool crowded; /* there would be more than fit, or there is no memory to tell */
    mc_stop stops[MC_MOST_STOPS];
} mc_route;

/* Needs `p->flow`, and without one `p->from_client`. */
void mc_route_find(mc_stage *stage, mc_packet *p, mc_route *route);
const mc_stop *mc_route_stop(const mc_route *route, const mc_seat *seat);
bool mc_is_broadcast(const mc_packet *p);

/* ---- travel.c ---- */

/* Takes a packet on from a position, to its next editing stop or out of the stage. */
void mc_travel_from(mc_stage *stage, mc_packet *p, const mc_route *route, uint64_t position);
/* After a seat has come or gone. */
void mc_travel_review(mc_tenancy *t);

/* ---- ties.c ---- */

mc_tie *mc_tie_find(const mc_stage *stage, const mc_flow *flow, const mc_seat *seat);
/* Opens the packet's flow if need be. NULL at a limit. */
mc_tie *mc_tie_new(mc_stage *stage, mc_packet *p, mc_member *m, uint64_t position);
/* For a packet that the tie's member sends. */
void mc_tie_note(mc_tie *tie, const mc_packet *p);
void mc_tie_free(mc_tie *tie);
/* Frees it, and if the connection depends on it, blocks that and resets its ends. */
void mc_tie_sever(mc_tie *tie);
/* False if the packet would pass a member that its connection depends on. It has been dealt with.
 */
bool mc_ties_allow(mc_stage *stage, mc_packet *p, const mc_route *route, const mc_tie *sender);

/* ---- customs.c ---- */

/* `bytes` lie in the ring. True if the frame was let through. */
bool mc_customs_clear(mc_member *m, const mc_slot *slot, const uint8_t *bytes);

/* ---- member.c ---- */

/* These two are false if there is no room. */
bool mc_member_give(mc_member *m, const mc_packet *p, mc_slot_kind kind, uint32_t flow_id);
bool mc_member_tell(mc_member *m, mc_slot_kind kind, int64_t time, const void *bytes, size_t len);
/* Moves slots from the overflow into the ring. */
void mc_member_refill(mc_member *m);
/* Takes a limited amount out of the ring. Returns how many slots, and says if `more` are there. */
size_t mc_member_collect(mc_member *m, bool *more);
/* Empties the bell, and notices a hang-up. */
void mc_member_answer_bell(mc_member *m);
/* `fault` is NULL if it has left in good order. */
void mc_member_end(mc_member *m, const char *fault);
int64_t mc_member_patience(const mc_member *m);

#define MC_FAULT_STUCK "was stuck"

/* ---- turns.c ---- */

/* Notes that the member has been given a slot. `lazy`: nothing waits for its answer. */
void mc_turns_queue(mc_member *m, bool lazy);
/* One round. Returns how many slots it took, and lowers `deadline` to when it is next needed.
 * `idle`: no more frames are expected soon, so there is no point in gathering a batch. */
size_t mc_tenancy_turn(mc_tenancy *t, int64_t now, bool idle, int64_t *deadline);

/* ---- lockstep.c ---- */

/* Waits until every member has done all that it was given. False if there was nothing. */
bool mc_lockstep_settle(mc_tenancy *t);
void mc_lockstep_forget(mc_member *m);

#endif
