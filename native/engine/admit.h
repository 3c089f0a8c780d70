/* Gives a packet its flow, its side and the classifier's answer: once as it comes in, and again
 * only where a VNF has made or changed it. */
#ifndef MC_ADMIT_H
#define MC_ADMIT_H

#include "engine/engine.h"

/* A lookup in steps, so that a batch can prefetch between them. */
typedef struct {
    mc_key key;
    uint32_t hash;
    bool wanted;
} mc_lookup;

/* Leaves the hash to the caller. */
void mc_admit_read(mc_engine *e, mc_lookup *l, mc_packet *p);
void mc_admit_prepare(mc_engine *e, mc_lookup *l, mc_packet *p);
/* Sets the `flow` and `from_client` of a parsed packet, and leaves the flow as it is. */
void mc_admit_find(mc_engine *e, mc_packet *p);
/* After that: admits it at a stage that is in no branch, which is to send it on. */
void mc_admit_found(mc_stage *stage, mc_packet *p);
/* For an engine that takes no new flows: whether the packet is of one that it has. A closed
 * connection whose ports are used again is given up. Only between batches. */
bool mc_admit_claims(mc_engine *e, const mc_packet *parsed);
/* For a packet from a driver. False: it is dropped. */
bool mc_admit(mc_engine *e, mc_lookup *l, mc_packet *p);

#endif
