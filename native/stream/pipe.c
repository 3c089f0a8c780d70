#include "stream/pipe.h"

#include <string.h>

#include "match/patterns.h"

/* Per reader. Packets past this many under held bytes are left out of `span.packets`. */
#define HEADER_LIMIT 4096
/* An empty buffer larger than this is given back. */
#define KEEP_BUFFER 4096

typedef struct {
    int64_t start, end;
    mc_header header;
} header_record;

typedef enum { MORE, GAP, END } border_kind;

/* What a reader works on in one call: the bytes it held, then the new ones, contiguous in `data`.
 * The new ones are also at `fresh`. */
typedef struct {
    const uint8_t *data, *fresh;
    size_t len, old, at;
} view;

static void run(mc_reader *r, const uint8_t *data, size_t len, border_kind border);

static mc_want wanted(const mc_reader *r) { return (mc_want)(r->want & 7); }

void mc_reader_forward(mc_reader *r, const uint8_t *data, size_t len) {
    mc_pipe *p = r->pipe;
    if (!len || p->closed)
        return;
    if (r + 1 < p->readers + p->count)
        run(r + 1, data, len, MORE);
    else
        p->output(p, data, len);
}

static mc_vnf_counts *counts(const mc_reader *r) {
    return &r->pipe->engine->board->vnfs[r->vnf->label];
}

/* Time is charged to the VNF from here until `running` is set back to what this returns. */
static uint32_t begin_work(const mc_reader *r) {
    mc_board *board = r->pipe->engine->board;
    uint32_t outer = board->running;
    board->running = r->vnf->label;
    return outer;
}

static void take_border(mc_pipe *p, mc_reader *r);

static int64_t next_border(const mc_reader *r) {
    return r->borders.len ? *(const int64_t *)r->borders.data : MC_NEVER;
}

static void forward_borders(mc_reader *r, int64_t upto) {
    while (next_border(r) <= upto) {
        mc_bytes_remove(&r->borders, 0, sizeof(int64_t));
        take_border(r->pipe, r + 1);
    }
}

static void take_border(mc_pipe *p, mc_reader *r) {
    while (r < p->readers + p->count && (!r->holds || r->held.len == r->passed))
        r++;
    if (p->closed)
        return;
    if (r == p->readers + p->count)
        p->border(p);
    else
        p->closed = !mc_bytes_append(&r->borders, &(int64_t){r->offset + (int64_t)r->held.len}, 8);
}

void mc_pipe_border(mc_pipe *p) { take_border(p, p->readers); }

/* Forwards bytes that stand for those from `offset` on, with the borders that lie among them. */
static void forward_from(mc_reader *r, int64_t offset, const uint8_t *data, size_t len) {
    for (int64_t border; (border = next_border(r)) < offset + (int64_t)len; offset = border) {
        size_t part = (size_t)(border - offset);
        mc_reader_forward(r, data, part);
        forward_borders(r, border);
        data += part;
        len -= part;
    }
    mc_reader_forward(r, data, len);
}

/* Forwards the next `len` bytes of the view, less those that have gone on before. */
static void forward_view(mc_reader *r, const view *v, size_t len) {
    size_t from = v->at + r->passed, to = v->at + len;
    int64_t base = r->offset - (int64_t)v->at;
    if (!r->holds || from >= to)
        return;
    if (from < v->old)
        forward_from(r, base + (int64_t)from, v->data + from, MC_MIN(to, v->old) - from);
    from = MC_MAX(from, v->old);
    if (from < to)
        forward_from(r, base + (int64_t)from, v->fresh + (from - v->old), to - from);
}

static void consume(mc_reader *r, view *v, size_t len) {
    v->at += len;
    r->offset += (int64_t)len;
    r->passed -= MC_MIN(r->passed, len);
    r->searched = 0;
    forward_borders(r, r->offset);
}

static void skip(mc_reader *r, view *v, size_t len) {
    forward_view(r, v, len);
    consume(r, v, len);
}

static void obey(mc_reader *r, uint64_t want) {
    r->pipe->engine->count.python_calls++;
    counts(r)->calls++;
    r->want = want;
    r->suspended = true;
    if (wanted(r) == MC_WANT_CLOSE || (wanted(r) == MC_WANT_FAILED && r->holds)) {
        counts(r)->drops += !r->pipe->closed;
        r->pipe->closed = true;
    } else if (wanted(r) == MC_WANT_FAILED) {
        r->want = MC_WANT_NOTHING;
    }
}

static void run_out_of_memory(mc_reader *r) {
    r->pipe->engine->count.dropped_no_memory++;
    r->want = MC_WANT_NOTHING;
    r->pipe->closed |= r->holds;
}

