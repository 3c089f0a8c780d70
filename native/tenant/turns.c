/* A wake-up costs as much as many frames, so a member is woken for a batch, for a frame that has
 * waited, or when the wire has nothing else to do. Only a few are awake at a time: a thousand would
 * crowd the master off its core, and those that wait gather larger batches. */
#define _GNU_SOURCE
#include <sys/epoll.h>

#include "tenant/tenancy.h"

#define BATCH_FRAMES 64
#define BATCH_BYTES ((uint64_t)64 << 10)
#define AGE (MC_MILLISECOND / 4)
/* A member that is at work for longer no longer keeps others asleep. */
#define TIME_SLICE (2 * MC_MILLISECOND)
#define SWEEP (250 * MC_MILLISECOND)
#define MESSAGES_PER_SWEEP 500
#define COPIES_PER_SWEEP 50000
#define BELLS_PER_TURN 64
#define SLOTS_PER_TURN 1024

static bool has_batch(const mc_member *m) {
    return m->unseen >= BATCH_FRAMES || m->ring.primary.end - m->ring.published >= BATCH_BYTES;
}

static bool is_busy(const mc_member *m) { return m->ring.primary.start < m->ring.published; }

/* False if too many are awake. One that is at work needs no place among them. */
static bool wake(mc_tenancy *t, mc_member *m) {
    for (size_t i = 0; !is_busy(m); i++) {
        if (i == t->config.most_awake)
            return false;
        mc_member *other = t->awake[i];
        if (!other || !is_busy(other) || t->now - other->woken_at >= TIME_SLICE) {
            t->awake[i] = m;
            m->woken_at = t->now;
            break;
        }
    }
    mc_master_notify(&m->ring);
    mc_list_remove(&m->among_due);
    m->unseen = 0;
    return true;
}

void mc_turns_queue(mc_member *m, bool lazy) {
    mc_tenancy *t = m->seat->tenancy;
    lazy &= !t->config.lockstep;
    if (!m->among_due.next || (m->only_copies && !lazy)) {
        mc_list_append(lazy ? &t->lazy : &t->due, &m->among_due);
        m->only_copies = lazy;
        m->due_since = t->now;
    }
    m->unseen++;
    if (!has_batch(m))
        return;
    if (t->config.lockstep) {
        mc_master_notify(&m->ring);
        m->unseen = 0;
    } else if (is_busy(m) || mc_list_first(&t->due) == &m->among_due) {
        wake(t, m);
    }
}

/* Returns when to come again. */
static int64_t wake_due(mc_tenancy *t, mc_list *list, int64_t age) {
    for (mc_list *node; (node = mc_list_first(list));) {
        mc_member *m = MC_OWNER(node, mc_member, among_due);
        if (t->now - m->due_since < age && !has_batch(m))
            return m->due_since + age;
        if (!wake(t, m))
            return t->now + TIME_SLICE;
    }
    return MC_NEVER;
}

static size_t listen(mc_tenancy *t) {
    struct epoll_event events[BELLS_PER_TURN];
    for (int i = 0, count = epoll_wait(t->bells, events, BELLS_PER_TURN, 0); i < count; i++) {
        mc_member *m = events[i].data.ptr;
        mc_member_answer_bell(m);
        if (!m->among_loud.next)
            mc_list_append(&t->loud, &m->among_loud);
    }
    size_t slots = 0;
    for (mc_list *node = NULL, *last = t->loud.previous;
         node != last && slots < SLOTS_PER_TURN && (node = mc_list_first(&t->loud));) {
        mc_member *m = MC_OWNER(node, mc_member, among_loud);
        bool more;
        mc_list_remove(node);
        slots += mc_member_collect(m, &more);
        if (m->state != MC_MEMBER_ENDED && (more || !mc_master_arm(&m->ring)))
            mc_list_append(&t->loud, node);
    }
    return slots;
}

/* It counts sweeps rather than time, as the master may have been stopped itself. */
static void sweep(mc_tenancy *t) {
    t->sweep_at = t->now + SWEEP;
    t->copies_left = COPIES_PER_SWEEP;
    for (mc_list *node = t->members.next; node != &t->members; node = node->next) {
        mc_member *m = MC_OWNER(node, mc_member, among_all);
        if (m->state == MC_MEMBER_ENDED)
            continue;
        m->credit = MC_MIN(m->credit + MESSAGES_PER_SWEEP, MC_MESSAGE_BURST);
        if (m->swept == m->ring.primary.end)
            mc_buffer_trim(&m->ring.primary);
        m->swept = m->ring.primary.end;
        if (is_busy(m) && (m->stalled += SWEEP) > mc_member_patience(m))
            mc_member_end(m, MC_FAULT_STUCK);
    }
}

static void advance_engines(mc_tenancy *t) {
    for (size_t i = 0; i < t->stage_count; i++)
        mc_engine_advance(mc_tenancy_enter(t, t->stages[i]), t->now);
}

size_t mc_tenancy_turn(mc_tenancy *t, int64_t now, bool idle, int64_t *deadline) {
    t->now = now;
    advance_engines(t);
    size_t slots = listen(t);
    if (now >= t->sweep_at)
        sweep(t);
    advance_engines(t); /* sends what has come */
    int64_t next = wake_due(t, &t->due, idle ? 0 : AGE);
    if (next == MC_NEVER)
        next = wake_due(t, &t->lazy, SWEEP);
    *deadline = mc_list_first(&t->loud) ? now : MC_MIN(*deadline, next);
    return slots;
}
