#include "classify/classifier.h"

#include <stdlib.h>
#include <string.h>

#include "classify/field.h"
#include "store/arena.h"

enum { NO, YES };
#define INDEX_FROM 8
#define BUCKETS ((size_t)1 << 14)

/* A rule that can still decide, and how far its diagram has been walked. */
typedef struct {
    uint32_t rule, node;
} pending;

typedef struct branch branch;

typedef struct {
    uint64_t last; /* the highest value that takes this way */
    branch *child; /* NULL until a packet goes there */
} way;

/* What is still open once some fields are known. */
typedef struct residue {
    struct residue *same_bucket;
    branch *branch;
    uint32_t field;
    size_t count;
    pending open[];
} residue;

/* A node of the product. One with many ways has an index: entry i is the way of the value
 * `base + (i << shift)`, so that few are left to search. */
struct branch {
    mc_field field;
    union {
        uint64_t bits; /* a leaf's answer */
        const uint32_t *index;
    };
    const residue *from;
    uint32_t count; /* of ways; 0 in a leaf */
    uint32_t base, buckets, shift;
    way ways[];
};

struct mc_classifier {
    mc_rules rules; /* the arrays are in `tables` */
    mc_arena tables, product, residues;
    branch *root;
    residue **buckets;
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

static bool build_index(mc_classifier *c, branch *b) {
    /* The last ways reach to the top of the field and beyond, far from where the others lie. */
    uint64_t span = b->ways[b->count - 3].last - (b->base = (uint32_t)b->ways[0].last);
    while (span >> b->shift >= 4 * b->count)
        b->shift++;
    b->buckets = (uint32_t)(span >> b->shift) + 1;
    uint32_t *index = mc_arena_take(&c->product, (b->buckets + 2) * sizeof *index), at = 0;
    if (!index)
        return false;
    for (uint32_t i = 0; i <= b->buckets; i++) {
        while (at + 1 < b->count && b->ways[at].last < b->base + ((uint64_t)i << b->shift))
            at++;
        index[i] = at;
    }
    index[b->buckets + 1] = b->count - 1;
    b->index = index;
    return true;
}

/* Picks the earliest field that an open rule tests, and cuts it wherever one of them does. */
static branch *split(mc_classifier *c, residue *rest) {
    const mc_rules *r = &c->rules;
    uint64_t bits = 0;
    rest->field = UINT32_MAX;
    for (const pending *open = rest->open; open < rest->open + rest->count; open++) {
        if (open->node == YES)
            bits |= r->rules[open->rule].bits;
        else
            rest->field = MC_MIN(rest->field, r->nodes[open->node].field);
    }
    size_t borders = 0, ways = 0;
    for (const pending *open = rest->open; open < rest->open + rest->count; open++) {
        const mc_node *node = &r->nodes[open->node];
        for (uint32_t i = 0; node->field == rest->field && i < node->edge_count; i++)
            c->borders[borders++] = r->edges[node->first_edge + i].last;
    }
    qsort(c->borders, borders, sizeof *c->borders, ascending);
    for (size_t i = 0; i < borders; i++)
        if (!i || c->borders[i] != c->borders[ways - 1])
            c->borders[ways++] = c->borders[i];

    branch *b = mc_arena_take(&c->product, sizeof *b + ways * sizeof(way));
    if (!b)
        return NULL;
    *b = (branch){.bits = bits, .from = rest, .count = (uint32_t)ways};
    if (ways)
        b->field = r->fields[rest->field];
    for (size_t i = 0; i < ways; i++)
        b->ways[i] = (way){c->borders[i], NULL};
    return ways < INDEX_FROM || build_index(c, b) ? b : NULL;
}

/* The one branch for the first `count` entries of the scratch list, or NULL without memory. */
static branch *intern(mc_classifier *c, size_t count) {
    uint64_t hash = 0;
    for (size_t i = 0; i < count; i++)
        hash = (hash ^ ((uint64_t)c->scratch[i].rule << 24) ^ c->scratch[i].node) *
               UINT64_C(0x9e3779b97f4a7c15);
    residue **bucket = &c->buckets[hash >> 48 & (BUCKETS - 1)], *rest;
    for (rest = *bucket; rest; rest = rest->same_bucket)
        if (rest->count == count && !memcmp(rest->open, c->scratch, count * sizeof(pending)))
            return rest->branch;
    if (!(rest = mc_arena_take(&c->residues, sizeof *rest + count * sizeof(pending))))
        return NULL;
    *rest = (residue){.same_bucket = *bucket, .count = count};
    memcpy(rest->open, c->scratch, count * sizeof(pending));
    if ((rest->branch = split(c, rest)))
        *bucket = rest;
    return rest->branch;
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

static branch *descend(mc_classifier *c, const residue *from, uint64_t value) {
    const mc_rules *r = &c->rules;
    size_t count = 0;
    for (size_t i = 0; i < from->count; i++) {
        pending next = from->open[i];
        if (next.node != YES && r->nodes[next.node].field == from->field)
            next.node = follow(r, next.node, value);
        count = keep(c, count, next);
    }
    return intern(c, count);
}

static void start_over(mc_classifier *c) {
    if (c->residues.used)
        memset(c->buckets, 0, BUCKETS * sizeof *c->buckets);
    mc_arena_reset(&c->product);
    mc_arena_reset(&c->residues);
    size_t count = 0;
    for (uint32_t i = 0; i < c->rules.rule_count; i++)
        count = keep(c, count, (pending){i, c->rules.rules[i].node});
    c->root = intern(c, count);
}

static bool holds(const mc_rules *r, const mc_rule *rule, const mc_packet *p) {
    uint32_t node = rule->node;
    while (node > YES)
        node = follow(r, node, mc_field_read(&r->fields[r->nodes[node].field], p));
    return node == YES;
}

/* The same answer rule by rule, for when there is no memory to extend the product. */
static uint64_t classify_slowly(const mc_rules *r, const mc_packet *p) {
    uint64_t bits = 0;
    const mc_rule *held = NULL;
    for (const mc_rule *rule = r->rules; rule < r->rules + r->rule_count; rule++) {
        if (!(held && held->group == rule->group) && holds(r, rule, p)) {
            bits |= rule->bits;
            held = rule;
        }
    }
    return bits;
}

static way *choose(branch *b, uint64_t value) {
    way *w = b->ways;
    size_t span = b->count;
    if (span >= INDEX_FROM) {
        const uint32_t *entry =
            b->index + MC_MIN((MC_MAX(value, b->base) - b->base) >> b->shift, b->buckets);
        w += entry[0];
        span = entry[1] - entry[0] + 1;
    }
    for (; span > 2; span -= span / 2)
        w += w[span / 2 - 1].last < value ? span / 2 : 0;
    return w + (w->last < value);
}

/* The packet's leaf, or NULL without memory. */
__attribute__((always_inline)) static inline branch *walk(mc_classifier *c, const mc_packet *p) {
    if (c->product.used + c->residues.used > MC_CLASSIFIER_MEMORY)
        start_over(c);
    branch *b = c->root;
    while (b && b->count) {
        uint64_t value = mc_field_read(&b->field, p);
        way *w = choose(b, value);
        if (!w->child)
            w->child = descend(c, b->from, value);
        b = w->child;
    }
    return b;
}

uint64_t mc_classify(mc_classifier *c, const mc_packet *p) {
    const branch *leaf = walk(c, p);
    return leaf ? leaf->bits : classify_slowly(&c->rules, p);
}

size_t mc_classify_all(mc_classifier *c, const mc_packet *p, uint64_t *bits, size_t room) {
    const mc_rules *r = &c->rules;
    const branch *leaf = walk(c, p);
    size_t count = 0;
    for (; leaf && count < MC_MIN(leaf->from->count, room); count++)
        bits[count] = r->rules[leaf->from->open[count].rule].bits;
    for (size_t i = 0; !leaf && i < r->rule_count && count < room; i++)
        if (holds(r, &r->rules[i], p))
            bits[count++] = r->rules[i].bits;
    return count;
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
    mc_arena_free(&c->residues);
    free(c->buckets);
    free(c);
}
