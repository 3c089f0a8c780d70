#include "store/editmap.h"

/* Marks are numbered from 0, the oldest, to older(m), which is `last`. */
static size_t older(const mc_editmap *m) { return m->older.len / sizeof(mc_mark) - m->first; }

static mc_mark at(const mc_editmap *m, size_t i) {
    return i < older(m) ? ((const mc_mark *)m->older.data)[m->first + i] : m->last;
}

static bool one_to_one(mc_mark a, mc_mark b) { return b.in - a.in == b.out - a.out; }

void mc_editmap_mark(mc_editmap *m, int64_t in, int64_t out) {
    mc_mark next = {in, out};
    if (m->resizing) {
        if (in <= m->last.in)
            return;
        size_t count = older(m);
        mc_mark before = at(m, count ? count - 1 : 0);
        bool extends = count && ((one_to_one(before, m->last) && one_to_one(m->last, next)) ||
                                 before.out == out);
        if (!extends && count < MC_EDITMAP_LIMIT)
            mc_bytes_append(&m->older, &m->last, sizeof m->last);
    }
    m->last = next;
}

/* The newest mark at or before `offset`, or the oldest if there is none. */
static size_t search(const mc_editmap *m, int64_t offset, bool in_output) {
    size_t low = 0, high = older(m);
    while (low < high) {
        size_t middle = (low + high + 1) / 2;
        mc_mark mark = at(m, middle);
        if ((in_output ? mark.out : mark.in) <= offset)
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

int64_t mc_editmap_output(const mc_editmap *m, int64_t in) {
    if (in >= m->last.in)
        return m->last.out;
    if (!m->resizing)
        return MC_MIN(in, m->last.out);
    size_t i = search(m, in, false);
    mc_mark a = at(m, i), b = at(m, i + 1);
    return in <= a.in || one_to_one(a, b) ? a.out + (in - a.in) : b.out;
}

int64_t mc_editmap_input(const mc_editmap *m, int64_t out) {
    if (out >= m->last.out)
        return m->last.in;
    if (!m->resizing)
        return out;
    size_t i = search(m, out, true);
    mc_mark a = at(m, i), b = at(m, i + 1);
    return out <= a.out || one_to_one(a, b) ? a.in + (out - a.out) : a.in;
}

void mc_editmap_drop(mc_editmap *m, int64_t out) {
    while (older(m) && at(m, 1).out <= out)
        m->first++;
    if (m->first > older(m)) {
        mc_bytes_remove(&m->older, 0, m->first * sizeof(mc_mark));
        m->first = 0;
    }
}

void mc_editmap_free(mc_editmap *m) {
    mc_bytes_free(&m->older);
    m->first = 0;
}
