/* The driver for live traffic: a transparent wire between two ports.
 *
 * wire.c moves frames between the ports and the other workers. generations.c gives each frame to
 * the engine that has its flow, as a reload leaves the old engine running beside the new. records.c
 * has what the wire writes down: the journal, the tap and the board. tags.c deals with a switch
 * that classifies, and strays.c with the frames of a pool that may be another box's. */
#ifndef MC_WIRE_H
#define MC_WIRE_H

#include "io/capture.h"
#include "io/sorter.h"
#include "live/graves.h"
#include "live/handover.h"
#include "live/sampler.h"
#include "live/tags.h"

typedef struct {
    mc_engine *engine;
    uint32_t number;
} mc_generation;

struct mc_wire {
    mc_sink sink;
    mc_wire_config config;
    mc_ports *ports;
    mc_counters count;                             /* its own, and those of engines that are gone */
    mc_generation generations[MC_MAX_GENERATIONS]; /* the oldest first */
    size_t generation_count;
    uint32_t latest_number;
    mc_engine *current; /* the one that is being called */
    bool retiring, finishing;
    mc_sorter *by_generation;
    mc_sorter *by_worker; /* this and the next only with other workers */
    mc_handover *handover;
    mc_tenancy *tenancy; /* or NULL */
    mc_journal *journal;
    mc_graves graves;
    mc_tags tags;
    bool tapping;
    mc_capture tap_format;
    mc_bytes tap;
    bool sampling;
    timer_t sampler;
    int64_t epoch; /* makes the steady clock read like the calendar */
    int64_t time;  /* read once for each round */
    int64_t last_frame;
    uint64_t frames, slept_at; /* received so far, and by the latest sleep */
    mc_packet batch[MC_TURN];
    size_t batched;
};

static inline mc_generation *mc_newest(mc_wire *w) {
    return &w->generations[w->generation_count - 1];
}

/* Hands the frame to each of the other workers. */
void mc_wire_spread(mc_wire *w, const mc_frame *frame, int64_t purpose);
/* Has the VNFs of a kind overhear the frame, in every worker and every engine but one. */
void mc_wire_share(mc_wire *w, const mc_frame *frame, uint32_t kind, const mc_engine *but);

/* ---- generations.c ---- */

bool mc_generations_init(mc_wire *w);
/* Runs the batch, and empties it. */
void mc_generations_run(mc_wire *w);
/* Lets time pass, and returns the next deadline. */
int64_t mc_generations_advance(mc_wire *w);
void mc_generations_overhear(mc_wire *w, const mc_frame *frame, uint32_t kind,
                             const mc_engine *but);
bool mc_generations_stopping(const mc_wire *w);
bool mc_generations_have(mc_sink *sink, const mc_engine *but, const mc_key *key);

/* ---- strays.c ---- */

/* For a frame that a pool's switch has given no class. True if it has been dealt with. */
bool mc_strays_take(mc_wire *w, mc_packet *p);

/* ---- records.c ---- */

bool mc_records_init(mc_wire *w);
bool mc_records_note(mc_sink *sink, const mc_packet *p);
void mc_records_forget(mc_sink *sink, const mc_flow *flow);
void mc_records_tap(mc_wire *w, const mc_frame *frame, bool after);
/* True if Python should come for the tap's frames. */
bool mc_records_are_due(const mc_wire *w);
void mc_records_free(mc_wire *w);

#endif
