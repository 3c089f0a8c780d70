/* Pieces of a stream that wait for their turn, sorted and without overlap. Where two arrivals
 * overlap, the first one's bytes stay. All zero is an empty queue. */
#ifndef MC_REORDER_H
#define MC_REORDER_H

#include "middleclick.h"

typedef struct {
    int64_t offset;
    const uint8_t *data;
    uint32_t len;
    uint32_t missing; /* bytes after `len` that were sent, but not captured */
    mc_header header; /* of the packet that brought it */
} mc_piece;

typedef struct mc_reorder_node mc_reorder_node;

typedef struct {
    mc_reorder_node *head, *tail;
    size_t memory; /* data and bookkeeping */
    size_t count;
} mc_reorder;

/* Bounds the walk that an insertion may need. */
#define MC_REORDER_PIECES 8192

static inline int64_t mc_piece_end(const mc_piece *p) { return p->offset + p->len + p->missing; }
/* Narrows the piece to the part of it in [start, end), which may be empty. */
void mc_piece_clip(mc_piece *p, int64_t start, int64_t end);

/* Copies what is new of `piece`. False if some of that was left out, because the queue holds
 * `limit` bytes or MC_REORDER_PIECES pieces, or because memory ran out. */
bool mc_reorder_add(mc_reorder *q, const mc_piece *piece, size_t limit);
/* The lowest piece, which the queue owns until it is popped, or NULL. */
const mc_piece *mc_reorder_first(const mc_reorder *q);
void mc_reorder_pop(mc_reorder *q);
void mc_reorder_free(mc_reorder *q);

#endif
