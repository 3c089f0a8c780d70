#define _GNU_SOURCE
#include "live/wire.h"

#include <errno.h>
#include <stdlib.h>

#include "io/clock.h"
#include "tenant/tenancy.h"

#define STEP (200 * MC_MILLISECOND)
/* A busy wire does not notice that Python is wanted, and tenants are to be added quickly. */
#define BUSY_STEP (10 * MC_MILLISECOND)
/* When so many frames have come since the last sleep, more are on their way. The wire then naps
 * rather than be woken for each: a wake-up costs both cores as much as several frames. */
#define STREAM 8
#define NAP (MC_MILLISECOND / 20)
#define SEND_AGAIN (MC_MILLISECOND / 4)

static int64_t tick(mc_wire *w) { return w->time = w->epoch + mc_clock(CLOCK_MONOTONIC); }

static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_wire *w = (mc_wire *)sink;
    if (w->tapping)
        mc_records_tap(w, &p->frame, true);
    if (!w->config.monitor)
        w->ports->send(w->ports, !p->frame.from, &p->frame);
}

static void flush(mc_sink *sink) { ((mc_wire *)sink)->ports->flush(((mc_wire *)sink)->ports); }

void mc_wire_spread(mc_wire *w, const mc_frame *frame, int64_t purpose) {
    for (uint32_t worker = 0; worker < w->config.split.workers; worker++)
        if (worker != w->config.split.own)
            mc_handover_put(w->handover, worker, frame, purpose);
}

void mc_wire_share(mc_wire *w, const mc_frame *frame, uint32_t kind, const mc_engine *but) {
    mc_wire_spread(w, frame, kind);
    mc_generations_overhear(w, frame, kind, but);
}

static void share(mc_sink *sink, const mc_packet *p, uint32_t kind) {
    mc_wire_share((mc_wire *)sink, &p->frame, kind, ((mc_wire *)sink)->current);
}

static bool join_workers(mc_wire *w) {
    const mc_wire_config *c = &w->config;
    mc_sorter_rule rule = mc_sorter_by_worker(&c->split, !c->monitor);
    rule.divided = true;
    return (w->by_worker = mc_sorter_new(&rule, c->seed)) &&
           (w->handover = mc_handover_new(c->inbox, c->outboxes, c->split.workers, &w->count));
}

mc_wire *mc_wire_new(mc_ports *ports, const mc_wire_config *config) {
    mc_wire *w = calloc(1, sizeof *w);
    if (!w)
        return NULL;
    w->sink = (mc_sink){send_frame,         flush, share, mc_records_note, mc_records_forget,
                        mc_generations_have};
    w->config = *config;
    w->ports = ports;
    w->epoch = mc_clock(CLOCK_REALTIME) - mc_clock(CLOCK_MONOTONIC);
    tick(w);
    ports->count = &w->count;
    ports->waits[ports->wait_count] = (struct pollfd){.fd = config->inbox, .events = POLLIN};
    ports->waits[ports->wait_count + 1] = (struct pollfd){.fd = -1, .events = POLLIN};
    ports->waits[ports->wait_count + 2] = (struct pollfd){.fd = config->wake, .events = POLLIN};
    if (mc_records_init(w) && mc_generations_init(w) &&
        (config->split.workers < 2 || join_workers(w))) {
        ports->resume(ports, config->inherited);
        return w;
    }
    mc_wire_free(w);
    return NULL;
}

void mc_wire_host(mc_wire *w, mc_tenancy *t) {
    w->tenancy = t;
    w->ports->waits[w->ports->wait_count + 1].fd = t->bells;
    t->current = &w->current;
    t->now = w->time;
}

static void deliver(mc_wire *w, const mc_frame *frame, uint32_t worker) {
    if (worker != w->config.split.own)
        mc_handover_put(w->handover, worker, frame, MC_TO_RUN);
    else
        w->batch[w->batched++].frame = *frame;
}

static void sort(mc_wire *w, const mc_frame *frame) {
    uint32_t worker;
    mc_sorting sorting = mc_sorter_sort(w->by_worker, frame, w->time, &worker);
    if (sorting == MC_SORTED)
        deliver(w, frame, worker);
    else if (sorting == MC_UNSORTED)
        mc_handover_put(w->handover, worker, frame, MC_TO_SORT);
}

