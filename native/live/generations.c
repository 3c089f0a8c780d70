#define _GNU_SOURCE
#include "engine/admit.h"
#include "live/wire.h"

#define NOBODY UINT32_MAX

/* A copy is for this box only if it has the flow, or has had the first fragment. */
static uint32_t choose(void *wire, const mc_packet *p, bool ports) {
    mc_wire *w = wire;
    bool copy = mc_tag_kind(&p->frame) == MC_TAG_COPY;
    for (mc_generation *g = w->generations; ports && g < mc_newest(w) + copy; g++)
        if (mc_admit_claims(w->current = g->engine, p))
            return g->number;
    return copy ? NOBODY : mc_newest(w)->number;
}

bool mc_generations_init(mc_wire *w) {
    mc_sorter_rule rule = {
        .choose = choose, .context = w, .by_ports = true, .sided = !w->config.monitor};
    return (w->by_generation = mc_sorter_new(&rule, w->config.seed));
}

static void run(mc_wire *w, uint32_t number, mc_packet *packets, size_t count) {
    mc_generation *g = w->generations;
    while (g < mc_newest(w) && g->number != number)
        g++;
    if (count && number != NOBODY)
        mc_engine_process(w->current = g->engine, packets, count);
}

static void run_kept(mc_wire *w) {
    uint32_t number;
    for (const mc_frame *kept; (kept = mc_sorter_next(w->by_generation, w->time, &number));)
        run(w, number, &(mc_packet){.frame = *kept}, 1);
}

/* Each stretch of frames for one engine is a batch. */
static void run_sorted(mc_wire *w, size_t count) {
    size_t start = 0, end = 0;
    uint32_t number, stretch = 0;
    for (size_t i = 0; i < count; i++) {
        if (mc_sorter_sort(w->by_generation, &w->batch[i].frame, w->time, &number) == MC_KEPT)
            continue;
        if (number != stretch) {
            run(w, stretch, w->batch + start, end - start);
            start = end;
            stretch = number;
        }
        w->batch[end++].frame = w->batch[i].frame;
    }
    run(w, stretch, w->batch + start, end - start);
    run_kept(w);
}

void mc_generations_run(mc_wire *w) {
    size_t count = 0;
    bool sorts = w->generation_count > 1;
    for (mc_packet *p = w->batch; p < w->batch + w->batched; p++) {
        p->frame.time = w->time;
        if (w->tapping)
            mc_records_tap(w, &p->frame, false);
        if (p->frame.tag & MC_TAG_POOLED && mc_tag_kind(&p->frame) < MC_TAG_CLASSES) {
            sorts = true;
            if (mc_strays_take(w, p))
                continue;
        }
        if (w->graves.table.count && (mc_packet_parse(p), mc_graves_take(&w->graves, p, w->time)))
            continue;
        if (p != w->batch + count++)
            w->batch[count - 1].frame = p->frame;
    }
    w->batched = 0;
    if (sorts)
        run_sorted(w, count);
    else
        run(w, 0, w->batch, count);
}

int64_t mc_generations_advance(mc_wire *w) {
    int64_t deadline = MC_NEVER;
    run_kept(w);
    for (const mc_generation *g = w->generations; g <= mc_newest(w); g++) {
        mc_engine_advance(w->current = g->engine, w->time);
        int64_t own = mc_engine_deadline(g->engine);
        deadline = MC_MIN(deadline, own);
    }
    return deadline;
}

void mc_generations_overhear(mc_wire *w, const mc_frame *frame, uint32_t kind,
                             const mc_engine *but) {
    mc_engine *outer = w->current;
    for (const mc_generation *g = w->generations; g <= mc_newest(w); g++)
        if (g->engine != but)
            mc_engine_overhear(w->current = g->engine, frame, kind);
    w->current = outer;
}

bool mc_generations_stopping(const mc_wire *w) {
    bool stopping = false;
    for (size_t i = 0; i < w->generation_count; i++)
        stopping |= atomic_load(&w->generations[i].engine->stopping);
    return stopping;
}

bool mc_generations_have(mc_sink *sink, const mc_engine *but, const mc_key *key) {
    mc_wire *w = (mc_wire *)sink;
    for (const mc_generation *g = w->generations; g <= mc_newest(w); g++) {
        const mc_engine *e = g->engine;
        if (e != but && mc_table_find(&e->tables[0], key, mc_key_hash(key, e->config.seed)))
            return true;
    }
    return false;
}

void mc_wire_add(mc_wire *w, mc_engine *e) {
    w->generations[w->generation_count++] = (mc_generation){w->current = e, ++w->latest_number};
    e->sink = &w->sink;
    mc_tags_tell(w);
}

void mc_wire_retire(mc_wire *w, mc_engine *e, bool for_good) {
    w->retiring = true;
    w->finishing = for_good;
    mc_engine_finish(w->current = e);
    w->retiring = false;
    e->sink = NULL;
    mc_counters_add(&w->count, &e->count);
    size_t count = 0;
    for (size_t i = 0; i < w->generation_count; i++)
        if (w->generations[i].engine != e)
            w->generations[count++] = w->generations[i];
    w->generation_count = count;
}

mc_engine *mc_wire_current(const mc_wire *w) { return w->current; }
