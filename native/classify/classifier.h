/* One walk answers all the filters of a chain.
 *
 * The product of the rules' decision diagrams can be exponentially large, but traffic visits little
 * of it. So it is built on demand, a node at a time, and forgotten when it passes
 * MC_CLASSIFIER_MEMORY. A packet whose path exists costs one search per field that still matters,
 * however many rules there are. */
#ifndef MC_CLASSIFIER_H
#define MC_CLASSIFIER_H

#include "wire/packet.h"

#define MC_CLASSIFIER_MEMORY ((size_t)64 << 20)
#define MC_FIELD_ABSENT ((uint64_t)1 << 32)

typedef struct mc_classifier mc_classifier;

mc_classifier *mc_classifier_new(const mc_rules *rules);
uint64_t mc_classify(mc_classifier *c, const mc_packet *p);
/* Where each rule is a group of its own: the `bits` of each that holds, up to `room` of them. */
size_t mc_classify_all(mc_classifier *c, const mc_packet *p, uint64_t *bits, size_t room);
void mc_classifier_free(mc_classifier *c);

#endif
