/* The map between the offsets of a stream before and after editing.
 *
 * A mark (in, out) says: the first `in` input bytes gave the first `out` output bytes. Between two
 * marks that are equally far apart on both sides, offsets map one to one. Otherwise the first
 * input byte of the stretch stands for all of its output, so it is the last to count as delivered.
 *
 * Marks are needed only where the caller wants precision; any sequence that never goes backwards
 * is a valid map. Past MC_EDITMAP_LIMIT marks, or without memory, the last stretch grows instead.
 * A map that is not `resizing` keeps its newest mark alone and allocates nothing. */
#ifndef MC_EDITMAP_H
#define MC_EDITMAP_H

#include "store/bytes.h"

#define MC_EDITMAP_LIMIT 32768

typedef struct {
    int64_t in, out;
} mc_mark;

typedef struct {
    mc_bytes older; /* the marks before `last`, from index `first` on */
    size_t first;
    mc_mark last;
    bool resizing;
} mc_editmap;

/* A resizing map ignores a mark whose `in` is not past the last one's: the extra output then
 * belongs to the next input byte. */
void mc_editmap_mark(mc_editmap *m, int64_t in, int64_t out);
/* Where the output of input byte `in` starts. Before the oldest mark, that mark's shift holds. */
int64_t mc_editmap_output(const mc_editmap *m, int64_t in);
/* How much input is complete once the output before `out` is. */
int64_t mc_editmap_input(const mc_editmap *m, int64_t out);
/* Forgets what is only needed for output before `out`. */
void mc_editmap_drop(mc_editmap *m, int64_t out);
void mc_editmap_free(mc_editmap *m);

#endif
