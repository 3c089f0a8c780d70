/* The worker's end of a ring. It trusts the master. */
#define _GNU_SOURCE
#include <linux/futex.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "ring/ring.h"

void mc_worker_init(mc_worker *w, void *memory, size_t size, int bell) {
    *w = (mc_worker){.head = memory, .bell = bell};
    mc_buffers_init(memory, size, &w->primary, &w->auxiliary);
}

mc_slot *mc_worker_next(mc_worker *w) {
    mc_buffer *b = &w->primary;
    if (b->start == b->end) {
        if ((b->end = atomic_load(&w->head->given.end)) == b->start)
            return NULL;
        b->origin = atomic_load_explicit(&w->head->given.origin, memory_order_relaxed);
    }
    uint64_t at = mc_buffer_offset(b, b->start);
    mc_slot *slot = (mc_slot *)(b->data + at);
    if (slot->skip) {
        b->start += b->size - at;
        slot = (mc_slot *)b->data;
    }
    uint64_t size = mc_slot_size(slot->len);
    b->start += size;
    mc_buffer_prefetch(b, b->end, size);
    return slot;
}

void mc_worker_publish(mc_worker *w) {
    mc_ring_head *head = w->head;
    if (atomic_load_explicit(&head->made.end, memory_order_relaxed) != w->auxiliary.end)
        atomic_store(&head->made.end, w->auxiliary.end);
    atomic_store(&head->done, w->settled);
    if (atomic_load(&head->armed)) {
        atomic_store(&head->armed, false);
        /* A full pipe has rung already. */
        __attribute__((unused)) ssize_t written = write(w->bell, "", 1);
    }
}

static void sleep_unless_moved(mc_worker *w, mc_sleep reason, _Atomic uint64_t *index,
                               uint64_t seen, int64_t timeout) {
    struct timespec time = {timeout / MC_SECOND, timeout % MC_SECOND};
    atomic_store(&w->head->sleep, reason);
    if (atomic_load(index) == seen)
        syscall(SYS_futex, &w->head->sleep, FUTEX_WAIT, reason, timeout < 0 ? NULL : &time, NULL,
                0);
    atomic_store(&w->head->sleep, MC_AWAKE);
}

mc_slot *mc_worker_add(mc_worker *w, uint32_t len) {
    mc_buffer *b = &w->auxiliary;
    for (;;) {
        b->start = atomic_load(&w->head->taken);
        mc_slot *slot = mc_buffer_reserve(b, &w->head->made, len, b->size);
        if (slot) {
            slot->after = w->settled;
            return slot;
        }
        mc_worker_publish(w);
        sleep_unless_moved(w, MC_WAITS_FOR_ROOM, &w->head->taken, b->start, -1);
    }
}

bool mc_worker_spin(mc_worker *w) {
    _Atomic uint64_t *given = &w->head->given.end;
    return mc_ring_spin(&w->luck, given, w->primary.start, given, w->primary.start);
}

void mc_worker_wait(mc_worker *w, int64_t timeout) {
    sleep_unless_moved(w, MC_WAITS_FOR_WORK, &w->head->given.end, w->primary.start, timeout);
}

void mc_worker_trim(mc_worker *w) {
    w->auxiliary.start = atomic_load(&w->head->taken);
    mc_buffer_trim(&w->auxiliary);
}
