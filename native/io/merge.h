/* In a replay, every worker reads the whole capture and runs its own share. It writes each record
 * of its output behind a stamp, and the merge puts the records in the order of those. */
#ifndef MC_MERGE_H
#define MC_MERGE_H

#include "middleclick.h"

/* With no record, it says that none with an earlier stamp will come. */
typedef struct {
    int64_t clock;  /* the engine's */
    uint64_t cause; /* the number of the latest input record */
    uint64_t len;
} mc_stamp;

#endif
