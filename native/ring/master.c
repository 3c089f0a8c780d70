/* The master's end of a ring. Each value is read from the shared memory once, and then checked. */
#define _GNU_SOURCE
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "ring/ring.h"

void mc_master_init(mc_master *m, void *memory, size_t size) {
    *m = (mc_master){.head = memory};
    mc_buffers_init(memory, size, &m->primary, &m->auxiliary);
}

/* The index is stored before this looks, and the worker looks at the index after it has said that
 * it sleeps. So one of the two sees the other. */
static void wake(mc_master *m, uint32_t reason) {
    if (atomic_load(&m->head->sleep) == reason) {
        atomic_store(&m->head->sleep, MC_AWAKE);
        syscall(SYS_futex, &m->head->sleep, FUTEX_WAKE, 1, NULL, NULL, 0);
    }
}

void mc_master_notify(mc_master *m) {
    if (m->published == m->primary.end)
        return;
    atomic_store(&m->head->given.end, m->published = m->primary.end);
    wake(m, MC_WAITS_FOR_WORK);
}

/* `done` first: the new slots that precede those primary ones are then sure to be seen. */
bool mc_master_look(mc_master *m) {
    uint64_t done = atomic_load(&m->head->done), made = atomic_load(&m->head->made.end);
    uint64_t origin = atomic_load_explicit(&m->head->made.origin, memory_order_relaxed);
    mc_buffer *auxiliary = &m->auxiliary;
    if (done < m->done || done > m->published || made < auxiliary->end ||
        made - auxiliary->start > auxiliary->size || (done | made | origin) % MC_CACHE_LINE)
        return false;
    m->done = done;
    auxiliary->end = made;
    auxiliary->origin = origin;
    return true;
}

/* Copies the first slot, and returns its size; or 0 if it overruns the buffer or `end`. */
static uint64_t peek(const mc_buffer *b, uint64_t end, mc_slot *slot, const uint8_t **bytes) {
    uint64_t at = mc_buffer_offset(b, b->start);
    memcpy(slot, b->data + at, sizeof *slot);
    __asm__ volatile("" ::: "memory"); /* or the compiler may read a field again */
    uint64_t size = slot->skip ? b->size - at : mc_slot_size(slot->len);
    *bytes = b->data + at + sizeof *slot;
    mc_buffer_prefetch(b, end, size);
    return size <= b->size - at && size <= end - b->start ? size : 0;
}

mc_took mc_master_take(mc_master *m, mc_slot *slot, const uint8_t **bytes) {
    mc_buffer *primary = &m->primary, *auxiliary = &m->auxiliary;
    uint64_t size;
    while (auxiliary->start != auxiliary->end) {
        if (!(size = peek(auxiliary, auxiliary->end, slot, bytes)))
            return MC_TOOK_NONSENSE;
        if (!slot->skip && slot->after > primary->start)
            break;
        auxiliary->start += size;
        if (!slot->skip)
            return MC_TOOK_NEW;
    }
    while (primary->start != m->done) {
        if (!(size = peek(primary, m->done, slot, bytes)))
            return MC_TOOK_NONSENSE;
        primary->start += size;
        if (!slot->skip)
            return slot->dropped ? MC_TOOK_DROPPED : MC_TOOK_BACK;
    }
    return MC_TOOK_NOTHING;
}

void mc_master_release(mc_master *m) {
    if (m->released == m->auxiliary.start)
        return;
    atomic_store(&m->head->taken, m->released = m->auxiliary.start);
    wake(m, MC_WAITS_FOR_ROOM);
}

bool mc_master_arm(mc_master *m) {
    atomic_store(&m->head->armed, true);
    return atomic_load(&m->head->done) == m->done &&
           atomic_load(&m->head->made.end) == m->auxiliary.end;
}

bool mc_master_spin(mc_master *m) {
    return mc_ring_spin(&m->luck, &m->head->done, m->done, &m->head->made.end, m->auxiliary.end);
}
