/* What a member below RESIZE has been given, so that it can send each of those frames once and
 * nothing else: under FILTER with the same bytes, and under WRITE with the same length.
 *
 * TCP is exempt. To hold, close or answer a connection, a chain has to make segments of its own. */
#ifndef MC_LEDGER_H
#define MC_LEDGER_H

#include "engine/engine.h"

/* A frame can be held while so many later ones are answered. */
#define MC_LEDGER_MEMORY 1024

/* All zero is empty. */
typedef struct {
    mc_bytes prints; /* one for each frame given; 0 once it has been used */
    size_t answered;
} mc_ledger;

typedef struct {
    mc_access access;
    const uint64_t *secret;
} mc_ledger_terms;

/* Makes room for one more, so that `give` cannot fail. */
bool mc_ledger_reserve(mc_ledger *l);
void mc_ledger_give(mc_ledger *l, mc_ledger_terms terms, const mc_packet *p);
/* True if the packet is exempt or was given. */
bool mc_ledger_redeem(mc_ledger *l, mc_ledger_terms terms, const mc_packet *p);
/* After each slot that has come back or been dropped. */
void mc_ledger_answer(mc_ledger *l);

#endif
