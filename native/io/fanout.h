/* Has the kernel give each worker's packet socket the frames that it owns. This only saves work:
 * a frame that goes to the wrong one, as ICMP does, is handed over. */
#ifndef MC_FANOUT_H
#define MC_FANOUT_H

#include "middleclick.h"

/* Call it before a socket is bound: until it has joined, it would get the others' frames too. */
bool mc_fanout_prepare(int fd);
/* Workers join in order. Worker 0 sets `group`. False leaves the reason in errno. */
bool mc_fanout_join(int fd, const mc_split *split, int side, int *group);

#endif
