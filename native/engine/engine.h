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
#include "store/spares.h"

#define MC_BATCH 256
#define MC_BUFFER_UNDER_PRESSURE ((size_t)32 << 10)
/* The part of a packet that a copy of it needs. */
#define MC_PACKET_COPIED offsetof(mc_packet, sessions)
#define MC_OWNER(pointer, type, member) ((type *)((char *)(pointer) - offsetof(type, member)))

/* ---- For drivers ---- */

/* Of a segment that the box has made: whether its connection could now go on without the box. */
typedef enum { MC_MARK_NONE, MC_MARK_FREE, MC_MARK_DEPENDS } mc_mark_kind;

typedef struct mc_sink {
    /* The frame's bytes stay valid until `flush`; the packet itself does not. */
    void (*send)(struct mc_sink *sink, const mc_packet *p);
    void (*flush)(struct mc_sink *sink);
    /* The rest is optional. This has the other engines' VNFs of a kind overhear the frame. */
    void (*share)(struct mc_sink *sink, const mc_packet *p, uint32_t kind);
    /* Sees a packet with a `mark` before it leaves. False: it must not. */
    bool (*note)(struct mc_sink *sink, const mc_packet *p);
    /* A flow that is `journaled` ends. */
    void (*forget)(struct mc_sink *sink, const mc_flow *flow);
    /* True if another engine has a connection with this key. */
    bool (*taken)(struct mc_sink *sink, const mc_engine *asking, const mc_key *key);
} mc_sink;

/* Runs up to MC_BATCH packets, of which the driver has set `frame`, and flushes the sink. */
void mc_engine_process(mc_engine *e, mc_packet *packets, size_t count);
/* Shows the VNFs of a kind, in its direction, a frame that another engine has shared. It goes no
 * further. */
void mc_engine_overhear(mc_engine *e, const mc_frame *frame, uint32_t kind);
/* Lets time pass, and flushes the sink. */
void mc_engine_advance(mc_engine *e, int64_t now);
/* Ends every session, and flushes the sink. */
void mc_engine_finish(mc_engine *e);

static inline unsigned mc_tag_kind(const mc_frame *frame) { return frame->tag & MC_TAG_KIND; }

/* ---- For stages ---- */

typedef struct mc_stage mc_stage;

/* What a stage that changes addresses has to tell. */
typedef struct {
    /* The same connection on the stage's other side, or NULL. */
    mc_flow *(*twin)(const mc_stage *stage, const mc_flow *flow);
    /* Turns a recorded reply into what the far side would have sent. False if it is none. */
    bool (*far_view)(mc_stage *stage, mc_packet *p);
} mc_translator;

typedef struct {
    /* True if the packet goes on. A stage that keeps or replaces it returns false. */
    bool (*process)(mc_stage *stage, mc_packet *p);
    /* How long the flow may be idle before this stage's session on it ends. */
    int64_t (*timeout)(const mc_stage *stage, const mc_flow *flow);
    /* Ends a session, exactly once, and leaves the stage's part of the FCB zeroed. It may send. */
    void (*release)(mc_stage *stage, mc_flow *flow);
    void (*destroy)(mc_stage *stage);
    const mc_translator *translator; /* or NULL */
} mc_stage_ops;

struct mc_stage {
    /* As in `ops`, or a stage's own form that goes on through its like, and sets `p->stage`. */
    bool (*process)(mc_stage *stage, mc_packet *p);
    mc_stage *onward[2]; /* the next, by the side that a packet is from */
    uint64_t bit;        /* in a flow's `open` */
    const mc_stage_ops *ops;
    mc_engine *engine;
    int index;
    bool per_connection; /* its session ends when a new connection takes the same ports */
    mc_place place;
};

typedef struct mc_alarm {
    mc_timer timer;
    void (*ring)(struct mc_alarm *alarm);
} mc_alarm;

/* What one connection keeps. Past the total, the engine evicts the largest that can be. */
typedef struct mc_account {
    size_t bytes;
    void (*evict)(struct mc_account *account); /* must bring `bytes` to 0; NULL if it cannot */
    struct mc_account *next, **link;
} mc_account;

