#include <inttypes.h>
#include <stdio.h>

#include "http/http.h"

/* A response is held up to this size, and while it keeps coming. Not every server takes a chunked
 * request, so those are held longer. */
#define HOLD_RESPONSE ((size_t)64 << 10)
#define HOLD_REQUEST ((size_t)1 << 20)
#define RESPONSE_PAUSE (250 * MC_MILLISECOND)
#define RESPONSE_TIME MC_SECOND
#define REQUEST_PAUSE (5 * MC_SECOND)
#define PIECE 32768
/* Output is sent on at the end of a piece of input, or at this size. */
#define CHUNK ((size_t)96 << 10)
/* The ratio is not held against a body until it has decoded to this. */
#define RATIO_FROM ((uint64_t)32 << 20)

#define DIGESTS "content-md5 digest content-digest repr-digest"
#define VALIDATORS "etag last-modified accept-ranges " DIGESTS

static mc_spares *spares(const mc_http_side *s) { return &mc_http_engine(s)->spares; }

static void add(mc_http_side *s, mc_bytes *to, const void *data, size_t len) {
    mc_http_need_memory(s, mc_spares_reserve(spares(s), to, to->len + len) &&
                               mc_bytes_append(to, data, len));
}

static void send_text(mc_http_side *s, const char *text) { mc_http_send(s, text, strlen(text)); }

static void send_chunk_size(mc_http_side *s, uint64_t len) {
    char line[24];
    snprintf(line, sizeof line, "%s%" PRIx64 "\r\n", s->body.owes_line_end ? "\r\n" : "", len);
    s->body.owes_line_end = false;
    send_text(s, line);
}

/* The highest access among the VNFs that have not finished with the body. */
static mc_access access_left(const mc_body *b, bool *any) {
    mc_access access = MC_READ;
    *any = false;
    for (const mc_reader *r = b->pipe.readers; r < b->pipe.readers + b->pipe.count; r++)
        if (!mc_reader_is_done(r)) {
            access = MC_MAX(access, r->vnf->access);
            *any = true;
        }
    return access;
}

/* Encodes `out` where the body has a coding. Returns the bytes to send. */
static mc_bytes *encoded(mc_http_side *s, mc_codec_step step) {
    mc_body *b = &s->body;
    if (!s->facts.coding)
        return &b->out;
    if (!b->encoder)
        b->encoder = mc_codec_new(mc_engine_codecs(mc_http_engine(s)), s->facts.coding, true);
    mc_buffers io = {.in = b->out.data, .in_len = b->out.len};
    bool ok = b->encoder;
    while (ok && (io.in_len || !io.out_len) &&
           (ok = mc_bytes_reserve(&b->coded_out, b->coded_out.len + PIECE))) {
        io.out = b->coded_out.data + b->coded_out.len;
        io.out_len = PIECE;
        ok = mc_codec_run(b->encoder, &io, step);
        b->coded_out.len += PIECE - io.out_len;
    }
    mc_http_need_memory(s, ok);
    b->unflushed = step == MC_CODEC_MORE;
    b->out.len = 0;
    return &b->coded_out;
}

static void send_out(mc_http_side *s, mc_codec_step step) {
    mc_body *b = &s->body;
    if (!b->out.len && !b->unflushed && step != MC_CODEC_END)
        return;
    mc_bytes *ready = encoded(s, step);
    if (ready->len && b->chunks)
        send_chunk_size(s, ready->len);
    mc_http_send(s, ready->data, ready->len);
    if (ready->len && b->chunks)
        send_text(s, "\r\n");
    ready->len = 0;
    b->pipe.full = s->reader->pipe->full;
}

static void set_length(mc_http_side *s, uint64_t len) {
    char field[48];
    snprintf(field, sizeof field, "Content-Length: %" PRIu64, len);
    mc_fields_remove(&s->head, true, "content-length transfer-encoding trailer");
    mc_http_need_memory(s, mc_head_add(&s->head, field));
}

/* An empty body has no coding, whatever its head says, and what is put into it gets none. */
static void disown_body(mc_http_side *s) {
    mc_fields_remove(&s->head, true, s->facts.length ? VALIDATORS : VALIDATORS " content-encoding");
}

static void let_pass(mc_http_side *s) {
    mc_body *b = &s->body;
    b->mode = MC_BODY_PASSES;
    mc_http_send(s, s->head.data, s->head.len);
    mc_http_send(s, b->raw.data, b->raw.len);
    b->raw.len = b->out.len = 0;
}

static bool is_range(const mc_http_side *s) { return s->facts.status == 206; }

