/* The life of a flow: made, followed through its TCP phases, and released. */
#ifndef MC_SESSIONS_H
#define MC_SESSIONS_H

#include "engine/engine.h"

/* A new flow with no orientation yet. NULL, and counted, at the limit. */
mc_flow *mc_flow_open(mc_engine *e, uint8_t level, const mc_key *key, uint32_t hash);
/* Notes that the packet has come for its flow. */
void mc_flow_touch(mc_engine *e, const mc_packet *p);
/* Ends the sessions that belong to one connection, if the packet opens another on its ports. */
void mc_flow_restart(mc_engine *e, const mc_packet *p);
/* Releases the flow's sessions that have timed out, or all with `force`, and then the flow. Only
 * between packets, as this and the next can free any flow. */
void mc_flow_expire(mc_engine *e, mc_flow *flow, bool force);
/* If the table of connections is nearly full, gives up flows that have not got going. */
void mc_flow_make_room(mc_engine *e);
/* The flow that is next to time out, taken off its timer. NULL if there is none. */
mc_flow *mc_flow_next(mc_engine *e);

#endif
