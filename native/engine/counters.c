#include "engine/engine.h"

static const struct {
    const char *name;
    size_t offset;
} counters[] = {
#define ENTRY(name) {#name, offsetof(mc_counters, name)},
    MC_COUNTERS(ENTRY)
#undef ENTRY
};

const char *mc_counter_name(size_t index) {
    return index < sizeof counters / sizeof *counters ? counters[index].name : NULL;
}

uint64_t mc_engine_counter(const mc_engine *e, size_t index) {
    return *(const uint64_t *)((const char *)&e->count + counters[index].offset);
}

void mc_counters_add(mc_counters *to, const mc_counters *more) {
#define ADD(name) to->name += more->name;
    MC_COUNTERS(ADD)
#undef ADD
}

void mc_engine_count_event(mc_engine *e, uint32_t label, bool error) {
    e->count.events++;
    e->count.vnf_errors += error;
    e->board->vnfs[label].events++;
    e->board->vnfs[label].errors += error;
}
