#include "engine/engine.h"

#include <stdlib.h>

#include "engine/sessions.h"

/* Frames that stages made are handed to the sink once they take this much. */
#define FLUSH_AT ((size_t)512 << 10)

mc_engine *mc_engine_new(const mc_config *config) {
    mc_engine *e = calloc(1, sizeof *e);
    if (!e)
        return NULL;
    e->config = *config;
    e->queue_end = &e->queue;
    if (!(e->classifier = mc_classifier_new(&config->rules)) ||
        !mc_table_init(&e->table, config->max_flows, config->scratchpad_size) ||
        !mc_bytes_append(&e->inside, config->inside,
                         config->inside_count * sizeof *config->inside)) {
        mc_engine_free(e);
        return NULL;
    }
    return e;
}

bool mc_engine_add(mc_engine *e, mc_stage *stage) {
    stage->engine = e;
    if (e->stage_count == MC_MAX_STAGES) {
        stage->ops->destroy(stage);
        return false;
    }
    stage->index = e->stage_count;
    e->stages[e->stage_count++] = stage;
    return true;
}

static int step(const mc_packet *p) { return p->frame.from == MC_INSIDE ? 1 : -1; }

static bool in_chain(const mc_engine *e, int stage) { return stage >= 0 && stage < e->stage_count; }

static void run(mc_engine *e, mc_packet *p) {
    for (; in_chain(e, p->stage); p->stage += step(p)) {
        mc_stage *stage = e->stages[p->stage];
        if (p->tests & stage->tests && !stage->ops->process(stage, p))
            return;
    }
    e->count.frames_out++;
    e->count.bytes_out += p->frame.len;
    e->sink->send(e->sink, p);
}

void mc_engine_drain(mc_engine *e) {
    while (e->queue) {
        mc_packet *p = e->queue;
        if (!(e->queue = p->next))
            e->queue_end = &e->queue;
        run(e, p);
    }
}

mc_packet *mc_engine_make(mc_engine *e, const mc_packet *model, size_t len) {
    mc_packet *p = mc_arena_take(&e->frames, sizeof *p + len);
    if (!p) {
        e->count.dropped_no_memory++;
        return NULL;
    }
    *p = *model;
    p->frame = (mc_frame){.data = (uint8_t *)(p + 1),
                          .len = (uint32_t)len,
                          .time = model->frame.time,
                          .interface = model->frame.interface,
                          .link = model->frame.link,
                          .from = model->frame.from};
    return p;
}

void mc_stage_send(mc_stage *stage, mc_packet *p) {
    mc_engine *e = stage->engine;
    if (e->discarding)
        return;
    p->stage = stage->index + step(p);
    /* The stages after this one test the packet as it is now. */
    if (in_chain(e, p->stage) && e->config.packet_tests)
        p->tests = (p->tests & ~e->config.packet_tests) |
                   (mc_classify(e->classifier, p) & e->config.packet_tests);
    p->next = NULL;
    *e->queue_end = p;
    e->queue_end = &p->next;
}

static void flush(mc_engine *e) {
    if (e->sink)
        e->sink->flush(e->sink);
    mc_arena_reset(&e->frames);
}

static void settle(mc_engine *e) {
    mc_engine_drain(e);
    if (e->frames.used >= FLUSH_AT)
        flush(e);
}

int64_t mc_engine_deadline(const mc_engine *e) {
    return MC_MIN(mc_timers_next(&e->alarms), mc_timers_next(&e->expiry));
}

static mc_flow *next_to_expire(mc_engine *e) {
    mc_timer *timer = mc_timers_pop(&e->expiry);
    return timer ? MC_OWNER(timer, mc_flow, timer) : NULL;
}

/* The clock never runs backwards, whatever a capture says. */
static void pass_time(mc_engine *e, int64_t now) {
    for (int64_t due; (due = mc_engine_deadline(e)) <= now;) {
        e->now = MC_MAX(e->now, due);
        if (mc_timers_next(&e->alarms) == due) {
            mc_alarm *alarm = MC_OWNER(mc_timers_pop(&e->alarms), mc_alarm, timer);
            alarm->ring(alarm);
        } else {
            mc_flow_expire(e, next_to_expire(e), false);
        }
        settle(e);
    }
    e->now = MC_MAX(e->now, now);
}

static void count_in(mc_counters *count, const mc_packet *p) {
    count->frames_in++;
    count->bytes_in += p->frame.len;
    if (p->at.parsed != MC_PARSED_WHOLE || p->at.overlong) {
        count->malformed += p->at.parsed == MC_PARSED_MALFORMED || p->at.overlong;
        count->headers_cut += p->at.parsed == MC_PARSED_CUT;
        count->unknown_link += p->at.parsed == MC_PARSED_NO_LINK;
    }
}

void mc_engine_process(mc_engine *e, mc_packet *packets, size_t count) {
    mc_lookup lookups[MC_BATCH];
    for (size_t i = 0; i < count; i++) {
        mc_packet_parse(&packets[i]);
        count_in(&e->count, &packets[i]);
        mc_lookup_prepare(e, &lookups[i], &packets[i]);
    }
    for (size_t i = 0; i < count; i++)
        if (lookups[i].wanted)
            __builtin_prefetch(*mc_table_bucket(&e->table, lookups[i].hash));
    for (size_t i = 0; i < count; i++) {
        mc_packet *p = &packets[i];
        pass_time(e, p->frame.time);
        if (!mc_lookup_finish(e, &lookups[i], p))
            continue;
        p->stage = p->frame.from == MC_INSIDE ? 0 : e->stage_count - 1;
        run(e, p);
        settle(e);
    }
    flush(e);
}

void mc_engine_advance(mc_engine *e, int64_t now) {
    pass_time(e, now);
    flush(e);
}

void mc_engine_finish(mc_engine *e) {
    for (mc_flow *flow; (flow = next_to_expire(e));) {
        mc_flow_expire(e, flow, true);
        settle(e);
    }
    flush(e);
}

void mc_engine_stop(mc_engine *e) { atomic_store(&e->stopping, true); }

int64_t mc_engine_now(const mc_engine *e) { return e->now; }

void mc_engine_free(mc_engine *e) {
    e->discarding = true;
    e->sink = NULL;
    mc_engine_finish(e);
    for (int i = 0; i < e->stage_count; i++)
        e->stages[i]->ops->destroy(e->stages[i]);
    mc_classifier_free(e->classifier);
    mc_table_free(&e->table);
    mc_timers_free(&e->expiry);
    mc_timers_free(&e->alarms);
    mc_arena_free(&e->frames);
    mc_bytes_free(&e->inside);
    free(e);
}