void mc_reader_notice(mc_reader *r, mc_notice what, int64_t value) {
    uint64_t answer = r->pipe->engine->config.host.notice(r->stream, what, value);
    obey(r, answer == MC_WANT_NOTHING ? r->want : answer);
}

static void reach_limit(mc_reader *r, mc_notice what, size_t bytes) {
    mc_reader_notice(r, what, (int64_t)bytes);
    r->pipe->closed |= r->vnf->close_at_limit && r->holds;
}

/* Hands the next `len` bytes to the VNF, and forwards what it makes of them. */
static void give(mc_reader *r, view *v, size_t len) {
    mc_engine *e = r->pipe->engine;
    if (r->pipe->closed || wanted(r) == MC_WANT_NOTHING)
        return;
    mc_span span = {.data = len ? v->data + v->at : NULL,
                    .len = r->span_len = len,
                    .offset = r->offset,
                    .passed = r->passed};
    obey(r, e->config.host.resume(r->stream, &span));
    bool changed = span.before.len || span.after.len ||
                   (span.body.data &&
                    (span.body.len != len || (len && memcmp(span.body.data, span.data, len))));
    e->count.edits += changed;
    counts(r)->edits += changed;
    if (changed && e->config.wants_edits)
        e->config.host.edited(r->stream, &span, (mc_slice){v->data, v->len});
    r->pipe->edits += changed;
    r->pipe->growth +=
        (int64_t)(span.before.len + span.after.len + (span.body.data ? span.body.len - len : 0));
    mc_reader_forward(r, span.before.data, span.before.len);
    if (span.body.data && span.body.len == len)
        forward_from(r, r->offset, span.body.data, len);
    else if (span.body.data)
        mc_reader_forward(r, span.body.data, span.body.len);
    else
        forward_view(r, v, len);
    mc_reader_forward(r, span.after.data, span.after.len);
    consume(r, v, len);
}

static mc_match search(mc_reader *r, const view *v, border_kind border) {
    const mc_patterns *set = (const mc_patterns *)(uintptr_t)(r->want & ~(uint64_t)7);
    size_t from = v->at + r->searched;
    if (from == v->len)
        return (mc_match){r->searched, 0};
    /* An expression that looks behind needs the bytes before the view, in one piece with it. */
    mc_bytes joined = {0};
    bool joins = from < mc_patterns_lookbehind(set) && r->history_len;
    mc_match m = {0, MC_SEARCH_FAILED};
    if (!joins)
        m = mc_patterns_find(set, v->data, from, v->len, border != MORE);
    else if (mc_bytes_append(&joined, r->history, r->history_len) &&
             mc_bytes_append(&joined, v->data, v->len))
        m = mc_patterns_find(set, joined.data, r->history_len + from, joined.len, border != MORE);
    if (joins)
        mc_bytes_free(&joined);
    if (m.len == MC_SEARCH_FAILED) {
        mc_reader_notice(r, MC_NOTICE_SEARCH, 0);
        return (mc_match){0};
    }
    m.start += r->searched;
    return m;
}

/* Gives the VNF the span it waits for. False if that takes more bytes. */
static bool serve(mc_reader *r, view *v, border_kind border) {
    size_t left = v->len - v->at;
    if (wanted(r) == MC_WANT_MATCH) {
        mc_match m = search(r, v, border);
        skip(r, v, m.start);
        /* A match that could be longer than the limit is given up. */
        if ((m.len ? m.len : v->len - v->at) > r->vnf->hold_limit) {
            reach_limit(r, MC_NOTICE_HOLD_BYTES, r->vnf->hold_limit);
            skip(r, v, r->vnf->hold_limit);
            return true;
        }
        if (!m.len && border != END)
            return false;
        give(r, v, m.len);
        return true;
    }
    if (wanted(r) == MC_WANT_UNTIL) {
        mc_match m = search(r, v, border);
        size_t limit = r->vnf->hold_limit;
        r->searched = m.start;
        if (m.len && m.start < limit) {
            give(r, v, m.start + m.len);
            return true;
        }
        if (m.start >= limit) {
            reach_limit(r, MC_NOTICE_HOLD_BYTES, limit);
            give(r, v, limit);
            return true;
        }
    } else if (wanted(r) == MC_WANT_COUNT && r->want >> 3 <= left) {
        give(r, v, r->want >> 3);
        return true;
    } else if (wanted(r) == MC_WANT_ANY && left) {
        /* Bytes that have gone on are a span of their own, so that the rest can be edited. */
        give(r, v, r->passed ? r->passed : left);
        return true;
    }
    if (border == MORE || (border == GAP && !left))
        return false;
    give(r, v, left);
    return true;
}

