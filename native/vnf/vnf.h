/* Runs a VNF of the public C interface as a stage. stage.c keeps its sessions, api.c answers its
 * calls, and translate.c rewrites the flows that it has given other endpoints. */
#ifndef MC_VNF_H
#define MC_VNF_H

#include "engine/engine.h"

typedef struct {
    mc_stage stage;
    mc_call call;
    mc_verdict (*process)(mc_call *call, mc_packet *p, void *state);
    mc_board *board;
    mc_packet_vnf vnf;
    uint32_t state; /* its offset in the FCB */
    mc_flow *flow;  /* whose session is being handled */
    bool owns_self;
    uint8_t options[];
} mc_vnf_stage;

/* A translated connection is two flows, one for each side of the stage. Each has this in the
 * stage's slot, so a packet needs no second lookup. The VNF's state is in the primary. */
typedef struct {
    mc_flow *twin;
    uint8_t facing; /* the end whose packets reach the stage with this flow's key */
    uint8_t flip;   /* added to an end of this key, gives the same end of the twin's */
    bool primary, turns;
    uint8_t macs[12]; /* of the primary's latest packet, to answer it the way it came */
} mc_link;

static inline mc_link *mc_link_of(const mc_vnf_stage *s, const mc_flow *flow) {
    return (mc_link *)(flow->scratchpad + s->stage.place.slot);
}

extern const mc_api mc_vnf_api;

bool mc_translate_link(mc_call *call, mc_packet *p, const mc_endpoint ends[2], bool turn);
/* Rewrites a packet of a linked flow into its twin. False: drop it. */
bool mc_translate_cross(mc_vnf_stage *s, mc_packet *p);
bool mc_translate_far_view(mc_stage *stage, mc_packet *p);

#endif
