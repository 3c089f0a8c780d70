/* The life of a flow: found or made for a packet, oriented, and released when idle. */
#ifndef MC_SESSIONS_H
#define MC_SESSIONS_H

#include "engine/engine.h"

/* A lookup in steps, so that a batch can prefetch between them. */
typedef struct {
    mc_key key;
    uint32_t hash;
    bool wanted;
    bool related; /* the key is of the packet that an ICMP error quotes */
} mc_lookup;

void mc_lookup_prepare(mc_engine *e, mc_lookup *l, mc_packet *p);
/* Sets the packet's `flow` and `tests`, and in a recording its side. False: drop it. */
bool mc_lookup_finish(mc_engine *e, mc_lookup *l, mc_packet *p);
/* Releases the flow's sessions that have timed out, or all with `force`, and then the flow. */
void mc_flow_expire(mc_engine *e, mc_flow *flow, bool force);
/* Runs what stages have sent. */
void mc_engine_drain(mc_engine *e);

#endif