struct mc_engine {
    mc_account *accounts[64]; /* by their highest bit, the largest first */
    mc_config config;
    mc_counters count;
    mc_board *board;
    int64_t now;
    mc_sink *sink;
    const mc_packet *at_hand; /* the latest of the batch to have entered, or NULL */
    mc_classifier *classifier;
    mc_table tables[MC_MAX_LEVELS];
    mc_timers expiry[2]; /* of flows, by whether they are young */
    mc_table datagrams;  /* being reassembled */
    mc_timers datagram_expiry;
    size_t datagram_memory;
    mc_timers alarms; /* of stages, which reserve room here for theirs */
    size_t alarm_count;
    mc_stage *stages[MC_MAX_STAGES];
    int stage_count;
    size_t translators;
    mc_stage *tenants; /* or NULL */
    /* Optional. Waits for what the tenants still have, and with `finish` ends their sessions. True
     * if there was anything. */
    bool (*gather)(mc_stage *tenants, bool finish);
    bool calls_host;
    uint64_t drop_tests; /* without any of these bits, no packet can be dropped early */
    bool refused;        /* a stage has refused the packet at hand a session */
    mc_packet *queue, **queue_end;
    mc_arena frames;
    mc_spares spares;
    mc_bytes inside;  /* mc_network_prefix */
    mc_bytes classes; /* mc_class */
    uint16_t trusted; /* 1 and the epoch of the tags whose class it believes, or 0 */
    mc_box box;
    struct mc_codecs *codecs; /* loaded when first needed */
    atomic_bool stopping;
    bool overhearing;
    bool draining;
    bool finishing;
    bool gathers_late; /* set by a driver: tenants may keep a batch until the next advance */
    bool discarding;   /* being freed */
    bool muted;        /* what stages send goes nowhere */
};

/* The engine owns the stage afterwards, also if this fails. */
bool mc_engine_add(mc_engine *e, mc_stage *stage);
/* A packet like `model` with `len` bytes of frame to fill in, valid until the sink is flushed.
 * NULL, and counted, without memory. */
mc_packet *mc_engine_make(mc_engine *e, const mc_packet *model, size_t len);
/* Gives a whole packet another payload, and seals it. False, and counted, if that cannot be. */
bool mc_engine_set_payload(mc_engine *e, mc_packet *p, const void *bytes, size_t len);
void mc_engine_emit(mc_engine *e, void *binding, uint32_t label, mc_flow *flow, const char *event,
                    const mc_value *values, size_t count);
void mc_engine_charge(mc_engine *e, mc_account *account, size_t bytes);
/* Runs what stages have sent. Not from within a stage. */
void mc_engine_drain(mc_engine *e);
/* The same, and keeps the engine to its limits. It may flush the sink. */
void mc_engine_settle(mc_engine *e);
/* Hands a frame to the sink. */
void mc_engine_output(mc_engine *e, const mc_packet *p);
/* The stages after this one test the packet as it is now. */
void mc_stage_retest(mc_stage *stage, mc_packet *p);
/* The same for a packet that is new, or may now belong to another flow. */
void mc_stage_readmit(mc_stage *stage, mc_packet *p);
/* Sends a packet on from this stage, away from `frame.from`. */
void mc_stage_send(mc_stage *stage, mc_packet *p);
/* Says that the stage has a session on the flow, or that the session's timeout has shrunk. */
void mc_stage_keep(mc_stage *stage, mc_flow *flow);

/* Ends the stage's session on another flow than the one being released, without a call. */
void mc_stage_forget(mc_stage *stage, mc_flow *flow);
mc_flow *mc_stage_find(mc_stage *stage, mc_packet *p);

/* The packet's flow at the stage's level, made if need be. NULL, and counted, at the limit. */
static inline mc_flow *mc_stage_flow(mc_stage *stage, mc_packet *p) {
    return !stage->place.level && p->flow ? p->flow : mc_stage_find(stage, p);
}

/* What a stage's `process` returns for a packet that can have no flow. */
static inline bool mc_stage_lacks_flow(mc_stage *stage, mc_access access) {
    stage->engine->count.dropped_no_flow += access != MC_READ;
    return access == MC_READ;
}

static inline bool mc_stage_wants(const mc_stage *stage, uint64_t tests) {
    return tests & stage->place.any && !(stage->place.all & ~tests);
}

/* The most input, and the most output, that one direction of a flow may keep. */
static inline size_t mc_engine_buffer_limit(const mc_engine *e) {
    return e->count.bytes_buffered < e->config.total_buffer / 2
               ? e->config.stream_buffer
               : MC_MIN(e->config.stream_buffer, MC_BUFFER_UNDER_PRESSURE);
}

static inline bool mc_stage_is_open(const mc_stage *stage, const mc_flow *flow) {
    return flow->open & stage->bit;
}

#endif