/* Sends the head with a framing that holds whatever the VNFs go on to do. */
static void begin_streaming(mc_http_side *s) {
    mc_body *b = &s->body;
    const mc_head *h = &s->facts;
    bool any, edited = b->pipe.edits;
    mc_access access = access_left(b, &any);
    bool resized = h->coding || (!is_range(s) && (access == MC_RESIZE || b->pipe.growth));
    bool old = h->old || (!s->is_request && s->exchange && s->exchange->facts.old);
    if (edited || access >= MC_WRITE || h->coding)
        disown_body(s);
    b->chunks = h->chunked;
    if (resized && h->length >= 0 && !h->coding && access < MC_RESIZE) {
        set_length(s, (uint64_t)(h->length + b->pipe.growth));
    } else if (resized && h->length >= 0 && old && s->is_request) {
        mc_http_fault(s,
                      "an HTTP/1.0 request that is too large or too slow to be held for editing");
    } else if (resized && h->length >= 0) {
        b->ends_by_close = old;
        b->chunks = !old;
        mc_fields_remove(&s->head, true,
                         old ? "content-length connection keep-alive" : "content-length");
        mc_http_need_memory(
            s, mc_head_add(&s->head, old ? "Connection: close" : "Transfer-Encoding: chunked"));
    }
    b->mode = MC_BODY_STREAMS;
    mc_spares_recycle(spares(s), &b->raw);
    mc_http_send(s, s->head.data, s->head.len);
}

static size_t hold_limit(const mc_http_side *s) {
    return s->is_request ? HOLD_REQUEST : HOLD_RESPONSE;
}

static void collect(mc_pipe *pipe, const uint8_t *data, size_t len) {
    mc_body *b = MC_OWNER(pipe, mc_body, pipe);
    mc_http_side *s = b->side;
    if (b->mode == MC_BODY_PASSES || b->mode == MC_BODY_DROPPED)
        return;
    if (is_range(s) && pipe->growth)
        mc_http_fault(s, "an edit that would change the length of a range");
    pipe->closed |= mc_http_is_closed(s);
    add(s, &b->out, data, len);
    if (b->mode == MC_BODY_STREAMS && b->out.len >= CHUNK)
        send_out(s, MC_CODEC_MORE);
    pipe->full |= b->mode == MC_BODY_HELD && b->out.len > hold_limit(s);
}

static void stop_vnfs(mc_body *b) {
    if (b->open)
        mc_pipe_free(&b->pipe);
    b->open = b->feeds = b->decoder_full = false;
}

/* Acts on a VNF that has closed the connection, or answered. */
static void obey(mc_http_side *s) {
    mc_body *b = &s->body;
    if (!b->open || !b->pipe.closed)
        return;
    bool in_time = b->answer.len && b->mode == MC_BODY_HELD;
    stop_vnfs(b);
    b->mode = MC_BODY_DROPPED;
    if (!in_time) {
        s->reader->pipe->closed = true;
    } else if (s->is_request) {
        mc_exchange_answer(s);
    } else if (s->facts.status < 200) {
        s->reader->pipe->closed = true; /* the final response would follow the answer */
    } else {
        mc_http_send(s, b->answer.data, b->answer.len);
        s->reader->pipe->shut |= s->facts.closes || (s->exchange && s->exchange->facts.closes);
    }
    mc_bytes_free(&b->answer);
}

/* Decides anew whether the message still has to be held. */
static void review(mc_http_side *s) {
    mc_body *b = &s->body;
    obey(s);
    if (b->mode != MC_BODY_HELD)
        return;
    bool any;
    if (access_left(b, &any) == MC_READ && !b->pipe.edits) {
        let_pass(s);
        b->feeds &= any;
    } else if (MC_MAX(b->raw.len, b->out.len) > hold_limit(s) || s->facts.is_event_stream ||
               (!s->is_request && mc_http_engine(s)->now - b->since > RESPONSE_TIME)) {
        begin_streaming(s);
        send_out(s, MC_CODEC_MORE);
    }
    b->pipe.full = b->mode == MC_BODY_STREAMS && s->reader->pipe->full;
}

/* The VNFs cannot be given the body. Where they only read, the message goes on without them. */
static void give_up(mc_http_side *s, const char *reason) {
    mc_body *b = &s->body;
    bool guards = s->guards;
    s->guards = b->mode != MC_BODY_PASSES;
    mc_http_fault(s, reason);
    s->guards = guards;
    b->feeds = b->decoder_full = false;
}

static void open_vnfs(mc_http_side *s) {
    mc_body *b = &s->body;
    const mc_reader *r = s->reader;
    b->pipe.output = collect;
    memset(s->readers, 0, r->group * sizeof *s->readers);
    mc_pipe_nest(&b->pipe, r->pipe, s->readers);
    for (size_t i = 0; i < r->group; i++) {
        const mc_stream_vnf *vnf = r->vnf + (r->pipe->outbound ? i : r->group - 1 - i);
        if (vnf->test & r->pipe->flow->tests &&
            (s->is_request ? vnf->from_client : vnf->from_server))
            mc_pipe_add(&b->pipe, vnf);
    }
    b->open = b->starting = true;
    mc_pipe_start(&b->pipe);
    b->starting = false;
}

