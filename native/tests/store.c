#include "flow/table.h"
#include "store/editmap.h"
#include "store/ranges.h"
#include "store/reorder.h"
#include "store/ring.h"
#include "tests/check.h"

static uint8_t byte_at(int64_t offset) { return (uint8_t)(offset * 31 + (offset >> 8)); }

void ring_keeps_its_window(rng *r) {
    mc_spares spares = {0};
    mc_ring ring = {.spares = &spares};
    uint8_t bytes[3000];
    mc_ring_reset(&ring, (int64_t)pick(r, 1000) << 30);
    for (int round = 0; round < 100; round++) {
        size_t len = pick(r, sizeof bytes);
        for (size_t i = 0; i < len; i++)
            bytes[i] = byte_at(ring.end + (int64_t)i);
        CHECK(mc_ring_append(&ring, bytes, len));
        mc_ring_drop(&ring, ring.start + pick(r, 2500));
        int64_t from = ring.start + pick(r, (uint64_t)(ring.end - ring.start));
        len = MC_MIN(sizeof bytes, (size_t)(ring.end - from));
        mc_ring_copy(&ring, from, len, bytes);
        for (size_t i = 0; i < len; i++)
            CHECK(bytes[i] == byte_at(from + (int64_t)i));
    }
    mc_ring_reset(&ring, 0);
    mc_spares_free(&spares);
}

void ranges_match_a_bitmap(rng *r) {
    mc_ranges set = {0};
    bool has[330] = {0};
    for (int round = 0; round < 60; round++) {
        mc_range added = {pick(r, 300), 0};
        added.end = added.start + 1 + pick(r, 9);
        mc_ranges_add(&set, added);
        memset(has + added.start, 1, (size_t)(added.end - added.start));
        if (!pick(r, 20)) {
            mc_ranges_drop(&set, added.start);
            memset(has, 0, (size_t)added.start);
        }
        int64_t start = pick(r, 300), end;
        mc_range hole = mc_ranges_hole(&set, (mc_range){start, 320});
        while (has[start])
            start++;
        for (end = start; end < 320 && !has[end];)
            end++;
        CHECK(hole.start == start && hole.end == end);
    }
    mc_ranges_free(&set);
}

void reorder_keeps_first_arrivals(rng *r) {
    mc_reorder queue = {0};
    uint8_t first[540] = {0}, bytes[40];
    for (uint8_t arrival = 1; arrival < 40; arrival++) {
        mc_piece piece = {.offset = pick(r, 500), .data = memset(bytes, arrival, sizeof bytes)};
        piece.len = pick(r, sizeof bytes);
        CHECK(mc_reorder_add(&queue, &piece, SIZE_MAX));
        for (int64_t at = piece.offset; at < mc_piece_end(&piece); at++)
            first[at] = first[at] ? first[at] : arrival;
    }
    CHECK(
        !mc_reorder_add(&queue, &(mc_piece){.offset = 600, .data = bytes, .len = 1}, queue.memory));
    int64_t at = 0;
    for (const mc_piece *piece; (piece = mc_reorder_first(&queue)); mc_reorder_pop(&queue)) {
        CHECK(at <= piece->offset);
        for (; at < mc_piece_end(piece); at++)
            CHECK(first[at] == (at < piece->offset ? 0 : piece->data[at - piece->offset]));
    }
    CHECK(!queue.memory && (at == sizeof first || !first[at]));
}

void editmap_matches_a_table(rng *r) {
    mc_editmap map = {.resizing = true};
    int64_t output[1001] = {0}, in = 0, out = 0, kept = 0;
    while (in < 990) {
        int64_t len = 1 + pick(r, 9), made = pick(r, 2) ? len : pick(r, 3) * pick(r, 9);
        for (int64_t i = 1; i <= len; i++)
            output[in + i] = out + (made == len ? i : made);
        mc_editmap_mark(&map, in += len, out += made);
        if (!pick(r, 10))
            mc_editmap_drop(&map, kept += pick(r, (uint64_t)(out - kept)));
        int64_t acked = kept + pick(r, (uint64_t)(out - kept + 1)), complete = in;
        while (output[complete] > acked)
            complete--;
        CHECK(mc_editmap_input(&map, acked) == complete);
        int64_t asked = complete + pick(r, (uint64_t)(in - complete + 1));
        CHECK(mc_editmap_output(&map, asked) == output[asked]);
    }
    mc_editmap_free(&map);
}

void timers_fire_in_order(rng *r) {
    mc_timers heap = {0};
    mc_timer timers[50] = {0};
    int64_t due[50];
    CHECK(mc_timers_reserve(&heap, 50));
    for (int i = 0; i < 50; i++)
        due[i] = MC_NEVER;
    for (int round = 0; round < 500; round++) {
        uint32_t i = pick(r, 50), action = pick(r, 4);
        int64_t deadline = pick(r, 1000), earliest = MC_NEVER;
        if (action == 0) {
            mc_timers_cancel(&heap, &timers[i]);
            due[i] = MC_NEVER;
        } else {
            mc_timers_set(&heap, &timers[i], deadline);
            due[i] = MC_MIN(due[i], deadline);
        }
        for (i = 0; i < 50; i++)
            earliest = MC_MIN(earliest, due[i]);
        CHECK(mc_timers_next(&heap) == earliest);
        if (action == 1) {
            i = (uint32_t)(mc_timers_pop(&heap) - timers);
            CHECK(due[i] == earliest);
            due[i] = MC_NEVER;
        }
    }
    mc_timers_free(&heap);
}

void table_finds_what_it_holds(rng *r) {
    enum { KEYS = 3000, LIMIT = 1200 };
    mc_table table;
    mc_flow *flows[KEYS] = {0};
    const uint64_t seed[8] = {r->state, 2, 3, 4, 5, 6, 7, UINT64_C(0x9e3779b97f4a7c15)};
    CHECK(mc_table_init(&table, LIMIT, 8));
    for (size_t round = 0, count = 0; round < 5000; round++) {
        uint16_t n = (uint16_t)pick(r, KEYS);
        mc_key key = {.port = {n, 80}};
        uint32_t hash = mc_key_hash(&key, seed);
        CHECK(mc_table_find(&table, &key, hash) == flows[n]);
        if (flows[n]) {
            mc_table_remove(&table, flows[n]);
            flows[n] = NULL;
            count--;
        } else {
            flows[n] = mc_table_add(&table, &key, hash);
            CHECK(!flows[n] == (count == LIMIT));
            count += !!flows[n];
        }
    }
    mc_table_free(&table);
}
