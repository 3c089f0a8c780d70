#ifndef MC_CLOCK_H
#define MC_CLOCK_H

#include <time.h>

#include "include/middleclick_vnf.h"

static inline int64_t mc_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * MC_SECOND + now.tv_nsec;
}

#endif
