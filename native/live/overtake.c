#include "live/overtake.h"

/* Nothing overtakes a frame that could belong to any connection. */
enum { UNKNOWN, NOT_TCP, FIRST_TCP };

static uint16_t lane_of(const mc_packet *p) {
    if (p->at.protocol != MC_TCP)
        return NOT_TCP;
    if (!mc_is_whole(p))
        return UNKNOWN;
    uint32_t source = mc_get32(mc_source(p) + mc_address_len(p) - 4) * 0x85ebca6bu;
    uint32_t hash = (mc_get32(mc_transport(p)) ^ source) * 0x9e3779b1u;
    return (uint16_t)(FIRST_TCP + ((uint64_t)hash * (MC_LANES - FIRST_TCP) >> 32));
}

mc_ticket mc_lanes_join(mc_lanes *lanes, const mc_frame *frame, bool far_back) {
    mc_packet p;
    p.frame = *frame;
    mc_packet_parse(&p);
    uint8_t flags = mc_tcp_flags(&p);
    mc_ticket ticket = {.lane = lane_of(&p), .opens = (flags & (MC_SYN | MC_ACK)) == MC_SYN};
    ticket.overtakes = far_back && flags & MC_ACK && !mc_payload_len(&p) && !frame->missing &&
                       !lanes->waiting[ticket.lane] && !lanes->waiting[UNKNOWN];
    lanes->waiting[ticket.lane] += !ticket.overtakes;
    return ticket;
}
