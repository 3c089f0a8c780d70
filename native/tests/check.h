/* The native tests: seeded comparisons of each plain structure with a naive model. They run under
 * ASan and UBSan. */
#ifndef MC_CHECK_H
#define MC_CHECK_H

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition);                \
            exit(1);                                                                               \
        }                                                                                          \
    } while (0)

typedef struct {
    uint64_t state;
} rng;

/* From 0 to `bound` - 1. */
static inline uint32_t pick(rng *r, uint64_t bound) {
    r->state = r->state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint32_t)((r->state >> 32) * bound >> 32);
}

#define TESTS(X)                                                                                   \
    X(ring_keeps_its_window)                                                                       \
    X(ranges_match_a_bitmap)                                                                       \
    X(reorder_keeps_first_arrivals)                                                                \
    X(editmap_matches_a_table)                                                                     \
    X(timers_fire_in_order)                                                                        \
    X(table_finds_what_it_holds)                                                                   \
    X(sums_match_the_definition)                                                                   \
    X(literals_match_a_naive_search)                                                               \
    X(nothing_overtakes_its_own_connection)                                                        \
    X(fragments_follow_their_connection)                                                           \
    X(engine_survives_any_segments)                                                                \
    X(engine_survives_any_frames)                                                                  \
    X(engine_survives_any_http)                                                                    \
    X(master_survives_any_tenant)                                                                  \
    X(capture_reader_survives_any_file)

#define DECLARE(name) void name(rng *r);
TESTS(DECLARE)

#endif
