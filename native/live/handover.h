/* Frames on their way to another worker, many to a datagram on that worker's Unix socket. What its
 * buffer has no room for is dropped and counted, so that no worker waits for another. */
#ifndef MC_HANDOVER_H
#define MC_HANDOVER_H

#include "engine/engine.h"

/* What a frame comes for. From 0 on, it is the kind of VNF that overhears it. */
enum { MC_TO_HEAR = -3, MC_TO_SORT = -2, MC_TO_RUN = -1 };

typedef struct mc_handover mc_handover;

/* The descriptors are borrowed. NULL without memory. */
mc_handover *mc_handover_new(int inbox, const int *outboxes, size_t workers, mc_counters *count);
/* Copies the frame. */
void mc_handover_put(mc_handover *h, uint32_t worker, const mc_frame *frame, int64_t purpose);
void mc_handover_flush(mc_handover *h);
/* Reads one datagram, if there is any. */
void mc_handover_receive(mc_handover *h);
/* Its next frame, which is valid until the next is received. False after the last. */
bool mc_handover_next(mc_handover *h, mc_frame *frame, int64_t *purpose);
void mc_handover_free(mc_handover *h);

#endif
