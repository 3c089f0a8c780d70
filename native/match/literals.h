/* Search for a set of literals: the leftmost match, and of those the longest.
 *
 * A search keeps no state. It says how much of the text can no longer begin a match, and the
 * caller presents the rest again together with what follows. */
#ifndef MC_LITERALS_H
#define MC_LITERALS_H

#include "middleclick.h"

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
