/* A wire behind a switch that classifies. The switch puts a VLAN tag on each frame, and this takes
 * it off and keeps it in `frame.tag`.
 *
 * A tag is too short to name the rules that it came from. So the wire keeps sending a hello, and
 * the switch answers with the fingerprint of its rules and the epoch that their tags carry. An
 * engine trusts a class only if that fingerprint is its own, and the tag has that epoch. */
#ifndef MC_TAGS_H
#define MC_TAGS_H

#include "live/ports.h"

typedef struct {
    uint64_t fingerprint;
    uint16_t epoch; /* as in a tag */
    mc_box box;
    int64_t asked, heard; /* when; 0: never, or too long ago */
    uint8_t state;        /* what the latest hello said */
} mc_tags;

/* False if the frame is not for the chain: it is the switch's answer, or another chain's. */
bool mc_tags_take(mc_wire *w, mc_frame *frame);
/* For an answer, which has lost its tag. */
void mc_tags_hear(mc_wire *w, const mc_frame *frame);
/* Sends a hello if one is due, and ends the trust in a switch that has fallen silent. */
void mc_tags_tend(mc_wire *w);
/* Tells the engines what is known. */
void mc_tags_tell(mc_wire *w);

#endif
