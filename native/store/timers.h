/* Deadlines, earliest first. A timer is embedded in its owner; all zero is an unset one. */
#ifndef MC_TIMERS_H
#define MC_TIMERS_H

#include "store/bytes.h"

#define MC_NEVER INT64_MAX

typedef struct {
    uint32_t place; /* in the heap, counted from 1 */
} mc_timer;

typedef struct {
    mc_bytes heap;
} mc_timers;

/* Makes room for `count` timers in all, so that setting one cannot fail. */
bool mc_timers_reserve(mc_timers *t, size_t count);
/* Has the timer fire no later than `deadline`. A timer is never put off: its owner looks at its
 * own state when it fires, and sets it again. That keeps the heap out of the per-packet path. */
void mc_timers_set(mc_timers *t, mc_timer *timer, int64_t deadline);
void mc_timers_cancel(mc_timers *t, mc_timer *timer);
/* The earliest deadline is the first thing in the heap. */
static inline int64_t mc_timers_next(const mc_timers *t) {
    return t->heap.len ? *(const int64_t *)t->heap.data : MC_NEVER;
}
/* Unsets and returns the earliest timer, or NULL if none is set. */
mc_timer *mc_timers_pop(mc_timers *t);
void mc_timers_free(mc_timers *t);

#endif
