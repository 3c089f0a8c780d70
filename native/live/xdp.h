/* The XDP programs that give all of two interfaces' frames to AF_XDP sockets. */
#ifndef MC_XDP_H
#define MC_XDP_H

#include "live/ports.h"

struct mc_xdp {
    mc_xdp_interface sides[2];
    int maps[2], links[2];
    int promiscuous; /* a packet socket that receives nothing */
};

/* Has a queue's frames go to a socket. False leaves the reason in errno. */
bool mc_xdp_direct(const mc_xdp *x, int side, uint32_t queue, int socket);

#endif
