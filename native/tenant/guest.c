/* The driver in a tenant's process: frames come from the ring, and go back to it. */
#define _GNU_SOURCE
#include <stdlib.h>

#include "engine/sessions.h"
#include "io/clock.h"
#include "tenant/label.h"

/* The master hears after each batch. Slow VNFs get smaller ones, so that they do not seem stuck. */
#define LARGEST_BATCH 64
#define SLOW (2 * MC_MILLISECOND)
#define REST MC_SECOND

struct mc_guest {
    mc_sink sink;
    mc_worker ring;
    mc_notes *notes;
    mc_engine *engine;
    bool lockstep;
    bool muted;    /* the frames at hand are copies */
    int64_t epoch; /* the master's clock less the steady one, at least */
    mc_slot *next; /* read, and not yet run */
    size_t size;   /* of the next batch */
    /* The batch. Slots before `settled` are final. */
    size_t count, settled;
    mc_slot *slots[LARGEST_BATCH];
    uint64_t ends[LARGEST_BATCH];
    mc_packet packets[LARGEST_BATCH];
};

static void drop_up_to(mc_guest *g, size_t index) {
    for (; g->settled < index; g->settled++) {
        if (!g->muted)
            g->slots[g->settled]->dropped = true;
        g->ring.settled = g->ends[g->settled];
    }
}

/* A packet runs to completion, so only the one at hand can leave in its own slot. */
static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_guest *g = (mc_guest *)sink;
    mc_engine *e = g->engine;
    if (g->muted)
        return;
    mc_label label = mc_label_of(p, MC_SLOT_FRAME, p->frame.flow_id);
    /* A recording has no way to tell when a connection could do without its editor. */
    if (!e->config.live && e->count.tcp_connections)
        label.mark = MC_MARK_DEPENDS;
    size_t index = e->at_hand ? (size_t)(e->at_hand - g->packets) : 0;
    mc_slot *slot = e->at_hand && index >= g->settled ? g->slots[index] : NULL;
    if (slot && p->frame.data == mc_slot_bytes(slot) && p->frame.len == slot->len) {
        /* A line that is only read stays in the master's cache. */
        if (memcmp(slot->label, &label, sizeof label))
            memcpy(slot->label, &label, sizeof label);
        drop_up_to(g, index);
        g->ring.settled = g->ends[g->settled++];
    } else if (p->frame.len <= MC_TENANT_FRAME) {
        mc_slot_fill(mc_worker_add(&g->ring, p->frame.len), &label, p->frame.data, p->frame.len);
    } else {
        e->count.dropped_too_long++;
    }
}

static void flush_nothing(mc_sink *sink) { (void)sink; }

mc_guest *mc_guest_new(int fd, int bell, mc_slice *orders) {
    mc_guest *g = calloc(1, sizeof *g);
    void *memory = g ? mc_map_ring(fd) : NULL;
    if (!memory) {
        free(g);
        return NULL;
    }
    g->sink = (mc_sink){.send = send_frame, .flush = flush_nothing};
    g->size = 1;
    g->epoch = INT64_MIN / 2;
    mc_worker_init(&g->ring, memory, MC_TENANT_BUFFER, bell);
    g->notes = (mc_notes *)g->ring.head->notes;
    mc_slot *first;
    while (!(first = mc_worker_next(&g->ring)))
        mc_worker_wait(&g->ring, -1);
    *orders = (mc_slice){mc_slot_bytes(first), first->len};
    return g;
}

void mc_guest_say(mc_guest *g, const uint8_t *text, size_t len) {
    if (len > MC_TENANT_FRAME) {
        if (g->engine)
            g->engine->count.events_lost++;
        return;
    }
    mc_slot_fill(mc_worker_add(&g->ring, (uint32_t)len), &(mc_label){.kind = MC_SLOT_MESSAGE}, text,
                 len);
    mc_worker_publish(&g->ring);
}

static void publish(mc_guest *g) {
    g->notes->deadline = mc_engine_deadline(g->engine);
    g->notes->count = g->engine->count;
    mc_worker_publish(&g->ring);
}

