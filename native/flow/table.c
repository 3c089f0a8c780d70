#define _GNU_SOURCE
#include "flow/table.h"

#include <string.h>
#include <sys/mman.h>

#define FIRST_ROUND 256
#define HUGE_PAGE ((size_t)2 << 20)
/* Buckets are visited at random, so from this many on they ask for huge pages. */
#define MANY_BUCKETS 32768
#define COLLAPSE 25 /* MADV_COLLAPSE, from Linux 6.1 */

static size_t mapped_size(const mc_table *t) {
    return (2 * t->limit + FIRST_ROUND) * sizeof *t->buckets + HUGE_PAGE;
}

bool mc_table_init(mc_table *t, size_t limit, size_t scratchpad_size) {
    *t = (mc_table){
        .limit = limit, .round = FIRST_ROUND, .pool.size = sizeof(mc_flow) + scratchpad_size};
    /* A page takes no memory until a bucket in it is used. */
    char *memory = mmap(NULL, mapped_size(t), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        return false;
    t->memory = memory;
    t->buckets = (mc_flow **)(memory + -(uintptr_t)memory % HUGE_PAGE);
    return true;
}

void mc_table_free(mc_table *t) {
    if (t->memory)
        munmap(t->memory, mapped_size(t));
    mc_pool_free(&t->pool);
}

mc_flow *mc_table_find(const mc_table *t, const mc_key *key, uint32_t hash) {
    mc_flow *flow = *mc_table_bucket(t, hash);
    while (flow && (flow->hash != hash || !mc_key_equal(&flow->key, key)))
        flow = flow->same_bucket;
    return flow;
}

static void link_in(mc_table *t, mc_flow *flow) {
    mc_flow **bucket = mc_table_bucket(t, flow->hash);
    flow->same_bucket = *bucket;
    *bucket = flow;
}

static void split_one(mc_table *t) {
    mc_flow *flow = t->buckets[t->split];
    t->buckets[t->split] = NULL;
    if (++t->split == t->round) {
        t->round *= 2;
        t->split = 0;
        if (t->round == MANY_BUCKETS && !madvise(t->memory, mapped_size(t), MADV_HUGEPAGE))
            madvise(t->buckets, HUGE_PAGE, COLLAPSE);
    }
    for (mc_flow *next; flow; flow = next) {
        next = flow->same_bucket;
        link_in(t, flow);
    }
}

mc_flow *mc_table_add(mc_table *t, const mc_key *key, uint32_t hash) {
    mc_flow *flow = t->count < t->limit ? mc_pool_take(&t->pool) : NULL;
    if (!flow)
        return NULL;
    for (t->count++; 2 * t->count > t->round + t->split;)
        split_one(t);
    flow->key = *key;
    flow->hash = hash;
    link_in(t, flow);
    return flow;
}

void mc_table_remove(mc_table *t, mc_flow *flow) {
    mc_flow **link = mc_table_bucket(t, flow->hash);
    while (*link != flow)
        link = &(*link)->same_bucket;
    *link = flow->same_bucket;
    t->count--;
    mc_pool_give(&t->pool, flow);
}

void mc_flow_describe(const mc_flow *flow, mc_flow_info *info) {
    memcpy(info->client, flow->key.address[flow->client], 16);
    memcpy(info->server, flow->key.address[!flow->client], 16);
    info->client_port = flow->key.port[flow->client];
    info->server_port = flow->key.port[!flow->client];
    info->version = flow->key.version;
    info->protocol = flow->key.protocol;
}

const uint8_t *mc_flow_key(const mc_flow *flow) { return flow->key.bytes; }

size_t mc_flow_header_size(void) { return offsetof(mc_flow, scratchpad); }
