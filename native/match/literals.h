/* Search for a set of literals: the leftmost match, and of those the longest.
 *
 * A search keeps no state. It says how much of the text can no longer begin a match, and the
 * caller presents the rest again together with what follows. */
#ifndef MC_LITERALS_H
#define MC_LITERALS_H

#include "middleclick.h"

typedef struct mc_literals mc_literals;

/* `text` is the literals, none empty, back to back. NULL if the automaton would pass 256 MiB. */
mc_literals *mc_literals_new(const uint8_t *text, const size_t *lens, size_t count);
void mc_literals_free(mc_literals *set);

typedef struct {
    size_t start; /* of the match; without one, of the bytes that may still begin a match */
    size_t len;   /* 0: no match */
} mc_match;

/* With `final`, no text follows, so nothing is left open. */
mc_match mc_literals_find(const mc_literals *set, const uint8_t *text, size_t len, bool final);
/* The same without vector instructions. */
mc_match mc_literals_find_portable(const mc_literals *set, const uint8_t *text, size_t len,
                                   bool final);

#endif
