#define _GNU_SOURCE
#include "live/wire.h"

#define TAP_LIMIT ((size_t)8 << 20)
#define TAP_DUE ((size_t)256 << 10)

bool mc_records_init(mc_wire *w) {
    const mc_wire_config *c = &w->config;
    /* A worker that replaces another goes on from its counts. */
    memcpy(&w->count, c->board->counters, sizeof w->count);
    w->count.flows_open = w->count.flows_dependent = w->count.bytes_buffered = 0;
    c->board->running = 0;
    w->sampling = c->sample && mc_sampler_start(&w->sampler, c->board);
    w->tap_format.format = MC_FORMAT_PCAPNG;
    mc_interface ethernet = {.link = MC_LINK_ETHERNET, .per_second = MC_SECOND};
    for (int i = 0; i < 4; i++)
        if (!mc_bytes_append(&w->tap_format.interfaces, &ethernet, sizeof ethernet))
            return false;
    return (w->journal = mc_journal_new(c->journal, 2 * c->max_flows, c->seed)) &&
           mc_graves_init(&w->graves, c->max_graves, c->seed, w->ports);
}

/* Without an entry, a crash could leave the two ends to go on with different numbers. */
bool mc_records_note(mc_sink *sink, const mc_packet *p) {
    return mc_journal_note(((mc_wire *)sink)->journal, p) || p->mark != MC_MARK_DEPENDS;
}

/* The resets of an engine that is ended may be lost. Its connections then have to stay blocked:
 * by this wire, or through the journal by the next. */
void mc_records_forget(mc_sink *sink, const mc_flow *flow) {
    mc_wire *w = (mc_wire *)sink;
    const mc_journal_entry *entry = mc_journal_find(w->journal, &flow->key);
    if (w->retiring && entry && entry->depends) {
        if (w->finishing)
            return;
        mc_graves_add(&w->graves, &flow->key, w->time + MC_GRAVE_SECONDS * MC_SECOND);
    }
    mc_journal_forget(w->journal, &flow->key);
}

void mc_wire_bury(mc_wire *w, const uint8_t *entries, size_t count, bool announce) {
    for (size_t i = 0; i < count; i++) {
        mc_journal_entry entry;
        memcpy(&entry, entries + i * sizeof entry, sizeof entry);
        mc_graves_add(&w->graves, &entry.key, w->time + MC_GRAVE_SECONDS * MC_SECOND);
        if (announce)
            mc_graves_announce(&w->graves, &entry);
    }
}

void mc_records_tap(mc_wire *w, const mc_frame *frame, bool after) {
    mc_frame shown = *frame;
    shown.time = w->time;
    shown.record = NULL;
    shown.interface = 2u * after + frame->from;
    w->count.tap_lost +=
        w->tap.len > TAP_LIMIT || !mc_capture_write(&w->tap_format, &shown, &w->tap);
}

bool mc_records_are_due(const mc_wire *w) { return w->tap.len >= TAP_DUE; }

mc_slice mc_wire_tap(mc_wire *w, bool on) {
    mc_slice taken = {w->tap.data, w->tap.len};
    w->tap.len = 0;
    w->tapping = on;
    return taken;
}

void mc_wire_lose_tap(mc_wire *w, uint64_t frames) { w->count.tap_lost += frames; }

void mc_wire_publish(mc_wire *w, uint64_t events_lost) {
    w->count.events_lost += events_lost;
    mc_counters total = w->count;
    for (size_t i = 0; i < w->generation_count; i++)
        mc_counters_add(&total, &w->generations[i].engine->count);
    _Static_assert(sizeof total <= sizeof w->config.board->counters, "the board has room");
    memcpy(w->config.board->counters, &total, sizeof total);
    w->config.board->beats++;
}

void mc_records_free(mc_wire *w) {
    if (w->sampling)
        timer_delete(w->sampler);
    mc_journal_free(w->journal);
    mc_graves_free(&w->graves);
    mc_capture_free(&w->tap_format);
    mc_bytes_free(&w->tap);
}