void mc_body_begin(mc_http_side *s, bool exists) {
    mc_body *b = &s->body;
    mc_engine *e = mc_http_engine(s);
    *b = (mc_body){.side = s,
                   .mode = s->guards ? MC_BODY_HELD : MC_BODY_PASSES,
                   .exists = exists,
                   .since = e->now};
    /* In a recording, the server did answer the request that a VNF kept from it. */
    if (!s->is_request && s->exchange && s->exchange->answer.len) {
        b->mode = MC_BODY_DROPPED;
        if (s->facts.status >= 200 || s->facts.status == 101) {
            mc_http_send(s, s->exchange->answer.data, s->exchange->answer.len);
            s->reader->pipe->shut |= s->exchange->last || s->facts.status == 101;
        }
        return;
    }
    open_vnfs(s);
    if (s->is_request)
        mc_exchange_restrict(s);
    obey(s);
    if (!b->open || !exists)
        return;
    bool guarded = access_left(b, &b->feeds) != MC_READ || b->pipe.edits;
    if (b->mode == MC_BODY_HELD && !guarded)
        let_pass(s);
    b->feeds |= guarded;
    if (b->feeds && s->facts.coding && s->facts.length) {
        if (!(mc_codecs_known(mc_engine_codecs(e)) >> s->facts.coding & 1) || is_range(s))
            give_up(s, is_range(s) ? "a range of a coded body" : mc_coding_lack(s->facts.coding));
        else if (!(b->decoder = mc_codec_new(mc_engine_codecs(e), s->facts.coding, false)))
            give_up(s, "there is not enough memory");
    }
    if (b->mode == MC_BODY_HELD && s->is_request && s->facts.expects && s->facts.length) {
        if (s->facts.length > (int64_t)HOLD_REQUEST)
            begin_streaming(s);
        else
            mc_exchange_invite(s);
    }
    if (!s->facts.length)
        s->facts.coding = MC_IDENTITY;
    review(s);
}

static void feed(mc_http_side *s, const uint8_t *data, size_t len) {
    mc_body *b = &s->body;
    if (b->mode == MC_BODY_HELD || b->mode == MC_BODY_STREAMS)
        mc_spares_reserve(spares(s), &b->out, b->out.len + len + len / 16);
    b->pipe.header = s->reader->pipe->header;
    mc_pipe_push(&b->pipe, data, len);
}

static void keep_or_pass(mc_http_side *s, const uint8_t *data, size_t len) {
    if (s->body.mode == MC_BODY_PASSES)
        mc_http_send(s, data, len);
    else if (s->body.mode == MC_BODY_HELD)
        add(s, &s->body.raw, data, len);
}

void mc_body_framing(mc_http_side *s, const uint8_t *data, size_t len) {
    keep_or_pass(s, data, len);
    review(s);
}

static size_t decode(mc_http_side *s, const uint8_t *data, size_t len) {
    mc_body *b = &s->body;
    const mc_config *limits = &mc_http_engine(s)->config;
    uint8_t plain[PIECE];
    mc_buffers io = {data, len, plain, sizeof plain};
    bool ok = mc_codec_run(b->decoder, &io, MC_CODEC_MORE);
    b->coded += len - io.in_len;
    b->decoded += sizeof plain - io.out_len;
    b->decoder_full = !io.out_len;
    if (!ok)
        give_up(s, "a body whose coding is damaged");
    else if (b->decoded > limits->decoded_size)
        give_up(s, "a body that decodes to more than the limit");
    else if (b->decoded > RATIO_FROM && b->decoded / limits->decoded_ratio > b->coded)
        give_up(s, "a body that expands more than the limit");
    else
        feed(s, plain, sizeof plain - io.out_len);
    return len - io.in_len;
}

size_t mc_body_data(mc_http_side *s, const uint8_t *data, size_t len) {
    mc_body *b = &s->body;
    if (b->feeds && b->decoder)
        len = decode(s, data, len);
    else if (b->feeds)
        feed(s, data, len);
    keep_or_pass(s, data, len);
    review(s);
    return len;
}

bool mc_body_is_stalled(mc_http_side *s) {
    mc_body *b = &s->body;
    while (b->open && b->feeds && !mc_http_is_closed(s)) {
        if ((b->pipe.full = b->mode == MC_BODY_STREAMS && s->reader->pipe->full))
            return true;
        if (mc_pipe_is_stalled(&b->pipe)) {
            mc_pipe_resume(&b->pipe);
            review(s);
        } else if (b->decoder_full) {
            mc_body_data(s, NULL, 0);
        } else {
            break;
        }
    }
    return false;
}

