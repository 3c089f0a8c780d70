/* Sets of rules that were compiled apart, as one. */
#ifndef MC_UNION_H
#define MC_UNION_H

#include "classify/classifier.h"

/* All zero is empty. */
typedef struct {
    mc_bytes fields; /* that of each node, until they are numbered */
    mc_bytes nodes, edges, rules;
    bool failed;
} mc_union;

/* Copies the rules. Each becomes a group of its own. */
void mc_union_add(mc_union *u, const mc_rules *rules);
/* Valid until the union changes. */
mc_rules mc_union_rules(const mc_union *u);
/* NULL without memory. */
mc_classifier *mc_union_classifier(const mc_union *u);
void mc_union_free(mc_union *u);

#endif
