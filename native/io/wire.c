/* The driver for live traffic: a transparent wire between two ports. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <time.h>

#include "io/handover.h"
#include "io/ports.h"
#include "io/sorter.h"

#define STEP (200 * MC_MILLISECOND)
/* When so many frames have come since the last sleep, more are on their way. The wire then naps
 * rather than be woken for each: a wake-up costs both cores as much as several frames. */
#define STREAM 8
#define NAP (MC_MILLISECOND / 20)
#define SEND_AGAIN (MC_MILLISECOND / 4)

struct mc_wire {
    mc_sink sink;
    mc_engine *engine;
    mc_ports *ports;
    mc_sorter *sorter; /* this and the next only with other workers */
    mc_handover *handover;
    int64_t epoch; /* makes the steady clock read like the calendar */
    int64_t time;  /* read once for each round */
    int64_t busy_poll, last_frame;
    uint64_t slept_at; /* the count of frames */
    mc_packet batch[MC_TURN];
    size_t count;
};

static int64_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * MC_SECOND + now.tv_nsec;
}

static int64_t tick(mc_wire *w) { return w->time = w->epoch + read_clock(CLOCK_MONOTONIC); }

static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_ports *ports = ((mc_wire *)sink)->ports;
    ports->send(ports, !p->frame.from, &p->frame);
}

static void flush(mc_sink *sink) { ((mc_wire *)sink)->ports->flush(((mc_wire *)sink)->ports); }

static void share(mc_sink *sink, const mc_packet *p, int stage) {
    mc_wire *w = (mc_wire *)sink;
    const mc_split *split = &w->engine->config.split;
    for (uint32_t worker = 0; worker < split->workers; worker++)
        if (worker != split->own)
            mc_handover_put(w->handover, worker, &p->frame, stage);
}

mc_wire *mc_wire_new(mc_engine *e, mc_ports *ports, int64_t busy_poll, int inbox,
                     const int *outboxes) {
    mc_wire *w = calloc(1, sizeof *w);
    if (!w)
        return NULL;
    w->sink = (mc_sink){.send = send_frame, .flush = flush, .share = share};
    w->engine = e;
    w->ports = ports;
    w->busy_poll = busy_poll;
    w->epoch = read_clock(CLOCK_REALTIME) - read_clock(CLOCK_MONOTONIC);
    ports->count = &e->count;
    ports->waits[ports->wait_count] = (struct pollfd){.fd = inbox, .events = POLLIN};
    e->sink = &w->sink;
    size_t workers = e->config.split.workers;
    if (workers < 2 || ((w->sorter = mc_sorter_new(&e->config)) &&
                        (w->handover = mc_handover_new(inbox, outboxes, workers, &e->count))))
        return w;
    mc_wire_free(w);
    return NULL;
}

static void run_batch(mc_wire *w) {
    for (size_t i = 0; i < w->count; i++)
        w->batch[i].frame.time = w->time;
    if (w->count)
        mc_engine_process(w->engine, w->batch, w->count);
    w->count = 0;
}

static void deliver(mc_wire *w, const mc_frame *frame, uint32_t worker) {
    if (worker != w->engine->config.split.own)
        mc_handover_put(w->handover, worker, frame, MC_TO_RUN);
    else
        w->batch[w->count++].frame = *frame;
}

static void sort(mc_wire *w, const mc_frame *frame) {
    uint32_t worker;
    mc_sorting sorting = mc_sorter_sort(w->sorter, frame, w->time, &worker);
    if (sorting == MC_SORTED)
        deliver(w, frame, worker);
    else if (sorting == MC_UNSORTED)
        mc_handover_put(w->handover, worker, frame, MC_TO_SORT);
}

static bool forward(mc_wire *w, uint8_t side) {
    size_t count = w->ports->receive(w->ports, side, w->batch);
    for (size_t i = 0; i < count; i++) {
        w->batch[i].frame.from = side;
        if (w->sorter)
            sort(w, &w->batch[i].frame);
        else
            w->count++;
    }
    run_batch(w);
    w->ports->release(w->ports, side);
    return count;
}

/* Takes frames from the other workers, and sends them theirs. */
static bool exchange(mc_wire *w) {
    bool any = mc_handover_receive(w->handover);
    mc_frame frame;
    for (int purpose; mc_handover_next(w->handover, &frame, &purpose);) {
        if (w->count == MC_TURN)
            run_batch(w);
        if (purpose == MC_TO_SORT)
            sort(w, &frame);
        else if (purpose == MC_TO_RUN)
            w->batch[w->count++].frame = frame;
        else
            mc_engine_overhear(w->engine, &frame, purpose);
    }
    run_batch(w);
    uint32_t worker;
    for (const mc_frame *kept; (kept = mc_sorter_next(w->sorter, w->time, &worker)); run_batch(w))
        deliver(w, kept, worker);
    mc_handover_flush(w->handover);
    return any;
}

/* False if a signal or a socket error ended the sleep. */
static bool sleep_for(mc_wire *w, int64_t time) {
    struct pollfd *waits = w->ports->waits;
    size_t count = w->ports->wait_count + !!w->handover;
    uint64_t frames = w->engine->count.frames_in;
    if (frames - w->slept_at >= STREAM && !w->busy_poll) {
        count = 0;
        time = MC_MIN(time, NAP);
    }
    w->slept_at = frames;
    if (w->ports->unsent)
        time = MC_MIN(time, SEND_AGAIN);
    bool well = ppoll(waits, count, &(struct timespec){.tv_nsec = MC_MAX(time, 0)}, NULL) >= 0;
    for (size_t i = 0; i < count; i++)
        well &= !(waits[i].revents & POLLERR);
    return well;
}

mc_step mc_wire_step(mc_wire *w, mc_error *error) {
    mc_engine *e = w->engine;
    bool busy = false;
    for (int64_t end = tick(w) + STEP; w->time < end && !atomic_load(&e->stopping); tick(w)) {
        w->last_frame = busy ? w->time : w->last_frame;
        busy = forward(w, MC_INSIDE);
        busy |= forward(w, MC_OUTSIDE);
        if ((busy |= w->handover && exchange(w)))
            continue;
        mc_engine_advance(e, w->time);
        if (w->time - w->last_frame >= w->busy_poll &&
            !sleep_for(w, MC_MIN(mc_engine_deadline(e), end) - w->time))
            break;
    }
    for (int side = 0; side < 2; side++) {
        error->output = side == MC_OUTSIDE;
        if (!w->ports->check(w->ports, side)) {
            mc_fail(error, ENODEV, "keep forwarding");
            return MC_STEP_FAILED;
        }
    }
    return atomic_load(&e->stopping) ? MC_STEP_DONE : MC_STEP_MORE;
}

void mc_wire_finish(mc_wire *w) { mc_engine_finish(w->engine); }

void mc_wire_free(mc_wire *w) {
    w->engine->sink = NULL;
    mc_sorter_free(w->sorter);
    mc_handover_free(w->handover);
    free(w);
}

void mc_ports_close(mc_ports *ports) { ports->close(ports); }
