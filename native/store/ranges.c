#include "store/ranges.h"

#include <string.h>

mc_range mc_ranges_add(mc_ranges *s, mc_range r) {
    size_t count = mc_ranges_count(s), first = 0;
    while (first < count && mc_ranges_at(s, first).end < r.start)
        first++;
    size_t last = first;
    for (; last < count && mc_ranges_at(s, last).start <= r.end; last++) {
        r.start = MC_MIN(r.start, mc_ranges_at(s, last).start);
        r.end = MC_MAX(r.end, mc_ranges_at(s, last).end);
    }
    if (first == last && (count == MC_RANGES_LIMIT || !mc_bytes_append(&s->items, &r, sizeof r)))
        return r;
    mc_range *items = (mc_range *)s->items.data;
    memmove(items + first + 1, items + last, (count - last) * sizeof r);
    items[first] = r;
    s->items.len = (first + 1 + count - last) * sizeof r;
    return r;
}

void mc_ranges_drop(mc_ranges *s, int64_t offset) {
    mc_range *items = (mc_range *)s->items.data;
    size_t count = mc_ranges_count(s), gone = 0;
    while (gone < count && items[gone].end <= offset)
        gone++;
    if (gone < count)
        items[gone].start = MC_MAX(items[gone].start, offset);
    mc_bytes_remove(&s->items, 0, gone * sizeof *items);
}

mc_range mc_ranges_hole(const mc_ranges *s, mc_range within) {
    for (size_t i = 0; i < mc_ranges_count(s); i++) {
        mc_range r = mc_ranges_at(s, i);
        if (r.start > within.start) {
            within.end = MC_MIN(within.end, r.start);
            break;
        }
        within.start = MC_MAX(within.start, r.end);
    }
    return within;
}

void mc_ranges_free(mc_ranges *s) { mc_bytes_free(&s->items); }
