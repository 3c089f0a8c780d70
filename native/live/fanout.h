/* Has the kernel give each worker's packet socket the frames that it owns. This only saves work:
 * a frame that goes to the wrong one, as ICMP does, is handed over. */
#ifndef MC_FANOUT_H
#define MC_FANOUT_H

#include "middleclick.h"

/* A socket is deaf from before it is bound until it has joined, or it would get the others' frames
 * too. A group does not heed PACKET_IGNORE_OUTGOING, so the filter that follows does that. */
bool mc_socket_deafen(int fd);
bool mc_socket_listen(int fd, bool outgoing);
/* Workers join in order. Worker 0 sets `group`. False leaves the reason in errno. */
bool mc_fanout_join(int fd, const mc_split *split, int side, int *group);

#endif
