/* Where messages begin and end (RFC 9112, sections 6 and 7). */
#include "http/http.h"

#define CHUNK_LINE_LIMIT 4096

/* What follows can no longer be told apart. Where the layer guards, the connection is closed. */
static void lose_framing(mc_http_side *s, const char *reason) {
    mc_http_fault(s, reason);
    mc_body_end(s, NULL, false);
    s->state = MC_OPAQUE;
}

static void become_opaque(mc_http_side *s) {
    mc_http_send(s, s->line.data, s->line.len);
    mc_bytes_free(&s->line);
    s->state = MC_OPAQUE;
}

/* Adds to `line` up to the next line feed. Returns how much that was. */
static size_t gather(mc_http_side *s, const uint8_t *data, size_t len, size_t limit) {
    const uint8_t *feed = memchr(data, '\n', len);
    len = feed ? (size_t)(feed - data) + 1 : len;
    if (!mc_bytes_append(&s->line, data, len) || s->line.len > limit) {
        if (s->is_http || mc_head_sniff(s->line.data, s->line.len, s->is_request) != MC_LINE_OTHER)
            lose_framing(s, "a head, a chunk line or a trailer that is too long");
        else
            become_opaque(s);
    }
    return len;
}

static bool ends_with(const mc_bytes *text, const char *end) {
    size_t len = strlen(end);
    return text->len >= len && !memcmp(text->data + text->len - len, end, len);
}

static bool is_empty_line(const mc_bytes *line) {
    return line->len == 1 ? ends_with(line, "\n") : line->len == 2 && ends_with(line, "\r\n");
}

static bool ends_in_empty_line(const mc_bytes *text) {
    return ends_with(text, "\n\r\n") || ends_with(text, "\n\n") || is_empty_line(text);
}

static void expect_body(mc_http_side *s, bool exists) {
    const mc_head *h = &s->facts;
    s->remaining = h->length > 0 ? (uint64_t)h->length : 0;
    s->state = !exists || !h->length ? MC_AT_END
               : h->chunked          ? MC_IN_CHUNK_SIZE
               : h->length > 0       ? MC_IN_LENGTH
                                     : MC_IN_REST;
    mc_body_begin(s, exists);
}

static bool opens_tunnel(const mc_http_side *s) {
    return s->facts.status == 101 ||
           (s->facts.status / 100 == 2 && s->exchange && s->exchange->facts.is_connect);
}

static void begin_response(mc_http_side *s) {
    uint16_t status = s->facts.status;
    mc_exchange_match(s, status >= 200 || status == 101);
    const mc_exchange *request = s->exchange;
    /* Otherwise a server could switch the inspection off. */
    if (status == 101 && request && !request->facts.upgrades) {
        lose_framing(s, "an upgrade that was not asked for");
        return;
    }
    expect_body(s, status >= 200 && status != 204 && status != 304 &&
                       !(request && request->facts.is_head) && !opens_tunnel(s));
}

static void begin_message(mc_http_side *s) {
    mc_bytes spare = s->head;
    s->head = s->line;
    s->line = spare;
    s->line.len = 0;
    const char *wrong = mc_head_parse(&s->facts, &s->head, s->is_request);
    if (wrong) {
        lose_framing(s, wrong);
    } else if (s->is_request) {
        mc_exchange_open(s);
        expect_body(s, s->facts.chunked || s->facts.length >= 0);
    } else {
        begin_response(s);
    }
    mc_http_engine(s)->count.http_messages += !wrong;
}

static size_t take_head(mc_http_side *s, const uint8_t *data, size_t len) {
    len = gather(s, data, len, mc_http_engine(s)->config.http_head);
    if (s->state != MC_IN_HEAD)
        return len;
    if (is_empty_line(&s->line)) { /* between messages (RFC 9112, 2.2) */
        become_opaque(s);
        s->state = MC_IN_HEAD;
        return len;
    }
    if (!s->is_http) {
        mc_line line = mc_head_sniff(s->line.data, s->line.len, s->is_request);
        s->is_http = line == MC_LINE_HTTP || (!s->is_request && s->peer->first);
        if (!s->is_http && line == MC_LINE_OTHER && !(s->line.len == 1 && *s->line.data == '\r'))
            become_opaque(s);
    }
    if (s->is_http && ends_in_empty_line(&s->line))
        begin_message(s);
    return len;
}

static void take_chunk_size(mc_http_side *s) {
    const uint8_t *text = s->line.data;
    size_t at = 0, end = s->line.len - 1;
    uint64_t size = 0;
    for (const char *digit;
         at < 17 && text[at] > ' ' && (digit = strchr("0123456789abcdef", text[at] | 32)); at++)
        size = size << 4 | (uint64_t)(*digit <= '9' ? *digit - '0' : *digit - 'a' + 10);
    size_t digits = at;
    while (text[at] == ' ' || text[at] == '\t')
        at++;
    /* A bare line feed here is a known way to make two parsers disagree. */
    if (!digits || digits > 16 || size >> 60 || memchr(text, '\r', s->line.len) != text + end - 1 ||
        (at != end - 1 && text[at] != ';')) {
        lose_framing(s, "a malformed chunk size");
        return;
    }
    mc_body_framing(s, text, s->line.len);
    s->line.len = 0;
    s->remaining = size;
    s->state = size ? MC_IN_CHUNK : MC_IN_TRAILER;
}

