#include <stdlib.h>

#include "http/http.h"

/* For what may be the start of a request, but may also be another protocol's whole message. */
#define SNIFF_PATIENCE (500 * MC_MILLISECOND)

void mc_http_send(mc_http_side *s, const void *data, size_t len) {
    size_t gone = MC_MIN(len, s->passed.len);
    if (gone && memcmp(data, s->passed.data, gone))
        mc_http_fault(s, "a change to a head that came too slowly to be held");
    if (gone)
        mc_bytes_remove(&s->passed, 0, gone);
    if (s->guards && len > gone && !mc_http_is_closed(s))
        mc_reader_forward(s->reader, (const uint8_t *)data + gone, len - gone);
}

void mc_http_fault(mc_http_side *s, const char *reason) {
    mc_pipe *pipe = s->reader->pipe;
    const mc_value values[] = {{"reason", MC_TEXT, .text = reason},
                               {"from_client", MC_TRUTH, .number = s->is_request},
                               {"closed", MC_TRUTH, .number = s->guards}};
    if (!pipe->closed)
        mc_engine_emit(pipe->engine, s->reader->vnf->binding, s->reader->vnf->label, pipe->flow,
                       "http_error", values, 3);
    pipe->engine->count.http_errors += !pipe->closed;
    pipe->closed |= s->guards;
}

void mc_http_need_memory(mc_http_side *s, bool ok) {
    if (!ok)
        mc_http_fault(s, "there is not enough memory");
}

static mc_http_side *new_side(mc_reader *r) {
    mc_http_side *s = calloc(1, sizeof *s + r->group * sizeof(mc_reader));
    if (s) {
        s->reader = r;
        s->is_request = r->pipe->from_client;
        s->guards = r->holds;
        s->body.side = s;
    }
    return r->layer = s;
}

static mc_http_side *side_of(mc_reader *r) {
    if (r->layer)
        return r->layer;
    mc_reader *other = r->pipe->peer->readers;
    while (other->vnf != r->vnf)
        other++;
    mc_http_side *s = new_side(r), *peer = s ? new_side(other) : NULL;
    if (peer) {
        (s->peer = peer)->peer = s;
        return s;
    }
    free(s);
    r->pipe->engine->count.dropped_no_memory++;
    r->pipe->closed |= r->holds;
    return r->layer = NULL;
}

static void take(mc_http_side *s, const uint8_t *data, size_t len) {
    s->busy = true;
    if (s->backlog.len) {
        mc_http_need_memory(s, mc_bytes_append(&s->backlog, data, len));
        mc_bytes_remove(&s->backlog, 0, mc_http_parse(s, s->backlog.data, s->backlog.len));
    } else {
        size_t taken = mc_http_parse(s, data, len);
        if (taken < len)
            mc_http_need_memory(s, mc_bytes_append(&s->backlog, data + taken, len - taken));
    }
    mc_body_flush(s);
    if (s->state == MC_AWAITING && s->backlog.len > mc_http_engine(s)->config.http_head) {
        mc_http_fault(s, "too much data before the answer to an upgrade");
        s->state = MC_OPAQUE;
        s->backlog.len = 0;
    }
    if (!s->backlog.len)
        mc_bytes_free(&s->backlog);
    s->reader->stalled = s->state != MC_AWAITING && !mc_http_is_closed(s) &&
                         (s->backlog.len || s->state == MC_AT_END || s->body.decoder_full ||
                          (s->body.open && mc_pipe_is_stalled(&s->body.pipe)));
    s->busy = false;
}

void mc_http_continue(mc_http_side *s) {
    if (!s->busy)
        take(s, NULL, 0);
}

static void push(mc_reader *r, const uint8_t *data, size_t len) {
    mc_http_side *s = side_of(r);
    if (s)
        take(s, data, len);
}

static void gap(mc_reader *r, int64_t len) {
    mc_http_side *s = side_of(r);
    if (s)
        mc_http_gap(s, (uint64_t)len);
}

static void end(mc_reader *r) {
    mc_http_side *s = side_of(r);
    if (s)
        take(s, NULL, 0);
    if (s && !r->stalled)
        r->stalled = !mc_http_end(s);
}

static bool is_sniffing(const mc_http_side *s) {
    return s->guards && s->state == MC_IN_HEAD && !s->is_http && s->line.len > s->passed.len &&
           mc_head_sniff(s->line.data, s->line.len, s->is_request) == MC_LINE_OPEN;
}

static int64_t patience(const mc_reader *r) {
    const mc_http_side *s = r->layer;
    return !s || r->stalled ? MC_NEVER : is_sniffing(s) ? SNIFF_PATIENCE : mc_body_patience(s);
}

static void lose_patience(mc_reader *r, int64_t quiet) {
    mc_http_side *s = r->layer;
    if (patience(r) > quiet)
        return;
    if (is_sniffing(s)) {
        mc_http_send(s, s->line.data, s->line.len);
        mc_http_need_memory(s, mc_bytes_append(&s->passed, s->line.data, s->line.len));
    } else {
        mc_body_lose_patience(s, quiet);
        mc_http_continue(s);
    }
}

static size_t memory(const mc_reader *r) {
    const mc_http_side *s = r->layer;
    return s ? s->backlog.cap + s->line.cap + s->passed.cap + s->head.cap + s->waiting_bytes +
                   mc_body_memory(&s->body)
             : 0;
}

static void release(mc_reader *r) {
    mc_http_side *s = r->layer;
    if (!s)
        return;
    if (s->peer)
        s->peer->peer = NULL;
    mc_body_free(&s->body);
    mc_exchange_free(s);
    mc_bytes_free(&s->backlog);
    mc_bytes_free(&s->line);
    mc_bytes_free(&s->passed);
    mc_bytes_free(&s->head);
    free(s);
}

const mc_layer *mc_http_layer(void) {
    static const mc_layer layer = {push, gap, end, patience, lose_patience, memory, release};
    return &layer;
}
