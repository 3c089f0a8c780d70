/* Two buffers in memory that a master shares with one worker, after Cerrato et al. (2018).
 *
 * The master puts slots into the primary buffer. The worker changes or drops each where it lies,
 * and the master takes it back. What the worker makes itself goes into the auxiliary buffer, at any
 * time, and names the place in the primary order where it belongs.
 *
 * Each index has one writer, so there are no locks. The master believes nothing that it reads here:
 * a worker can spoil its own ring and no more. ring.pml is the model of this protocol. */
#ifndef MC_SHARED_RING_H
#define MC_SHARED_RING_H

#include <stdalign.h>
#include <stdatomic.h>

#include "store/bytes.h"

#define MC_CACHE_LINE 64
/* Processors fetch lines in pairs. */
#define MC_APART (2 * MC_CACHE_LINE)
#define MC_RING_HEAD 4096
#define MC_RING_NOTES 2048
#define MC_SLOTS_AHEAD 8
#define MC_LABEL_SIZE 48
/* A buffer that has rested keeps this much of its memory. */
#define MC_RING_WARM ((size_t)64 << 10)

/* The bytes follow, padded to a cache line. */
typedef struct {
    uint32_t len;
    uint8_t dropped;
    uint8_t skip;   /* nothing but padding, up to the end of the buffer */
    uint64_t after; /* auxiliary: the position of the primary slot that it precedes */
    uint8_t label[MC_LABEL_SIZE];
} mc_slot;

typedef enum { MC_AWAKE, MC_WAITS_FOR_WORK, MC_WAITS_FOR_ROOM } mc_sleep;

/* A position counts bytes from the ring's birth, and `origin` is one that lies at the start of the
 * buffer. A producer moves that up whenever the buffer is empty, so a ring touches only as much
 * memory as its longest backlog. */
typedef struct {
    _Atomic uint64_t end, origin;
} mc_produced;

typedef struct {
    alignas(MC_APART) mc_produced given;      /* primary, by the master */
    alignas(MC_APART) _Atomic uint64_t done;  /* primary, by the worker */
    alignas(MC_APART) mc_produced made;       /* auxiliary, by the worker */
    alignas(MC_APART) _Atomic uint64_t taken; /* auxiliary, by the master */
    alignas(MC_APART) _Atomic uint32_t sleep; /* an mc_sleep, and a futex */
    alignas(MC_APART) _Atomic uint32_t armed; /* the master is not looking, and wants the bell */
    alignas(MC_APART) uint8_t notes[MC_RING_NOTES]; /* for the ring's users */
} mc_ring_head;

/* One end's private view of a buffer, whose size is a power of two. */
typedef struct {
    uint8_t *data;
    uint64_t size, origin;
    uint64_t start, end; /* what is in it, as far as this end knows */
    /* The producer's. */
    uint64_t touched;
    uint64_t turn;                /* past this offset it goes back to the start, if there is room */
    uint64_t padding_at, padding; /* the latest */
} mc_buffer;

static inline uint64_t mc_slot_size(uint64_t len) {
    return sizeof(mc_slot) + ((len + MC_CACHE_LINE - 1) & ~(uint64_t)(MC_CACHE_LINE - 1));
}

static inline uint8_t *mc_slot_bytes(mc_slot *slot) { return (uint8_t *)(slot + 1); }

static inline uint64_t mc_buffer_offset(const mc_buffer *b, uint64_t position) {
    return (position - b->origin) & (b->size - 1);
}

/* For the producer: the bytes of the slots that are in it. */
static inline uint64_t mc_buffer_load(const mc_buffer *b) {
    return b->end - b->start - (b->start <= b->padding_at ? b->padding : 0);
}

/* A slot's place is known only from the one before, so a consumer would wait for each in turn. This
 * asks for the first two lines of a later one, on the guess that they are all of one size. */
