/* What is odd about a capture, and could make its result differ from that of a clean one. */
#ifndef MC_SURVEY_H
#define MC_SURVEY_H

#include "wire/packet.h"

#define MC_SURVEY_RECENT 16

/* All zero to begin with. */
typedef struct {
    mc_oddities found;
    int64_t latest;
    struct {
        uint64_t packet, place;
    } recent[MC_SURVEY_RECENT];
    size_t count;
} mc_survey;

void mc_survey_link(mc_survey *s, const mc_frame *frame);

static inline void mc_survey_frame(mc_survey *s, const mc_frame *frame) {
    s->found.snapped += frame->missing != 0;
    s->found.backwards += frame->time < s->latest - MC_MILLISECOND;
    s->latest = frame->time;
    if (frame->link != MC_LINK_ETHERNET)
        mc_survey_link(s, frame);
}

#endif
