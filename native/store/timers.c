#include "store/timers.h"

typedef struct {
    int64_t deadline;
    mc_timer *timer;
} entry;

static size_t count(const mc_timers *t) { return t->heap.len / sizeof(entry); }
static entry *slot(const mc_timers *t, size_t place) { return (entry *)t->heap.data + place - 1; }

static void put(mc_timers *t, size_t place, entry e) {
    *slot(t, place) = e;
    e.timer->place = (uint32_t)place;
}

/* Stores `e` in the free `place`, or above or below it where the heap order asks for that. */
static void settle(mc_timers *t, size_t place, entry e) {
    for (; place > 1 && slot(t, place / 2)->deadline > e.deadline; place /= 2)
        put(t, place, *slot(t, place / 2));
    for (size_t child; (child = place * 2) <= count(t); place = child) {
        child += child < count(t) && slot(t, child + 1)->deadline < slot(t, child)->deadline;
        if (slot(t, child)->deadline >= e.deadline)
            break;
        put(t, place, *slot(t, child));
    }
    put(t, place, e);
}

bool mc_timers_reserve(mc_timers *t, size_t total) {
    return mc_bytes_reserve(&t->heap, total * sizeof(entry));
}

void mc_timers_set(mc_timers *t, mc_timer *timer, int64_t deadline) {
    if (!timer->place) {
        t->heap.len += sizeof(entry);
        settle(t, count(t), (entry){deadline, timer});
    } else if (deadline < slot(t, timer->place)->deadline) {
        settle(t, timer->place, (entry){deadline, timer});
    }
}

void mc_timers_cancel(mc_timers *t, mc_timer *timer) {
    if (!timer->place)
        return;
    entry last = *slot(t, count(t));
    t->heap.len -= sizeof(entry);
    if (last.timer != timer)
        settle(t, timer->place, last);
    timer->place = 0;
}

mc_timer *mc_timers_pop(mc_timers *t) {
    if (!count(t))
        return NULL;
    mc_timer *timer = slot(t, 1)->timer;
    mc_timers_cancel(t, timer);
    return timer;
}

void mc_timers_free(mc_timers *t) { mc_bytes_free(&t->heap); }