void mc_body_flush(mc_http_side *s) {
    if (!s->body.open || s->body.mode != MC_BODY_STREAMS)
        return;
    send_out(s, MC_CODEC_FLUSH);
    mc_spares_recycle(spares(s), &s->body.out);
}

void mc_body_gap(mc_http_side *s, uint64_t len) {
    mc_body *b = &s->body;
    if (b->feeds && b->decoder)
        give_up(s, "a coded body with a gap");
    if (b->feeds)
        mc_pipe_gap(&b->pipe, (int64_t)len);
    obey(s);
    if (b->mode == MC_BODY_HELD)
        begin_streaming(s);
    mc_body_flush(s);
    /* The output has a gap of the same length, which becomes a chunk. */
    if (b->mode == MC_BODY_STREAMS && b->chunks) {
        send_chunk_size(s, len);
        b->owes_line_end = true;
    }
}

static void send_end(mc_http_side *s, mc_bytes *trailer) {
    mc_body *b = &s->body;
    send_out(s, MC_CODEC_END);
    if (b->chunks) {
        send_chunk_size(s, 0);
        if (trailer && (b->pipe.edits || s->facts.coding))
            mc_fields_remove(trailer, false, VALIDATORS);
        mc_http_send(s, trailer ? trailer->data : (const uint8_t *)"\r\n",
                     trailer ? trailer->len : 2);
    }
    s->reader->pipe->shut |= b->ends_by_close;
}

static void send_held(mc_http_side *s, mc_bytes *trailer) {
    mc_body *b = &s->body;
    if (!b->pipe.edits || !b->exists) {
        let_pass(s);
    } else if (trailer && trailer->len > 2) {
        begin_streaming(s);
        send_end(s, trailer);
    } else {
        const mc_bytes *body = encoded(s, MC_CODEC_END);
        disown_body(s);
        set_length(s, body->len);
        mc_http_send(s, s->head.data, s->head.len);
        mc_http_send(s, body->data, body->len);
    }
}

/* The receiver must be able to tell that the message was cut short. */
static void send_unfinished(mc_http_side *s) {
    mc_body *b = &s->body;
    if (b->mode == MC_BODY_HELD && !b->pipe.edits)
        let_pass(s);
    else if (b->mode == MC_BODY_HELD)
        begin_streaming(s);
    mc_body_flush(s);
    s->reader->pipe->closed |= b->ends_by_close;
}

bool mc_body_end(mc_http_side *s, mc_bytes *trailer, bool whole) {
    mc_body *b = &s->body;
    if (whole && b->feeds && b->decoder && b->coded && !mc_codec_is_complete(b->decoder))
        give_up(s, "a body whose coding is cut short");
    while (b->open && !mc_http_is_closed(s) && !mc_pipe_end(&b->pipe)) {
        if (b->exists)
            review(s);
        else
            b->out.len = 0;
        if ((b->pipe.full = b->mode == MC_BODY_STREAMS && s->reader->pipe->full))
            return false;
        if (b->open)
            mc_pipe_resume(&b->pipe);
    }
    obey(s);
    if (b->open && !whole)
        send_unfinished(s);
    else if (b->open && b->mode == MC_BODY_HELD)
        send_held(s, trailer);
    else if (b->open && b->mode == MC_BODY_STREAMS)
        send_end(s, trailer);
    mc_body_free(b);
    return true;
}

static int64_t pause_limit(const mc_http_side *s) {
    return s->body.mode != MC_BODY_HELD ? MC_NEVER : s->is_request ? REQUEST_PAUSE : RESPONSE_PAUSE;
}

int64_t mc_body_patience(const mc_http_side *s) {
    if (!s->body.open)
        return MC_NEVER;
    int64_t vnfs = mc_pipe_patience(&s->body.pipe);
    return MC_MIN(vnfs, pause_limit(s));
}

void mc_body_lose_patience(mc_http_side *s, int64_t quiet) {
    mc_pipe_lose_patience(&s->body.pipe, quiet);
    obey(s);
    if (pause_limit(s) <= quiet)
        begin_streaming(s);
}

size_t mc_body_memory(const mc_body *b) {
    return b->raw.cap + b->out.cap + b->coded_out.cap + (b->open ? mc_pipe_memory(&b->pipe) : 0) +
           (!!b->decoder + !!b->encoder) * MC_CODEC_MEMORY;
}

void mc_body_free(mc_body *b) {
    stop_vnfs(b);
    mc_codec_free(b->decoder);
    mc_codec_free(b->encoder);
    b->decoder = b->encoder = NULL;
    if (b->side) {
        mc_spares_recycle(spares(b->side), &b->raw);
        mc_spares_recycle(spares(b->side), &b->out);
    }
    mc_bytes_free(&b->coded_out);
    mc_bytes_free(&b->answer);
}
