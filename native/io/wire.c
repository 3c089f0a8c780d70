/* The driver for live traffic: a transparent wire between two ports. */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <time.h>

#include "io/ports.h"

#define STEP (200 * MC_MILLISECOND)

struct mc_wire {
    mc_sink sink;
    mc_engine *engine;
    mc_ports *ports;
    int64_t epoch; /* makes the steady clock read like the calendar */
    mc_packet batch[MC_TURN];
};

static int64_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * MC_SECOND + now.tv_nsec;
}

static int64_t now(const mc_wire *w) { return w->epoch + read_clock(CLOCK_MONOTONIC); }

static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_ports *ports = ((mc_wire *)sink)->ports;
    ports->send(ports, !p->frame.from, &p->frame);
}

static void flush(mc_sink *sink) { ((mc_wire *)sink)->ports->flush(((mc_wire *)sink)->ports); }

mc_wire *mc_wire_new(mc_engine *e, int inside, int outside, mc_error *error) {
    mc_wire *w = calloc(1, sizeof *w);
    if (!w) {
        mc_fail(error, ENOMEM, "set up the wire");
        return NULL;
    }
    w->sink = (mc_sink){send_frame, flush};
    w->engine = e;
    w->epoch = read_clock(CLOCK_REALTIME) - read_clock(CLOCK_MONOTONIC);
    if (!(w->ports = mc_packet_ports_open((int[]){inside, outside}, &e->count, error))) {
        free(w);
        return NULL;
    }
    e->sink = &w->sink;
    return w;
}

static size_t forward(mc_wire *w, uint8_t side, int64_t time) {
    size_t count = w->ports->receive(w->ports, side, w->batch);
    for (size_t i = 0; i < count; i++) {
        w->batch[i].frame.from = side;
        w->batch[i].frame.time = time;
    }
    if (count)
        mc_engine_process(w->engine, w->batch, count);
    w->ports->release(w->ports, side);
    return count;
}

/* False if a signal or a socket error ended the sleep. */
static bool sleep_for(mc_wire *w, int64_t time) {
    struct pollfd *waits = w->ports->waits;
    size_t count = w->ports->wait_count;
    bool well = ppoll(waits, count, &(struct timespec){.tv_nsec = MC_MAX(time, 0)}, NULL) >= 0;
    for (size_t i = 0; i < count; i++)
        well &= !(waits[i].revents & POLLERR);
    return well;
}

mc_step mc_wire_step(mc_wire *w, mc_error *error) {
    mc_engine *e = w->engine;
    for (int64_t time = now(w), end = time + STEP; time < end && !atomic_load(&e->stopping);
         time = now(w)) {
        size_t count = forward(w, MC_INSIDE, time);
        if (count + forward(w, MC_OUTSIDE, time))
            continue;
        mc_engine_advance(e, time);
        if (!sleep_for(w, MC_MIN(mc_engine_deadline(e), end) - time))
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
    w->ports->close(w->ports);
    free(w);
}
