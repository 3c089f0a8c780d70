/* Finds out where a thread's CPU time goes: a timer on that time looks at which VNF is running. A
 * clock read around every call would cost more than most VNFs do. */
#ifndef MC_SAMPLER_H
#define MC_SAMPLER_H

#include <sys/types.h>
#include <time.h>

#include "middleclick.h"

/* It takes SIGPROF for the process. False if there is no timer to be had. */
bool mc_sampler_start(timer_t *timer, mc_board *board);

#endif
