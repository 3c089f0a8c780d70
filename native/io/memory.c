/* The driver for tests and simulations. Output waits until it is pulled, so the caller bounds it.
 */
#include <stdlib.h>
#include <string.h>

#include "engine/engine.h"

typedef struct {
    int64_t time;
    uint32_t len, from;
} entry;

struct mc_memory {
    mc_sink sink;
    mc_engine *engine;
    mc_bytes output; /* entries, each followed by its frame */
    size_t pulled;
};

static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_memory *m = (mc_memory *)sink;
    entry e = {p->frame.time, p->frame.len, p->frame.from};
    if (!mc_bytes_reserve(&m->output, m->output.len + sizeof e + e.len)) {
        m->engine->count.dropped_no_memory++;
        return;
    }
    mc_bytes_append(&m->output, &e, sizeof e);
    mc_bytes_append(&m->output, p->frame.data, e.len);
}

static void flush_nothing(mc_sink *sink) { (void)sink; }

mc_memory *mc_memory_new(mc_engine *e) {
    mc_memory *m = calloc(1, sizeof *m);
    if (m) {
        m->sink = (mc_sink){.send = send_frame, .flush = flush_nothing};
        m->engine = e;
        e->sink = &m->sink;
    }
    return m;
}

bool mc_memory_push(mc_memory *m, const uint8_t *frame, size_t len, int from, int64_t time,
                    bool more) {
    /* A copy of the exact size lets a sanitizer see any read past the frame. */
    uint8_t *copy = malloc(MC_MAX(len, 1));
    if (!copy)
        return false;
    mc_packet p = {.frame = {.data = memcpy(copy, frame, len),
                             .len = (uint32_t)len,
                             .time = time,
                             .link = MC_LINK_ETHERNET,
                             .from = (uint8_t)from,
                             .more = more}};
    mc_engine_process(m->engine, &p, 1);
    free(copy);
    return true;
}

void mc_memory_advance(mc_memory *m, int64_t time) { mc_engine_advance(m->engine, time); }

void mc_memory_finish(mc_memory *m) { mc_engine_finish(m->engine); }

const uint8_t *mc_memory_pull(mc_memory *m, size_t *len, int *from, int64_t *time) {
    if (m->pulled == m->output.len) {
        m->pulled = m->output.len = 0;
        return NULL;
    }
    entry e;
    memcpy(&e, m->output.data + m->pulled, sizeof e);
    m->pulled += sizeof e + e.len;
    *len = e.len;
    *from = (int)e.from;
    *time = e.time;
    return m->output.data + m->pulled - e.len;
}

void mc_memory_free(mc_memory *m) {
    m->engine->sink = NULL;
    mc_bytes_free(&m->output);
    free(m);
}
