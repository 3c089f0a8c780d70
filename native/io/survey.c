#include "io/survey.h"

static uint64_t digest(uint64_t hash, const uint8_t *bytes, size_t len) {
    while (len--)
        hash = (hash ^ *bytes++) * UINT64_C(0x100000001b3);
    return hash;
}

/* `tcpdump -i any` shows a packet on each interface that it crosses. The cooked header then
 * differs, and of the rest only the time to live. */
static bool is_repeated(mc_survey *s, const mc_packet *p) {
    uint64_t packet = digest(p->at.end - p->at.network, mc_source(p), 2 * mc_address_len(p));
    packet = digest(packet, mc_network(p) + 4, p->at.version == 4 ? 4 : 0);
    packet = digest(packet, mc_transport(p), MC_MIN(p->at.end - p->at.transport, 40));
    uint64_t place = digest(1, p->frame.data, p->at.network);
    bool repeated = false;
    for (size_t i = 0; i < MC_SURVEY_RECENT; i++)
        repeated |= s->recent[i].packet == packet && s->recent[i].place != place;
    s->recent[s->count % MC_SURVEY_RECENT].packet = packet;
    s->recent[s->count++ % MC_SURVEY_RECENT].place = place;
    return repeated;
}

void mc_survey_link(mc_survey *s, const mc_frame *frame) {
    mc_packet p;
    p.frame = *frame;
    mc_packet_parse(&p);
    if (p.at.parsed == MC_PARSED_NO_LINK && !s->found.unknown++)
        s->found.unknown_link = frame->link;
    if ((frame->link == MC_LINK_SLL || frame->link == MC_LINK_SLL2) && mc_is_whole(&p))
        s->found.repeated += is_repeated(s, &p);
}