static size_t take_line(mc_http_side *s, const uint8_t *data, size_t len) {
    mc_http_state state = s->state;
    len = gather(s, data, len,
                 state == MC_IN_TRAILER ? mc_http_engine(s)->config.http_head : CHUNK_LINE_LIMIT);
    if (s->state != state)
        return len;
    if (state == MC_IN_CHUNK_END &&
        (s->line.len > 2 || memcmp(s->line.data, "\r\n", s->line.len))) {
        lose_framing(s, "a chunk that is longer than its size");
    } else if (state == MC_IN_CHUNK_END && s->line.len == 2) {
        mc_body_framing(s, s->line.data, 2);
        s->line.len = 0;
        s->state = MC_IN_CHUNK_SIZE;
    } else if (state == MC_IN_CHUNK_SIZE && ends_with(&s->line, "\n")) {
        take_chunk_size(s);
    } else if (state == MC_IN_TRAILER && ends_in_empty_line(&s->line)) {
        const char *wrong = mc_trailer_check(&s->line);
        if (wrong) {
            lose_framing(s, wrong);
            return len;
        }
        mc_body_framing(s, s->line.data, s->line.len);
        s->state = MC_AT_END;
    }
    return len;
}

static void count_down(mc_http_side *s, uint64_t len) {
    if (s->state != MC_IN_REST && !(s->remaining -= len))
        s->state = s->state == MC_IN_CHUNK ? MC_IN_CHUNK_END : MC_AT_END;
}

static size_t take_data(mc_http_side *s, const uint8_t *data, size_t len) {
    len = mc_body_data(s, data, s->state == MC_IN_REST ? len : MC_MIN(len, s->remaining));
    count_down(s, len);
    return len;
}

static void end_response(mc_http_side *s) {
    mc_http_side *requests = s->peer;
    bool tunnel = opens_tunnel(s), final = s->facts.status >= 200 || tunnel;
    mc_exchange_leave(s);
    s->state = s->reader->pipe->shut ? MC_DISCARDING : tunnel ? MC_OPAQUE : MC_IN_HEAD;
    mc_exchange_deliver(s, false);
    if (tunnel && requests->state == MC_IN_HEAD)
        become_opaque(requests);
    if (final && requests->state == MC_AWAITING && !requests->first) {
        requests->state = tunnel ? MC_OPAQUE : MC_IN_HEAD;
        mc_http_continue(requests);
    }
}

static bool end_message(mc_http_side *s) {
    bool dropped = s->body.mode == MC_BODY_DROPPED;
    if (!mc_body_end(s, s->facts.chunked && s->line.len ? &s->line : NULL, true))
        return false;
    s->line.len = 0;
    if (!s->is_request) {
        end_response(s);
        return true;
    }
    bool may_switch = (s->facts.upgrades || s->facts.is_connect) && s->exchange && !dropped &&
                      !s->exchange->answer.len;
    if (s->state != MC_DISCARDING)
        s->state = s->peer->state == MC_OPAQUE && s->peer->facts.status == 101 ? MC_OPAQUE
                   : may_switch                                                ? MC_AWAITING
                                                                               : MC_IN_HEAD;
    mc_exchange_leave(s);
    return true;
}

size_t mc_http_parse(mc_http_side *s, const uint8_t *data, size_t len) {
    size_t at = 0;
    while (!mc_http_is_closed(s)) {
        if (mc_body_is_stalled(s) || (s->state == MC_AT_END && !end_message(s)) ||
            s->state == MC_AWAITING)
            return at;
        if (at == len || (s->guards && s->reader->pipe->full && s->state == MC_IN_HEAD))
            return at;
        switch (s->state) {
        case MC_IN_HEAD: at += take_head(s, data + at, len - at); break;
        case MC_IN_LENGTH:
        case MC_IN_REST:
        case MC_IN_CHUNK: at += take_data(s, data + at, len - at); break;
        case MC_OPAQUE: mc_http_send(s, data + at, len - at); return len;
        case MC_DISCARDING: return len;
        default: at += take_line(s, data + at, len - at);
        }
    }
    return len;
}

static bool in_body(const mc_http_side *s) { return s->state > MC_IN_HEAD && s->state < MC_AT_END; }

/* Only a gap inside a body of known length leaves the framing intact. */
void mc_http_gap(mc_http_side *s, uint64_t len) {
    if (s->state >= MC_OPAQUE)
        return;
    bool inside = s->state == MC_IN_REST ||
                  ((s->state == MC_IN_LENGTH || s->state == MC_IN_CHUNK) && len <= s->remaining);
    if (in_body(s))
        mc_body_gap(s, len);
    if (inside) {
        count_down(s, len); /* a message that ends here is finished after the gap has been shown */
        return;
    }
    mc_body_end(s, NULL, false);
    become_opaque(s);
    mc_http_continue(s);
    mc_http_engine(s)->count.http_errors += s->is_http;
}

bool mc_http_end(mc_http_side *s) {
    if (s->state == MC_IN_REST) {
        s->state = MC_AT_END;
        if (mc_body_is_stalled(s) || !end_message(s))
            return false;
    } else if (in_body(s) && !mc_body_end(s, NULL, false)) {
        return false;
    }
    if (!s->is_request)
        mc_exchange_deliver(s, true);
    /* Some servers act on a head that lacks its end, and the VNFs have not judged it. */
    bool request = s->is_request && s->state == MC_IN_HEAD && s->line.len &&
                   (s->is_http || mc_head_sniff(s->line.data, s->line.len, true) == MC_LINE_LIKELY);
    if (request || (s->state == MC_AWAITING && s->backlog.len))
        mc_http_fault(s, "a request that was cut short");
    else if (s->state == MC_IN_HEAD || s->body.mode == MC_BODY_PASSES)
        become_opaque(s);
    s->state = MC_DISCARDING;
    return true;
}