__attribute__((always_inline)) static inline void mc_buffer_prefetch(const mc_buffer *b,
                                                                     uint64_t end, uint64_t size) {
    uint64_t ahead = b->start + MC_SLOTS_AHEAD * size;
    if (ahead < end) {
        __builtin_prefetch(b->data + mc_buffer_offset(b, ahead));
        __builtin_prefetch(b->data + mc_buffer_offset(b, ahead + MC_CACHE_LINE));
    }
}

/* For the producer. NULL if more than `limit` bytes would be in the buffer. A slot of up to half
 * the buffer's size always fits once the consumer has caught up. */
mc_slot *mc_buffer_reserve(mc_buffer *b, mc_produced *shared, uint32_t len, uint64_t limit);
/* For the producer: gives the memory of an empty buffer back to the kernel. */
void mc_buffer_trim(mc_buffer *b);
/* `memory` is MC_RING_HEAD + 2 * `size` bytes, shared, and zeroed at first. */
void mc_buffers_init(void *memory, size_t size, mc_buffer *primary, mc_buffer *auxiliary);
/* Looks at two indexes for some microseconds. True once one differs from what was `seen`. `luck`
 * makes it skip that while it has been in vain. */
bool mc_ring_spin(int *luck, _Atomic uint64_t *a, uint64_t seen_a, _Atomic uint64_t *b,
                  uint64_t seen_b);

/* ---- The master's end ---- */

typedef struct {
    mc_ring_head *head;
    mc_buffer primary, auxiliary;
    uint64_t published, done, released;
    int luck;
} mc_master;

typedef enum {
    MC_TOOK_NOTHING,
    MC_TOOK_BACK,
    MC_TOOK_DROPPED,
    MC_TOOK_NEW,
    MC_TOOK_NONSENSE
} mc_took;

void mc_master_init(mc_master *m, void *memory, size_t size);

static inline mc_slot *mc_master_put(mc_master *m, uint32_t len, uint64_t limit) {
    return mc_buffer_reserve(&m->primary, &m->head->given, len, limit);
}

/* Shows the worker what has been put, and wakes it if it sleeps. */
void mc_master_notify(mc_master *m);
/* Reads the worker's indexes. False if they are impossible. */
bool mc_master_look(mc_master *m);
/* The next slot up to the latest look. `slot` is a copy. `bytes` lie inside the ring, where the
 * worker can still change them; copy them before the next put or release. */
mc_took mc_master_take(mc_master *m, mc_slot *slot, const uint8_t **bytes);
/* Gives back the auxiliary slots that were taken, and wakes a worker that waits for them. */
void mc_master_release(mc_master *m);
/* Asks for the bell. False if there is news since the latest look, which may not be rung for. */
bool mc_master_arm(mc_master *m);
/* True if news comes within some microseconds. */
bool mc_master_spin(mc_master *m);

static inline uint64_t mc_master_backlog(const mc_master *m) { return mc_buffer_load(&m->primary); }

/* ---- The worker's end ---- */

typedef struct {
    mc_ring_head *head;
    mc_buffer primary, auxiliary; /* `primary.start` is the next slot to read */
    uint64_t settled;             /* the caller moves this past each slot that is final */
    int bell;                     /* a descriptor that takes a byte without blocking */
    int luck;
} mc_worker;

void mc_worker_init(mc_worker *w, void *memory, size_t size, int bell);
/* The next slot, or NULL. It ends at `primary.start`. */
mc_slot *mc_worker_next(mc_worker *w);
/* A new slot, which follows the settled ones. Without room, it publishes and waits. */
mc_slot *mc_worker_add(mc_worker *w, uint32_t len);
/* Hands back the settled slots and the new ones. */
void mc_worker_publish(mc_worker *w);
/* True if work comes within some microseconds. */
bool mc_worker_spin(mc_worker *w);
/* Returns when there may be work, or after so many nanoseconds; -1 is for ever. */
void mc_worker_wait(mc_worker *w, int64_t timeout);
void mc_worker_trim(mc_worker *w);

#endif
