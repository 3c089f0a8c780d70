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
