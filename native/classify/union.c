#include "classify/union.h"

#include <stdlib.h>

#define LEAVES 2

static void append(mc_union *u, mc_bytes *to, const void *item, size_t size) {
    u->failed |= !mc_bytes_append(to, item, size);
}

void mc_union_add(mc_union *u, const mc_rules *r) {
    for (int i = 0; i < LEAVES && u->nodes.len < LEAVES * sizeof(mc_node); i++) {
        append(u, &u->nodes, &(mc_node){0}, sizeof(mc_node));
        append(u, &u->fields, &(mc_field){0}, sizeof(mc_field));
    }
    mc_rules before = mc_union_rules(u);
    uint32_t shift = (uint32_t)before.node_count - LEAVES;
    for (size_t i = LEAVES; i < r->node_count; i++) {
        mc_node node = r->nodes[i];
        append(u, &u->fields, &r->fields[node.field], sizeof(mc_field));
        node.field = (uint32_t)i + shift;
        node.first_edge += (uint32_t)before.edge_count;
        append(u, &u->nodes, &node, sizeof node);
    }
    for (size_t i = 0; i < r->edge_count; i++) {
        mc_edge edge = r->edges[i];
        edge.node += edge.node < LEAVES ? 0 : shift;
        append(u, &u->edges, &edge, sizeof edge);
    }
    for (size_t i = 0; i < r->rule_count; i++) {
        mc_rule rule = r->rules[i];
        rule.node += rule.node < LEAVES ? 0 : shift;
        rule.group = (uint32_t)(before.rule_count + i);
        append(u, &u->rules, &rule, sizeof rule);
    }
}

mc_rules mc_union_rules(const mc_union *u) {
    return (mc_rules){(mc_field *)u->fields.data,       (mc_node *)u->nodes.data,
                      (mc_edge *)u->edges.data,         (mc_rule *)u->rules.data,
                      u->fields.len / sizeof(mc_field), u->nodes.len / sizeof(mc_node),
                      u->edges.len / sizeof(mc_edge),   u->rules.len / sizeof(mc_rule)};
}

/* The order in which the compiler has every diagram test its fields. */
static int by_field(const void *a, const void *b) {
    const mc_field *x = a, *y = b;
    uint32_t first[] = {x->kind, x->offset, x->size, x->mask};
    uint32_t second[] = {y->kind, y->offset, y->size, y->mask};
    for (int i = 0; i < 4; i++)
        if (first[i] != second[i])
            return first[i] < second[i] ? -1 : 1;
    return 0;
}

mc_classifier *mc_union_classifier(const mc_union *u) {
    mc_rules r = mc_union_rules(u);
    mc_field *fields = malloc(u->fields.len);
    mc_node *nodes = malloc(u->nodes.len);
    mc_classifier *c = NULL;
    if (fields && nodes && !u->failed) {
        size_t count = 0;
        qsort(memcpy(fields, r.fields, u->fields.len), r.field_count, sizeof *fields, by_field);
        for (size_t i = 0; i < r.field_count; i++)
            if (!count || by_field(&fields[count - 1], &fields[i]))
                fields[count++] = fields[i];
        for (size_t i = 0; i < r.node_count; i++) {
            const mc_field *own = bsearch(&r.fields[i], fields, count, sizeof *fields, by_field);
            nodes[i] = r.nodes[i];
            nodes[i].field = (uint32_t)(own - fields);
        }
        r.fields = fields, r.field_count = count, r.nodes = nodes;
        c = mc_classifier_new(&r);
    }
    free(fields);
    free(nodes);
    return c;
}

void mc_union_free(mc_union *u) {
    mc_bytes_free(&u->fields);
    mc_bytes_free(&u->nodes);
    mc_bytes_free(&u->edges);
    mc_bytes_free(&u->rules);
}
