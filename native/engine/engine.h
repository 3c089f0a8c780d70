/* The engine: frames and time go in, frames and a deadline come out.
 *
 * A chain is a row of stages. A packet from the inside meets them first to last, and one from the
 * outside last to first; it is classified and looked up once, before the first. Each packet runs to
 * completion before the next, so that every stage sees a request before its answer. What a stage
 * sends waits in a queue until the stage has returned, so no stage is ever re-entered. */
#ifndef MC_ENGINE_H
#define MC_ENGINE_H

#include <stdatomic.h>

#include "classify/classifier.h"
#include "engine/counters.h"
#include "flow/table.h"

#define MC_BATCH 64
#define MC_OWNER(pointer, type, member) ((type *)((char *)(pointer) - offsetof(type, member)))

/* ---- For drivers ---- */

typedef struct mc_sink {
    /* The frame's bytes stay valid until `flush`; the packet itself does not. */
    void (*send)(struct mc_sink *sink, const mc_packet *p);
    void (*flush)(struct mc_sink *sink);
} mc_sink;

/* Runs up to MC_BATCH packets, of which the driver has set `frame`, and flushes the sink. */
void mc_engine_process(mc_engine *e, mc_packet *packets, size_t count);
/* Lets time pass, and flushes the sink. */
void mc_engine_advance(mc_engine *e, int64_t now);
/* Ends every session, and flushes the sink. */
void mc_engine_finish(mc_engine *e);

/* ---- For stages ---- */

typedef struct mc_stage mc_stage;

typedef struct {
    /* True if the packet goes on. A stage that keeps or replaces it returns false. */
    bool (*process)(mc_stage *stage, mc_packet *p);
    /* How long the flow may be idle before this stage's session on it ends. */
    int64_t (*timeout)(const mc_stage *stage, const mc_flow *flow);
    /* Ends a session, exactly once, and leaves the stage's part of the FCB zeroed. It may send. */
    void (*release)(mc_stage *stage, mc_flow *flow);
    void (*destroy)(mc_stage *stage);
} mc_stage_ops;

struct mc_stage {
    const mc_stage_ops *ops;
    mc_engine *engine;
    int index;
    uint64_t tests; /* it gets the packets that have any of these bits */
};

typedef struct mc_alarm {
    mc_timer timer;
    void (*ring)(struct mc_alarm *alarm);
} mc_alarm;

struct mc_engine {
    mc_config config;
    mc_counters count;
    int64_t now;
    mc_sink *sink;
    mc_classifier *classifier;
    mc_table table;
    mc_timers expiry; /* of flows */
    mc_timers alarms; /* of stages, which reserve room here for theirs */
    size_t alarm_count;
    mc_stage *stages[MC_MAX_STAGES];
    int stage_count;
    mc_packet *queue, **queue_end;
    mc_arena frames;
    mc_bytes inside; /* mc_network_prefix */
    atomic_bool stopping;
    bool discarding; /* being freed: nothing is sent */
};

/* The engine owns the stage afterwards, also if this fails. */
bool mc_engine_add(mc_engine *e, mc_stage *stage);
/* A packet like `model` with `len` bytes of frame to fill in, valid until the sink is flushed.
 * NULL, and counted, without memory. */
mc_packet *mc_engine_make(mc_engine *e, const mc_packet *model, size_t len);
/* Sends a packet on from this stage, away from `frame.from`. */
void mc_stage_send(mc_stage *stage, mc_packet *p);
/* Says that the stage has a session on the flow, or that the session's timeout has shrunk. */
void mc_stage_keep(mc_stage *stage, mc_flow *flow);

static inline bool mc_stage_is_open(const mc_stage *stage, const mc_flow *flow) {
    return flow->open >> stage->index & 1;
}

#endif
