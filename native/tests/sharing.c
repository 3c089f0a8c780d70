/* What changes the order of frames, or their worker. */
#include "io/sorter.h"
#include "live/overtake.h"
#include "tests/check.h"

enum { FRAMES = 400, LONGEST = 64 };

/* From 10.0.0.1 to 10.0.0.2. `fragment` is the field of the IPv4 header. */
static mc_frame build(uint8_t *data, uint32_t len, uint16_t port, uint8_t flags, uint16_t id,
                      uint16_t fragment) {
    memset(data, 0, LONGEST);
    mc_put32(data + 12, 0x08004500);
    mc_put16(data + 16, len - 14);
    mc_put16(data + 18, id);
    mc_put16(data + 20, fragment);
    data[23] = MC_TCP;
    mc_put32(data + 26, 0x0a000001);
    mc_put32(data + 30, 0x0a000002);
    mc_put16(data + 34, port);
    data[46] = 0x50;
    data[47] = flags;
    return (mc_frame){.data = data, .len = len, .link = MC_LINK_ETHERNET};
}

void nothing_overtakes_its_own_connection(rng *r) {
    static mc_lanes lanes;
    struct {
        mc_ticket ticket;
        uint16_t port;
    } queue[FRAMES];
    size_t first = 0, end = 0, waiting[30] = {0}, overtaken = 0;
    for (size_t i = 0; i < FRAMES || first < end; i++) {
        if (first < end && (i >= FRAMES || !pick(r, 2))) {
            bool more = --waiting[queue[first].port];
            CHECK(mc_lanes_leave(&lanes, queue[first++].ticket) == more);
            continue;
        }
        uint8_t data[LONGEST], flags = pick(r, 5) ? MC_ACK : MC_SYN;
        uint16_t port = (uint16_t)pick(r, 30);
        mc_frame frame = build(data, 54 + pick(r, 2), port, flags, 0, 0);
        mc_ticket ticket = mc_lanes_join(&lanes, &frame, true);
        CHECK(ticket.overtakes == (frame.len == 54 && flags == MC_ACK && !waiting[port]));
        overtaken += ticket.overtakes;
        if (!ticket.overtakes) {
            waiting[queue[end].port = port]++;
            queue[end++].ticket = ticket;
        }
    }
    CHECK(overtaken);
}

/* Datagrams of two fragments, in any order, some without their first. */
void fragments_follow_their_connection(rng *r) {
    mc_config config = {.split = {.workers = 5, .prefix = {{32, 128}, {32, 128}}, .ports = {1, 1}}};
    mc_sorter_rule rule = mc_sorter_by_worker(&config.split, false);
    mc_sorter *s = mc_sorter_new(&rule, config.seed);
    uint32_t order[2 * FRAMES], owners[FRAMES], worker;
    uint8_t data[LONGEST];
    for (uint32_t i = 0, j; i < 2 * FRAMES; i++) {
        order[i] = i;
        order[i] = order[j = i - pick(r, MC_MIN(i + 1, 100))];
        order[j] = i;
        mc_frame whole = build(data, 54, (uint16_t)(i / 2), MC_ACK, 0, 0);
        CHECK(mc_sorter_sort(s, &whole, 0, &owners[i / 2]) == MC_SORTED);
    }
    size_t placed = 0;
    for (size_t i = 0; i < 2 * FRAMES; i++) {
        uint16_t id = (uint16_t)(order[i] / 2), later = order[i] % 2;
        mc_frame frame = build(data, 58, later ? 0 : id, MC_ACK, id, later ? 3 : 0x2000);
        if (!later && id % 10 == 0)
            continue;
        const mc_frame *out = mc_sorter_sort(s, &frame, 0, &worker) == MC_SORTED ? &frame : NULL;
        for (; out; out = mc_sorter_next(s, 0, &worker), placed++)
            CHECK(worker == owners[mc_get16(out->data + 18)]);
    }
    CHECK(placed == 2 * FRAMES * 9 / 10);
    while (mc_sorter_next(s, MC_SORTER_TIME, &worker))
        placed++;
    CHECK(placed == 2 * FRAMES - FRAMES / 10);
    mc_sorter_free(s);
}
