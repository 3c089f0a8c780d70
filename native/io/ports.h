/* One network interface, through AF_PACKET with its offloads left on.
 *
 * Frames carry a virtio header, so a 64 KiB segment passes as one frame and checksums stay with the
 * kernel. Receiving uses a TPACKET_V2 ring, as V3's block timer would add latency. The interface is
 * promiscuous for as long as the socket is open, and is not changed otherwise. */
#ifndef MC_PORT_H
#define MC_PORT_H

#include "engine/engine.h"
#include "io/error.h"

typedef struct mc_port mc_port;

mc_port *mc_port_open(int index, mc_counters *count, mc_error *error);
int mc_port_descriptor(const mc_port *port);
/* Sets the `frame` of up to `room` packets, which lie in the ring until they are released. */
size_t mc_port_receive(mc_port *port, mc_packet *packets, size_t room);
void mc_port_release(mc_port *port);
/* Queues a frame, whose bytes must stay valid until the flush. A frame that the interface does not
 * take within 20 ms is dropped and counted. */
void mc_port_send(mc_port *port, const mc_frame *frame);
void mc_port_flush(mc_port *port);
/* Collects the kernel's drop count and any socket error. False if the interface is gone. */
bool mc_port_check(mc_port *port);
void mc_port_close(mc_port *port);

#endif
