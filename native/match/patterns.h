/* What one `find` searches for: literals, and regular expressions through PCRE2, whose partial
 * matching says what has to be held.
 *
 * The leftmost match wins. Of those that start together, it is the longest literal, or else the
 * first expression. A set belongs to one thread. */
#ifndef MC_PATTERNS_H
#define MC_PATTERNS_H

#include "match/literals.h"

#define MC_SEARCH_FAILED SIZE_MAX

/* How many bytes before the text a search may look at. */
size_t mc_patterns_lookbehind(const mc_patterns *set);
/* As mc_literals_find, from offset `from`, to which the result is relative. The `len` of the result
 * is MC_SEARCH_FAILED if an expression was too costly for this text. */
mc_match mc_patterns_find(const mc_patterns *set, const uint8_t *text, size_t from, size_t len,
                          bool final);

#endif
