/* Sends a replay's output on a network interface, paced by the frames' times. */
#ifndef MC_TRANSMIT_H
#define MC_TRANSMIT_H

#include "engine/engine.h"
#include "io/error.h"

typedef struct {
    mc_target target;
    mc_bytes waiting;
    size_t sent; /* bytes of that */
    bool started, no_memory, wrong_link;
    int64_t first_time, started_at;
} mc_transmitter;

void mc_transmitter_add(mc_transmitter *t, const mc_frame *frame);
/* Sends what is due, for up to a tenth of a second. It is done when nothing is `waiting`. */
bool mc_transmitter_run(mc_transmitter *t, mc_counters *count, mc_error *error);

#endif