static void note_header(mc_reader *r, size_t len) {
    int64_t start = r->offset + (int64_t)r->held.len;
    header_record record = {start, start + (int64_t)len, r->pipe->header};
    size_t count = r->headers.len / sizeof record;
    header_record *last = count ? (header_record *)r->headers.data + count - 1 : NULL;
    if (last && !memcmp(&last->header, &record.header, sizeof record.header))
        last->end = record.end;
    else if (count < HEADER_LIMIT)
        mc_bytes_append(&r->headers, &record, sizeof record);
}

static void forget_headers(mc_reader *r) {
    const header_record *records = (const header_record *)r->headers.data;
    size_t gone = 0;
    while (gone < r->headers.len / sizeof *records && records[gone].end <= r->offset)
        gone++;
    mc_bytes_remove(&r->headers, 0, gone * sizeof *records);
}

bool mc_reader_header(const mc_reader *r, size_t index, mc_header *header) {
    const header_record *records = (const header_record *)r->headers.data;
    for (size_t i = 0; i < r->headers.len / sizeof *records; i++)
        if (records[i].end > r->offset && records[i].start < r->offset + (int64_t)r->span_len &&
            !index--) {
            *header = records[i].header;
            return true;
        }
    return false;
}

static void keep_history(mc_reader *r, const view *v) {
    size_t fresh = MC_MIN(v->at, MC_LOOKBEHIND),
           old = MC_MIN(r->history_len, MC_LOOKBEHIND - fresh);
    if (!fresh)
        return;
    if (old)
        memmove(r->history, r->history + r->history_len - old, old);
    memcpy(r->history + old, v->data + v->at - fresh, fresh);
    r->history_len = (uint8_t)(old + fresh);
}

static void keep_rest(mc_reader *r, const view *v) {
    keep_history(r, v);
    if (v->old)
        mc_bytes_remove(&r->held, 0, v->at);
    else if (v->at < v->len && !mc_bytes_append(&r->held, v->data + v->at, v->len - v->at))
        run_out_of_memory(r);
    if (!r->held.len && r->held.cap > KEEP_BUFFER)
        mc_bytes_free(&r->held);
    forget_headers(r);
}

static void start(mc_reader *r) {
    const mc_pipe *p = r->pipe;
    if (r->started)
        return;
    r->started = true;
    uint32_t outer = begin_work(r);
    obey(r, p->engine->config.host.start(r->vnf->binding, p->flow, mc_session_slot(r->vnf, p->flow),
                                         r, p->from_client, &r->stream));
    p->engine->board->running = outer;
}

static void run(mc_reader *r, const uint8_t *data, size_t len, border_kind border) {
    mc_pipe *p = r->pipe;
    if (r->group) {
        if (border == END)
            r->vnf->layer->end(r);
        else
            r->vnf->layer->push(r, data, len);
        if (!r->holds)
            mc_reader_forward(r, data, len);
        return;
    }
    start(r);
    if (mc_reader_is_done(r)) {
        mc_reader_forward(r, data, len);
        return;
    }
    if (len)
        note_header(r, len);
    view v = {.data = data, .fresh = data, .len = r->held.len + len, .old = r->held.len};
    if (v.old && !mc_bytes_append(&r->held, data, len)) {
        run_out_of_memory(r);
        mc_bytes_free(&r->held);
        mc_reader_forward(r, data, len);
        return;
    }
    if (v.old)
        v.data = r->held.data;

    r->stalled = false;
    uint32_t outer = begin_work(r);
    while (!p->closed && wanted(r) != MC_WANT_NOTHING) {
        r->stalled = p->full && r->holds;
        if (r->stalled || !serve(r, &v, border))
            break;
    }
    p->engine->board->running = outer;
    if (wanted(r) == MC_WANT_NOTHING)
        skip(r, &v, v.len - v.at);
    keep_rest(r, &v);
    if (!r->holds)
        mc_reader_forward(r, data, len);
}

mc_reader *mc_pipe_add(mc_pipe *p, const mc_stream_vnf *vnf) {
    mc_reader *r = &p->readers[p->count++];
    r->pipe = p;
    r->vnf = vnf;
    r->holds = vnf->access != MC_READ;
    return r;
}

/* A layer has to follow both directions, whichever its VNFs want. */
static void add_to_layer(mc_pipe *p, const mc_stream_vnf *vnf, bool adjoins) {
    mc_reader *r = adjoins ? &p->readers[p->count - 1] : mc_pipe_add(p, vnf);
    const mc_stream_vnf *last = MC_MAX(r->vnf + r->group, vnf + 1);
    r->vnf = MC_MIN(r->vnf, vnf);
    r->group = (size_t)(last - r->vnf);
    r->holds |= vnf->access != MC_READ;
}