void mc_guest_begin(mc_guest *g, mc_engine *e, bool lockstep) {
    g->engine = e;
    g->lockstep = lockstep;
    e->sink = &g->sink;
    g->ring.settled = g->ring.primary.start;
    publish(g);
}

static void obey(mc_guest *g, mc_slot *slot, const mc_label *label) {
    mc_engine *e = g->engine;
    mc_engine_advance(e, label->time);
    if (label->kind == MC_SLOT_END) {
        const mc_key *key = (const mc_key *)mc_slot_bytes(slot);
        mc_flow *flow = mc_table_find(&e->tables[0], key, mc_key_hash(key, e->config.seed));
        if (flow)
            mc_flow_expire(e, flow, true);
        mc_engine_advance(e, e->now);
    } else if (label->kind == MC_SLOT_FINISH) {
        mc_engine_finish(e);
    }
    g->ring.settled = g->ring.primary.start;
    g->next = NULL;
}

/* Runs `next`, and those of its kind that follow it. Timers must not be muted with an editor's
 * copies, so each of those is a batch of its own. */
static void run_batch(mc_guest *g, mc_label label) {
    mc_engine *e = g->engine;
    uint8_t kind = label.kind;
    size_t most = kind == MC_SLOT_COPY && e->config.edits ? 1 : g->size;
    if (mc_engine_deadline(e) == MC_NEVER)
        e->now = MC_MIN(e->now, label.time); /* a simulation sets its clock back */
    mc_engine_advance(e, label.time);
    int64_t start = mc_clock(CLOCK_MONOTONIC);
    g->epoch = MC_MAX(g->epoch, label.time - start);
    e->draining |= label.draining;
    g->count = g->settled = 0;
    do {
        mc_label_apply(&label, &g->packets[g->count], mc_slot_bytes(g->next), g->next->len);
        g->slots[g->count] = g->next;
        g->ends[g->count++] = g->ring.primary.start;
        g->next = g->count < most ? mc_worker_next(&g->ring) : NULL;
    } while (g->next && (label = mc_slot_label(g->next)).kind == kind);
    g->muted = kind == MC_SLOT_COPY;
    mc_engine_process(e, g->packets, g->count);
    drop_up_to(g, g->count);
    g->muted = false;
    bool slow = mc_clock(CLOCK_MONOTONIC) - start > SLOW;
    if (slow || g->count == g->size)
        g->size = slow ? MC_MAX(g->count / 4, 1) : MC_MIN(2 * g->size, LARGEST_BATCH);
}

/* On a wire it keeps its own time, and sends what its timers make without being asked. */
static void rest(mc_guest *g) {
    if (g->lockstep && mc_worker_spin(&g->ring))
        return;
    int64_t deadline = g->lockstep ? MC_NEVER : mc_engine_deadline(g->engine), timeout = -1;
    int64_t now = g->epoch + mc_clock(CLOCK_MONOTONIC);
    if (deadline <= now) {
        mc_engine_advance(g->engine, now);
        publish(g);
        return;
    }
    if (deadline != MC_NEVER)
        timeout = deadline - now;
    bool large = g->ring.auxiliary.touched > MC_RING_WARM;
    mc_worker_wait(&g->ring, large && (timeout < 0 || timeout > REST) ? REST : timeout);
    if (large && g->epoch + mc_clock(CLOCK_MONOTONIC) - now >= REST)
        mc_worker_trim(&g->ring);
}

void mc_guest_run(mc_guest *g) {
    while (!atomic_load(&g->engine->stopping)) {
        if (!g->next && !(g->next = mc_worker_next(&g->ring))) {
            rest(g);
            continue;
        }
        mc_label label = mc_slot_label(g->next);
        if (label.kind == MC_SLOT_QUIT)
            return;
        if (label.kind == MC_SLOT_FRAME || label.kind == MC_SLOT_COPY)
            run_batch(g, label);
        else
            obey(g, g->next, &label);
        if (!atomic_load(&g->engine->stopping))
            publish(g);
    }
}

void mc_guest_free(mc_guest *g) {
    if (g->engine)
        g->engine->sink = NULL;
    munmap(g->ring.head, MC_TENANT_MEMORY);
    free(g);
}
