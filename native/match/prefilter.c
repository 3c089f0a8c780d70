#include "match/prefilter.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "io/symbols.h"

enum { BLOCK_MODE = 1, TERMINATED = -3 };

/* Vectorscan 5.4.9 can miss a match that ends in the last vector of its input, of up to 64 bytes.
 */
#define UNTRUSTED_TAIL 128
/* Text up to this long is copied and padded, which costs less than to search its tail slowly. */
#define PADDED 4096

typedef int on_match(unsigned, unsigned long long, unsigned long long, unsigned, void *);

struct mc_prefilter {
    struct {
        int (*compile_literals)(const char *const *, const unsigned *, const unsigned *,
                                const size_t *, unsigned, unsigned, const void *, void **, void **);
        int (*alloc_scratch)(const void *, void **);
        int (*scan)(const void *, const char *, unsigned, unsigned, void *, on_match *, void *);
        int (*free_error)(void *), (*free_database)(void *), (*free_scratch)(void *);
    } hs;
    void *database, *scratch;
};

mc_prefilter *mc_prefilter_new(const char *const *patterns, const size_t *lens, size_t count) {
    mc_prefilter *f = calloc(1, sizeof *f);
    unsigned *ids = calloc(count, sizeof *ids);
    if (!f || !ids ||
        !mc_symbols("libhs.so.5", "hs_",
                    "compile_lit_multi alloc_scratch scan free_compile_error "
                    "free_database free_scratch",
                    &f->hs)) {
        free(ids);
        free(f);
        return NULL;
    }
    for (size_t i = 0; i < count; i++)
        ids[i] = (unsigned)i; /* patterns that share one take quadratic time to compile */
    void *error = NULL;
    int failed = f->hs.compile_literals(patterns, NULL, ids, lens, (unsigned)count, BLOCK_MODE,
                                        NULL, &f->database, &error);
    free(ids);
    if (error)
        f->hs.free_error(error);
    if (!failed && !f->hs.alloc_scratch(f->database, &f->scratch))
        return f;
    mc_prefilter_free(f);
    return NULL;
}

static int stop(unsigned id, unsigned long long from, unsigned long long to, unsigned flags,
                void *end) {
    (void)id, (void)from, (void)flags;
    *(size_t *)end = (size_t)to;
    return 1;
}

size_t mc_prefilter_first_end(const mc_prefilter *f, const uint8_t *text, size_t len) {
    if (len <= UNTRUSTED_TAIL || len > UINT_MAX)
        return 0;
    uint8_t padded[PADDED + UNTRUSTED_TAIL];
    if (len <= PADDED) {
        memset(padded + len, 0, UNTRUSTED_TAIL);
        text = memcpy(padded, text, len);
        len += UNTRUSTED_TAIL;
    }
    size_t end = len;
    int result =
        f->hs.scan(f->database, (const char *)text, (unsigned)len, 0, f->scratch, stop, &end);
    return !result || result == TERMINATED ? MC_MIN(end, len - UNTRUSTED_TAIL) : 0;
}

void mc_prefilter_free(mc_prefilter *f) {
    if (!f)
        return;
    f->hs.free_scratch(f->scratch);
    f->hs.free_database(f->database);
    free(f);
}