void mc_pipe_open(mc_pipe *p, const mc_stack *s, mc_flow *flow, uint64_t tests, uint8_t end,
                  mc_reader *readers) {
    p->engine = s->stage.engine;
    p->flow = flow;
    p->readers = readers;
    p->from_client = end == flow->client;
    p->outbound = end == flow->inside;
    const mc_layer *layer = NULL;
    for (size_t i = 0; i < s->count; i++) {
        const mc_stream_vnf *vnf = &s->vnfs[p->outbound ? i : s->count - 1 - i];
        if (!(vnf->test & tests))
            continue;
        if (vnf->layer)
            add_to_layer(p, vnf, vnf->layer == layer);
        else if (p->from_client ? vnf->from_client : vnf->from_server)
            mc_pipe_add(p, vnf);
        layer = vnf->layer;
    }
}

void mc_pipe_nest(mc_pipe *p, const mc_pipe *outer, mc_reader *readers) {
    p->engine = outer->engine;
    p->flow = outer->flow;
    p->readers = readers;
    p->from_client = outer->from_client;
    p->header = outer->header;
}

/* A VNF that gets no bodies is run to its end at once. */
void mc_pipe_start(mc_pipe *p) {
    for (mc_reader *r = p->readers; r < p->readers + p->count && !p->closed; r++) {
        start(r);
        while (r->vnf->heads_only && !p->closed && !mc_reader_is_done(r))
            obey(r, p->engine->config.host.resume(r->stream, &(mc_span){0}));
    }
}

bool mc_reader_is_done(const mc_reader *r) { return wanted(r) == MC_WANT_NOTHING && !r->held.len; }

bool mc_pipe_is_stalled(const mc_pipe *p) {
    bool stalled = false;
    for (size_t i = 0; i < p->count; i++)
        stalled |= p->readers[i].stalled;
    return stalled;
}

void mc_pipe_push(mc_pipe *p, const uint8_t *data, size_t len) {
    if (!len || p->closed)
        return;
    if (p->count)
        run(p->readers, data, len, MORE);
    else
        p->output(p, data, len);
}

/* Later readers go first, so that bytes do not pile up between two of them. */
bool mc_pipe_resume(mc_pipe *p) {
    for (size_t i = p->count; i-- > 0;)
        if (p->readers[i].stalled && !p->full && !p->closed)
            run(&p->readers[i], NULL, 0, MORE);
    return !mc_pipe_is_stalled(p);
}

void mc_pipe_gap(mc_pipe *p, int64_t len) {
    for (mc_reader *r = p->readers; r < p->readers + p->count && !p->closed; r++) {
        if (r->group) {
            r->vnf->layer->gap(r, len);
            continue;
        }
        run(r, NULL, 0, GAP);
        r->history_len = 0;
        r->offset += len;
        if (wanted(r) != MC_WANT_NOTHING && !p->closed)
            mc_reader_notice(r, MC_NOTICE_GAP, len);
    }
}

bool mc_pipe_end(mc_pipe *p) {
    for (mc_reader *r = p->readers; r < p->readers + p->count && !p->closed; r++) {
        run(r, NULL, 0, END);
        if (r->stalled)
            return false;
    }
    return true;
}

static bool is_waiting(const mc_reader *r) {
    return r->holds && !r->stalled && r->held.len > r->passed;
}

int64_t mc_pipe_patience(const mc_pipe *p) {
    int64_t patience = MC_NEVER;
    for (const mc_reader *r = p->readers; r < p->readers + p->count; r++) {
        int64_t own = r->group        ? r->vnf->layer->patience(r)
                      : is_waiting(r) ? r->vnf->hold_timeout
                                      : MC_NEVER;
        patience = MC_MIN(patience, own);
    }
    return patience;
}

void mc_pipe_lose_patience(mc_pipe *p, int64_t quiet) {
    for (mc_reader *r = p->readers; r < p->readers + p->count && !p->closed; r++) {
        if (r->group)
            r->vnf->layer->lose_patience(r, quiet);
        if (!is_waiting(r) || r->vnf->hold_timeout > quiet)
            continue;
        reach_limit(r, MC_NOTICE_HOLD_TIME, r->held.len - r->passed);
        forward_from(r, r->offset + (int64_t)r->passed, r->held.data + r->passed,
                     r->held.len - r->passed);
        r->passed = r->held.len;
        forward_borders(r, MC_NEVER - 1);
    }
}

size_t mc_pipe_memory(const mc_pipe *p) {
    size_t memory = 0;
    for (const mc_reader *r = p->readers; r < p->readers + p->count; r++)
        memory += r->group ? r->vnf->layer->memory(r) : r->held.cap + r->headers.cap;
    return memory;
}

void mc_pipe_free(mc_pipe *p) {
    for (mc_reader *r = p->readers; r < p->readers + p->count; r++) {
        mc_bytes_free(&r->held);
        mc_bytes_free(&r->headers);
        mc_bytes_free(&r->borders);
        if (r->group)
            r->vnf->layer->release(r);
        if (r->stream)
            p->engine->config.host.forget(r->stream);
    }
}
