/* One member is served at a time, and to the end. Time is the master's: it reads each member's
 * deadline, and tells the member when that has come. */
#define _GNU_SOURCE
#include <poll.h>

#include "io/clock.h"
#include "tenant/tenancy.h"

#define WAIT_MS 50
/* The most that the members may send for one frame, or one batch of them. */
#define MOST_SPENT ((uint64_t)1 << 30)
/* Between two frames, the least time from tick to tick doubles after each so many. */
#define TICKS_PER_DOUBLING 1000

/* Waits a little for the member, or gives it up. */
static void wait_for(mc_member *m) {
    if (mc_master_spin(&m->ring) || !mc_master_arm(&m->ring))
        return;
    int64_t start = mc_clock(CLOCK_MONOTONIC);
    if (poll(&(struct pollfd){.fd = m->bell, .events = POLLIN}, 1, WAIT_MS) > 0)
        mc_member_answer_bell(m);
    /* The master may have been stopped itself. */
    m->stalled += MC_MIN(mc_clock(CLOCK_MONOTONIC) - start, 2 * WAIT_MS * MC_MILLISECOND);
    if (m->stalled > mc_member_patience(m))
        mc_member_end(m, MC_FAULT_STUCK);
}

/* False once it has done all that it was given, or has ended. */
static bool step(mc_member *m) {
    bool more;
    if (m->state == MC_MEMBER_ENDED)
        return false;
    if (m->overflow.len)
        mc_member_refill(m);
    mc_master_notify(&m->ring);
    size_t slots = mc_member_collect(m, &more);
    if (m->state != MC_MEMBER_ENDED && m->seat->tenancy->spent > MOST_SPENT) {
        m->seat->tenancy->spent = 0;
        mc_member_end(m, "sent without end");
    }
    if (m->state == MC_MEMBER_ENDED || !(more || m->overflow.len || mc_master_backlog(&m->ring)))
        return false;
    if (!slots)
        wait_for(m);
    return true;
}

bool mc_member_await(mc_member *m) {
    int64_t end = mc_clock(CLOCK_MONOTONIC) + WAIT_MS * MC_MILLISECOND;
    if (m->state != MC_MEMBER_ENDED) /* a wire then looks at it once, and arms its bell */
        mc_list_append(&m->seat->tenancy->loud, &m->among_loud);
    while (m->state == MC_MEMBER_STARTING && step(m))
        if (mc_clock(CLOCK_MONOTONIC) > end)
            return false;
    m->seat->tenancy->spent = 0;
    return true;
}

static mc_engine *engine_of(const mc_member *m) { return m->seat->tenancy->stages[0]->engine; }

static void tick(mc_member *m) {
    mc_engine *e = engine_of(m);
    m->ticks = m->ticked_after == e->count.frames_in ? m->ticks + 1 : 0;
    m->ticked_after = e->count.frames_in;
    mc_member_tell(m, MC_SLOT_TICK, e->now, NULL, 0);
}

static void ring(mc_alarm *alarm) {
    mc_member *m = MC_OWNER(alarm, mc_member, alarm);
    engine_of(m)->alarm_count--;
    tick(m);
    mc_lockstep_settle(m->seat->tenancy);
}

void mc_lockstep_forget(mc_member *m) {
    if (!m->alarm.timer.place)
        return;
    mc_timers_cancel(&engine_of(m)->alarms, &m->alarm.timer);
    engine_of(m)->alarm_count--;
}

static void set_alarm(mc_member *m) {
    mc_engine *e = engine_of(m);
    int64_t deadline, soonest;
    memcpy(&deadline, m->ring.head->notes + offsetof(mc_notes, deadline), sizeof deadline);
    __asm__ volatile("" ::: "memory");
    mc_lockstep_forget(m);
    bool ticked = m->ticked_after == e->count.frames_in;
    if (deadline <= e->now && !ticked) {
        tick(m); /* it fell due while its frames were going ahead */
        return;
    }
    uint64_t doublings = ticked ? m->ticks / TICKS_PER_DOUBLING : 0;
    if (deadline == MC_NEVER || doublings > 60 ||
        __builtin_add_overflow(e->now, (int64_t)1 << doublings, &soonest) ||
        MC_MAX(deadline, soonest) > MC_NEVER / 4 * 3 ||
        !mc_timers_reserve(&e->alarms, e->alarm_count + 1))
        return;
    e->alarm_count++;
    m->alarm.ring = ring;
    mc_timers_set(&e->alarms, &m->alarm.timer, MC_MAX(deadline, soonest));
}

bool mc_lockstep_settle(mc_tenancy *t) {
    bool any = mc_list_first(&t->due);
    t->ahead = NULL;
    t->spent = 0;
    for (mc_list *node; (node = mc_list_first(&t->due));) {
        mc_member *m = MC_OWNER(node, mc_member, among_due);
        mc_list_remove(node);
        m->unseen = 0;
        while (step(m))
            continue;
        if (m->state != MC_MEMBER_ENDED)
            set_alarm(m);
    }
    return any;
}
