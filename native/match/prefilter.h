/* Vectorscan or Hyperscan, as a quick way past text in which no literal matches.
 *
 * It is not given regular expressions, for which several releases are known to miss matches. */
#ifndef MC_PREFILTER_H
#define MC_PREFILTER_H

#include "middleclick.h"

typedef struct mc_prefilter mc_prefilter;

/* NULL if the library is missing or will not take these literals. */
mc_prefilter *mc_prefilter_new(const char *const *patterns, const size_t *lens, size_t count);
/* No match ends before the offset that this returns, which is at most `len`. */
size_t mc_prefilter_first_end(const mc_prefilter *f, const uint8_t *text, size_t len);
void mc_prefilter_free(mc_prefilter *f);

#endif
