#include "io/merge.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "store/bytes.h"

#define CHUNK ((size_t)256 << 10)

typedef struct {
    mc_bytes input;
    size_t at;
    mc_stamp next;
    bool ready; /* `next` and its record are at `at` */
    bool ended;
} source;

struct mc_merge {
    mc_bytes output;
    size_t count;
    source sources[];
};

mc_merge *mc_merge_new(size_t workers) {
    mc_merge *m = calloc(1, sizeof *m + workers * sizeof(source));
    if (m)
        m->count = workers;
    return m;
}

static void look(source *s) {
    size_t left = s->input.len - s->at;
    if ((s->ready = left >= sizeof s->next)) {
        memcpy(&s->next, s->input.data + s->at, sizeof s->next);
        s->ready = left - sizeof s->next >= s->next.len;
    }
}

bool mc_merge_wants(const mc_merge *m, size_t worker) {
    return !m->sources[worker].ready && !m->sources[worker].ended;
}

bool mc_merge_read(mc_merge *m, size_t worker, int fd) {
    source *s = &m->sources[worker];
    mc_bytes_remove(&s->input, 0, s->at);
    s->at = 0;
    if (!mc_bytes_reserve(&s->input, s->input.len + CHUNK))
        return false;
    ssize_t got = read(fd, s->input.data + s->input.len, CHUNK);
    s->input.len += (size_t)MC_MAX(got, 0);
    s->ended = !got || (got < 0 && errno != EINTR);
    look(s);
    return true;
}

static bool is_before(const mc_stamp *a, const mc_stamp *b) {
    return a->clock != b->clock ? a->clock < b->clock : a->cause < b->cause;
}

/* NULL if a worker has yet to be heard, or all have ended. */
static source *earliest(mc_merge *m) {
    source *best = NULL;
    for (source *s = m->sources; s < m->sources + m->count; s++) {
        if (!s->ready && !s->ended)
            return NULL;
        if (s->ready && (!best || is_before(&s->next, &best->next)))
            best = s;
    }
    return best;
}

bool mc_merge_take(mc_merge *m, mc_slice *output) {
    m->output.len = 0;
    for (source *s; (s = earliest(m)); look(s)) {
        if (!mc_bytes_append(&m->output, s->input.data + s->at + sizeof s->next, s->next.len))
            return false;
        s->at += sizeof s->next + s->next.len;
    }
    *output = (mc_slice){m->output.data, m->output.len};
    return true;
}

void mc_merge_free(mc_merge *m) {
    for (size_t i = 0; i < m->count; i++)
        mc_bytes_free(&m->sources[i].input);
    mc_bytes_free(&m->output);
    free(m);
}
