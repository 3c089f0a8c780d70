/* The frames that wait at a port, counted by sender, and which of them may go first.
 *
 * A TCP segment without data may overtake the frames of other connections, unless it opens one.
 * Linux sizes its offloaded segments by the shortest round trip that a connection has seen. If
 * every handshake and ACK stood in the queue, a busy box would get ever smaller frames, which cost
 * it more per byte, and would stay busy. */
#ifndef MC_OVERTAKE_H
#define MC_OVERTAKE_H

#include "wire/packet.h"

#define MC_LANES 16384

/* All zero is an empty queue. Up to 65,535 frames can wait. */
typedef struct {
    uint16_t waiting[MC_LANES];
} mc_lanes;

typedef struct {
    uint16_t lane;
    bool overtakes; /* and so is in no lane */
    bool opens;     /* a connection */
} mc_ticket;

/* For each frame as it comes; its headers are enough. `far_back`: overtaking would pay. */
mc_ticket mc_lanes_join(mc_lanes *lanes, const mc_frame *frame, bool far_back);

/* For a frame that has waited. True if another of its sender's is probably behind it. */
static inline bool mc_lanes_leave(mc_lanes *lanes, mc_ticket ticket) {
    return --lanes->waiting[ticket.lane];
}

#endif