static size_t forward(mc_wire *w, uint8_t side) {
    size_t count = w->ports->receive(w->ports, side, w->batch);
    for (size_t i = 0; i < count; i++) {
        w->batch[i].frame.from = side;
        if (w->config.first_tag && !mc_tags_take(w, &w->batch[i].frame))
            continue;
        if (w->by_worker)
            sort(w, &w->batch[i].frame);
        else if (w->batched++ != i)
            w->batch[w->batched - 1].frame = w->batch[i].frame;
    }
    if (w->batched)
        mc_generations_run(w);
    w->ports->release(w->ports, side);
    return count;
}

/* Takes frames from the other workers, and sends them theirs. */
static size_t exchange(mc_wire *w) {
    size_t count = 0;
    mc_frame frame;
    mc_handover_receive(w->handover);
    for (int64_t purpose; mc_handover_next(w->handover, &frame, &purpose); count++) {
        if (w->batched == MC_TURN)
            mc_generations_run(w);
        if (purpose == MC_TO_SORT)
            sort(w, &frame);
        else if (purpose == MC_TO_HEAR)
            mc_tags_hear(w, &frame);
        else if (purpose == MC_TO_RUN)
            w->batch[w->batched++].frame = frame;
        else
            mc_generations_overhear(w, &frame, (uint32_t)purpose, NULL);
    }
    mc_generations_run(w);
    uint32_t worker;
    for (const mc_frame *kept; (kept = mc_sorter_next(w->by_worker, w->time, &worker));) {
        deliver(w, kept, worker);
        mc_generations_run(w);
    }
    mc_handover_flush(w->handover);
    return count;
}

/* False if Python is wanted: for a signal, a socket error or the descriptor that wakes it. */
static bool sleep_for(mc_wire *w, int64_t time) {
    struct pollfd *waits = w->ports->waits;
    size_t count = w->ports->wait_count + 3;
    if (w->frames - w->slept_at >= STREAM && !w->config.busy_poll) {
        count = 0;
        time = MC_MIN(time, NAP);
    }
    w->slept_at = w->frames;
    if (w->ports->unsent)
        time = MC_MIN(time, SEND_AGAIN);
    bool well = ppoll(waits, count, &(struct timespec){.tv_nsec = MC_MAX(time, 0)}, NULL) >= 0;
    for (size_t i = 0; i < count; i++)
        well &= !(waits[i].revents & (i + 1 < count ? POLLERR : POLLIN | POLLHUP | POLLERR));
    return well;
}

static bool is_python_wanted(const mc_wire *w) {
    return mc_generations_stopping(w) || mc_records_are_due(w) || (w->tenancy && w->tenancy->news);
}

mc_step mc_wire_step(mc_wire *w, mc_error *error) {
    size_t count = 0;
    tick(w);
    if (w->config.first_tag)
        mc_tags_tend(w);
    for (int64_t end = w->time + STEP; w->time < end && !is_python_wanted(w); tick(w)) {
        int64_t deadline = end;
        w->last_frame = count ? w->time : w->last_frame;
        count = forward(w, MC_INSIDE);
        count += w->config.monitor ? 0 : forward(w, MC_OUTSIDE);
        count += w->handover ? exchange(w) : 0;
        w->frames += count;
        if (w->tenancy) {
            bool idle = !count && (w->frames - w->slept_at < STREAM || w->config.busy_poll);
            count += mc_tenancy_turn(w->tenancy, w->time, idle, &deadline);
            end = count ? MC_MIN(end, w->time + BUSY_STEP) : end;
        }
        if (count && w->generation_count == 1)
            continue;
        int64_t due = mc_generations_advance(w);
        if (!count && w->time - w->last_frame >= w->config.busy_poll &&
            !sleep_for(w, MC_MIN(MC_MIN(due, deadline), end) - w->time))
            break;
    }
    mc_graves_expire(&w->graves, w->time);
    for (int side = 0; side < (w->config.monitor ? 1 : 2); side++) {
        error->output = side == MC_OUTSIDE;
        if (!w->ports->check(w->ports, side)) {
            mc_fail(error, ENODEV, "keep forwarding");
            return MC_STEP_FAILED;
        }
    }
    return mc_generations_stopping(w) ? MC_STEP_DONE : MC_STEP_MORE;
}

void mc_wire_free(mc_wire *w) {
    mc_records_free(w);
    mc_sorter_free(w->by_generation);
    mc_sorter_free(w->by_worker);
    mc_handover_free(w->handover);
    free(w);
}

void mc_ports_close(mc_ports *ports) { ports->close(ports); }
