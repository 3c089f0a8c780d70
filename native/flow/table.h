/* The flow table: a hash table of pooled flow control blocks (FCBs).
 *
 * It grows by linear hashing, two buckets per insertion, so there is never a pause to rehash. The
 * hash is keyed, so that nobody outside can choose flows that share a bucket. */
#ifndef MC_TABLE_H
#define MC_TABLE_H

#include <stdalign.h>

#include "flow/key.h"
#include "store/pool.h"
#include "store/timers.h"

struct mc_flow {
    mc_flow *same_bucket;
    uint32_t hash;
    mc_timer timer;
    mc_key key;
    uint8_t client; /* the end of the key that opened the flow */
    uint8_t inside; /* the end that is on the inside */
    bool guessed;   /* its opening was not seen, so `client` may be wrong */
    bool used;      /* a stage has had a session on it */
    bool young;     /* it has not got going, and gives way when the table is full */
    bool journaled;
    uint8_t level;
    uint8_t phase;  /* of TCP */
    int64_t seen;   /* its latest packet */
    uint64_t tests; /* the classifier's answer for client to server */
    uint64_t open;  /* a bit for each stage that has a session on it */
    alignas(8) uint8_t scratchpad[];
};

/* The first two have a bit for each end. */
enum { MC_SAW_ACK = 1, MC_SAW_FIN = 4, MC_SAW_RESET = 16 };

static inline bool mc_flow_is_established(const mc_flow *flow) {
    return (flow->phase & 3 * MC_SAW_ACK) == 3 * MC_SAW_ACK;
}

static inline bool mc_flow_is_closed(const mc_flow *flow) {
    return flow->phase & MC_SAW_RESET || (flow->phase & 3 * MC_SAW_FIN) == 3 * MC_SAW_FIN;
}

typedef struct {
    void *memory;
    mc_flow **buckets;
    size_t count, limit;
    size_t round, split; /* `round + split` buckets are in use; `round` is a power of two */
    mc_pool pool;
} mc_table;

bool mc_table_init(mc_table *t, size_t limit, size_t scratchpad_size);
void mc_table_free(mc_table *t);

static inline mc_flow **mc_table_bucket(const mc_table *t, uint32_t hash) {
    size_t index = hash & (t->round - 1);
    return &t->buckets[index < t->split ? hash & (2 * t->round - 1) : index];
}

mc_flow *mc_table_find(const mc_table *t, const mc_key *key, uint32_t hash);
/* A zeroed flow under a key that is not in the table. NULL at the limit or without memory. */
mc_flow *mc_table_add(mc_table *t, const mc_key *key, uint32_t hash);
void mc_table_remove(mc_table *t, mc_flow *flow);

#endif
