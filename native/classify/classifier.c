#include "classify/classifier.h"

#include <stdlib.h>
#include <string.h>

#include "classify/field.h"
#include "store/arena.h"

enum { NO, YES };
#define BUCKETS ((size_t)1 << 16)

/* A rule that can still decide, and how far its diagram has been walked. */
typedef struct {
    uint32_t rule, node;
} pending;

/* A node of the product: everything that is still open once some fields are known. */
typedef struct branch {
    const mc_field *field; /* NULL in a leaf */
    uint64_t bits;         /* a leaf's answer */
    size_t ways;
    uint64_t *last;        /* per way, the highest value that takes it */
    struct branch **child; /* per way; NULL until a packet goes there */
    struct branch *same_bucket;
    size_t count;
    pending open[];
} branch;

struct mc_classifier {
    mc_rules rules; /* the arrays are in `tables` */
    mc_arena tables, product;
    branch *root, **buckets;
    pending *scratch;
    uint64_t *borders;
};

static uint32_t follow(const mc_rules *r, uint32_t node, uint64_t value) {
    const mc_edge *edge = r->edges + r->nodes[node].first_edge;
    while (edge->last < value)
        edge++;
    return edge->node;
}

static int ascending(const void *a, const void *b) {
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

/* Picks the earliest field that an open rule tests, and cuts it wherever one of them does. */
static bool split(mc_classifier *c, branch *b) {
    const mc_rules *r = &c->rules;
    uint32_t field = UINT32_MAX;
    for (size_t i = 0; i < b->count; i++) {
        if (b->open[i].node == YES)
            b->bits |= r->rules[b->open[i].rule].bits;
        else
            field = MC_MIN(field, r->nodes[b->open[i].node].field);
    }
    if (field == UINT32_MAX)
        return true;
    size_t borders = 0;
    for (size_t i = 0; i < b->count; i++) {
        const mc_node *node = &r->nodes[b->open[i].node];
        for (uint32_t e = 0; b->open[i].node != YES && node->field == field && e < node->edge_count;
             e++)
            c->borders[borders++] = r->edges[node->first_edge + e].last;
    }
    qsort(c->borders, borders, sizeof *c->borders, ascending);
    for (size_t i = 0; i < borders; i++)
        if (!i || c->borders[i] != c->borders[b->ways - 1])
            c->borders[b->ways++] = c->borders[i];
    if (!(b->last = mc_arena_take(&c->product, b->ways * (sizeof *b->last + sizeof *b->child))))
        return false;
    memcpy(b->last, c->borders, b->ways * sizeof *b->last);
    b->child = memset(b->last + b->ways, 0, b->ways * sizeof *b->child);
    b->field = &r->fields[field];
    return true;
}

/* The one branch for the first `count` entries of the scratch list, or NULL without memory. */
static branch *intern(mc_classifier *c, size_t count) {
    uint64_t hash = 0;
    for (size_t i = 0; i < count; i++)
        hash = (hash ^ ((uint64_t)c->scratch[i].rule << 24) ^ c->scratch[i].node) *
               UINT64_C(0x9e3779b97f4a7c15);
    branch **bucket = &c->buckets[hash >> 48 & (BUCKETS - 1)], *b;
    for (b = *bucket; b; b = b->same_bucket)
        if (b->count == count && !memcmp(b->open, c->scratch, count * sizeof(pending)))
            return b;
    if (!(b = mc_arena_take(&c->product, sizeof *b + count * sizeof(pending))))
        return NULL;
    *b = (branch){.same_bucket = *bucket, .count = count};
    memcpy(b->open, c->scratch, count * sizeof(pending));
    return split(c, b) ? *bucket = b : NULL;
}

/* Adds a rule to the scratch list, unless it has failed or an earlier one of its group holds. */
static size_t keep(mc_classifier *c, size_t count, pending next) {
    const mc_rule *rules = c->rules.rules;
    bool decided = count && c->scratch[count - 1].node == YES &&
                   rules[c->scratch[count - 1].rule].group == rules[next.rule].group;
    if (next.node != NO && !decided)
        c->scratch[count++] = next;
    return count;
}

static branch *descend(mc_classifier *c, const branch *from, uint64_t value) {
    const mc_rules *r = &c->rules;
    size_t count = 0;
    for (size_t i = 0; i < from->count; i++) {
        pending next = from->open[i];
        if (next.node != YES && &r->fields[r->nodes[next.node].field] == from->field)
            next.node = follow(r, next.node, value);
        count = keep(c, count, next);
    }
    return intern(c, count);
}

static void start_over(mc_classifier *c) {
    if (c->product.used)
        memset(c->buckets, 0, BUCKETS * sizeof *c->buckets);
    mc_arena_reset(&c->product);
    size_t count = 0;
    for (uint32_t i = 0; i < c->rules.rule_count; i++)
        count = keep(c, count, (pending){i, c->rules.rules[i].node});
    c->root = intern(c, count);
}

/* The same answer rule by rule, for when there is no memory to extend the product. */
static uint64_t classify_slowly(const mc_rules *r, const mc_packet *p) {
    uint64_t bits = 0;
    const mc_rule *held = NULL;
    for (const mc_rule *rule = r->rules; rule < r->rules + r->rule_count; rule++) {
        uint32_t node = held && held->group == rule->group ? NO : rule->node;
        while (node > YES)
            node = follow(r, node, mc_field_read(&r->fields[r->nodes[node].field], p));
        if (node == YES) {
            bits |= rule->bits;
            held = rule;
        }
    }
    return bits;
}

uint64_t mc_classify(mc_classifier *c, const mc_packet *p) {
    if (c->product.used > MC_CLASSIFIER_MEMORY)
        start_over(c);
    branch *b = c->root;
    while (b && b->field) {
        uint64_t value = mc_field_read(b->field, p);
        size_t way = 0;
        for (size_t span = b->ways; span > 1; span -= span / 2)
            way += b->last[way + span / 2 - 1] < value ? span / 2 : 0;
        if (!b->child[way])
            b->child[way] = descend(c, b, value);
        b = b->child[way];
    }
    return b ? b->bits : classify_slowly(&c->rules, p);
}

static const void *own(mc_classifier *c, const void *items, size_t size) {
    void *copy = mc_arena_take(&c->tables, size);
    return copy && size ? memcpy(copy, items, size) : copy;
}

mc_classifier *mc_classifier_new(const mc_rules *rules) {
    mc_classifier *c = calloc(1, sizeof *c);
    if (!c)
        return NULL;
    size_t widest = 0;
    for (size_t i = 0; i < rules->node_count; i++)
        widest = MC_MAX(widest, rules->nodes[i].edge_count);
    mc_rules *r = &c->rules;
    *r = *rules;
    if (!(r->fields = own(c, r->fields, r->field_count * sizeof *r->fields)) ||
        !(r->nodes = own(c, r->nodes, r->node_count * sizeof *r->nodes)) ||
        !(r->edges = own(c, r->edges, r->edge_count * sizeof *r->edges)) ||
        !(r->rules = own(c, r->rules, r->rule_count * sizeof *r->rules)) ||
        !(c->scratch = mc_arena_take(&c->tables, r->rule_count * sizeof *c->scratch)) ||
        !(c->borders = mc_arena_take(&c->tables, r->rule_count * widest * sizeof *c->borders)) ||
        !(c->buckets = calloc(BUCKETS, sizeof *c->buckets))) {
        mc_classifier_free(c);
        return NULL;
    }
    start_over(c);
    return c;
}

void mc_classifier_free(mc_classifier *c) {
    if (!c)
        return;
    mc_arena_free(&c->tables);
    mc_arena_free(&c->product);
    free(c->buckets);
    free(c);
}
