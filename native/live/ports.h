/* The two network interfaces of a wire, as one worker has them. Neither kind changes an interface
 * for longer than its process lives. */
#ifndef MC_PORTS_H
#define MC_PORTS_H

#include <poll.h>

#include "engine/engine.h"
#include "io/error.h"

/* Frames from one port before the other has its turn. */
#define MC_TURN 64
/* A frame that the interface does not take within this time is dropped and counted. */
#define MC_SEND_WAIT_MS 20

struct mc_ports {
    /* Sets the `frame` of up to MC_TURN packets. Their bytes are valid until `release`. */
    size_t (*receive)(mc_ports *ports, int side, mc_packet *packets);
    void (*release)(mc_ports *ports, int side);
    /* Queues a frame, whose bytes must stay valid until the flush. */
    void (*send)(mc_ports *ports, int side, const mc_frame *frame);
    void (*flush)(mc_ports *ports);
    /* Collects the kernel's drop count and any socket error. False if the interface is gone. */
    bool (*check)(mc_ports *ports, int side);
    /* Comes first, in the worker. `inherited`: one before it has used the rings, and has died. */
    void (*resume)(mc_ports *ports, bool inherited);
    void (*close)(mc_ports *ports);
    mc_counters *count; /* set by the wire */
    bool zero_copy;
    bool unsent; /* the latest flush has left work for another */
    /* What to sleep on, with room for three more. */
    struct pollfd waits[2 * MC_MAX_QUEUES + 3];
    size_t wait_count;
};

#endif
