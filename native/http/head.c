#define _GNU_SOURCE
#include "http/head.h"

typedef struct {
    const uint8_t *at, *end;
} text_range;

static size_t length(text_range r) { return (size_t)(r.end - r.at); }
static bool is_digit(uint8_t c) { return c >= '0' && c <= '9'; }
static bool is_blank(uint8_t c) { return c == ' ' || c == '\t'; }
static uint8_t small(uint8_t c) { return c >= 'A' && c <= 'Z' ? c + 32 : c; }

static bool is_token(uint8_t c) {
    return (small(c) >= 'a' && small(c) <= 'z') || c == '-' || is_digit(c) ||
           (c && strchr("!#$%&'*+.^_`|~", c));
}

/* True if it is one of the space-separated words. */
static bool among(text_range r, const char *words) {
    for (const char *word = words; *word;) {
        size_t same = 0, len = strcspn(word, " ");
        while (len == length(r) && same < len && small(r.at[same]) == word[same])
            same++;
        if (same == len)
            return true;
        word += len + (word[len] == ' ');
    }
    return false;
}

#define IS(r, word) (length(r) == sizeof(word) - 1 && among(r, word))

static text_range trimmed(text_range r) {
    while (r.at < r.end && is_blank(*r.at))
        r.at++;
    while (r.at < r.end && is_blank(r.end[-1]))
        r.end--;
    return r;
}

/* Takes what comes before the next `separator` off the front. */
static text_range split(text_range *rest, uint8_t separator) {
    const uint8_t *found = memchr(rest->at, separator, length(*rest));
    text_range before = {rest->at, found ? found : rest->end};
    rest->at = found ? found + 1 : rest->end;
    return before;
}

/* A line may end in a bare line feed (RFC 9112, 2.2). */
static text_range next_line(text_range *rest) {
    text_range line = split(rest, '\n');
    line.end -= line.at < line.end && line.end[-1] == '\r';
    return line;
}

static text_range all_of(const mc_bytes *text) {
    return (text_range){text->data, text->data + text->len};
}

static bool is_version(text_range r) {
    return length(r) == 8 && !memcmp(r.at, "HTTP/1.", 7) && is_digit(r.at[7]);
}

mc_line mc_head_sniff(const uint8_t *data, size_t len, bool is_request) {
    if (!is_request)
        return memcmp(data, "HTTP/1.", MC_MIN(len, 7)) ? MC_LINE_OTHER
               : len < 7                               ? MC_LINE_OPEN
                                                       : MC_LINE_HTTP;
    text_range rest = {data, data + len}, line = next_line(&rest), method = {line.at, line.at};
    bool whole = memchr(data, '\n', len);
    line = trimmed(line);
    for (method.at = method.end = line.at; method.end < line.end && is_token(*method.end);)
        method.end++;
    text_range target = trimmed((text_range){method.end, line.end});
    if (target.at < target.end && (target.at == method.end || !length(method)))
        return MC_LINE_OTHER;
    bool likely = among(method, "get head post put delete options patch trace connect") &&
                  length(target) &&
                  (*target.at == '/' ||
                   (length(target) > 4 && among((text_range){target.at, target.at + 4}, "http")));
    if (!whole)
        return likely ? MC_LINE_LIKELY : MC_LINE_OPEN;
    const uint8_t *version = length(target) ? memmem(target.at, length(target), "HTTP/", 5) : NULL;
    bool numbered = version && version + 5 < line.end && is_digit(version[5]);
    if (numbered && IS(method, "pri"))
        return MC_LINE_OTHER; /* HTTP/2 */
    return likely || numbered ? MC_LINE_HTTP : MC_LINE_OTHER;
}

static bool has_controls(text_range r) {
    return length(r) && (memchr(r.at, '\r', length(r)) || memchr(r.at, 0, length(r)));
}

static const char *parse_request_line(mc_head *h, text_range line) {
    text_range method = split(&line, ' '), target = split(&line, ' ');
    bool valid = length(method) && length(target) && is_version(line);
    for (const uint8_t *c = method.at; c < target.end && valid; c++)
        valid = c < method.end ? is_token(*c) : c == method.end || (*c > ' ' && *c != 127);
    if (!valid)
        return "a malformed request line";
    h->old = line.at[7] == '0';
    h->is_head = length(method) == 4 && !memcmp(method.at, "HEAD", 4);
    h->is_connect = length(method) == 7 && !memcmp(method.at, "CONNECT", 7);
    return NULL;
}

static const char *parse_status_line(mc_head *h, text_range line) {
    text_range version = split(&line, ' '), code = split(&line, ' ');
    if (!is_version(version) || length(code) != 3 || !is_digit(code.at[0]) ||
        !is_digit(code.at[1]) || !is_digit(code.at[2]) || code.at[0] == '0' || has_controls(line))
        return "a malformed status line";
    h->old = version.at[7] == '0';
    h->status = (uint16_t)(code.at[0] * 100 + code.at[1] * 10 + code.at[2] - 111 * '0');
    return NULL;
}

/* Splits a field into its name, and `line` as its value. */
static const char *parse_field(text_range *line, text_range *name) {
    if (is_blank(*line->at))
        return "a header line that is folded";
    for (name->at = name->end = line->at; name->end < line->end && is_token(*name->end);)
        name->end++;
    if (!length(*name) || name->end == line->end || *name->end != ':' || has_controls(*line))
        return "a malformed header line";
    *line = trimmed((text_range){name->end + 1, line->end});
    return NULL;
}

static const char *take_length(mc_head *h, text_range value) {
    do {
        text_range item = trimmed(split(&value, ','));
        int64_t number = length(item) && length(item) <= 18 ? 0 : -1;
        for (; item.at < item.end && number >= 0; item.at++)
            number = is_digit(*item.at) ? number * 10 + (*item.at - '0') : -1;
        if (number < 0 || (h->length >= 0 && h->length != number))
            return "an invalid or contradictory Content-Length";
        h->length = number;
    } while (length(value));
    return NULL;
}

static mc_coding coding_named(text_range name) {
    return among(name, "gzip x-gzip")              ? MC_GZIP
           : IS(name, "deflate")                   ? MC_DEFLATE
           : IS(name, "br")                        ? MC_BROTLI
           : IS(name, "zstd")                      ? MC_ZSTD
           : IS(name, "identity") || !length(name) ? MC_IDENTITY
                                                   : MC_UNKNOWN_CODING;
}

static const char *take_transfer_codings(mc_head *h, text_range value) {
    h->transfer_coded = true;
    do {
        text_range item = trimmed(split(&value, ','));
        if (h->chunked)
            return "a Transfer-Encoding in which chunked is not last";
        h->chunked = IS(item, "chunked");
        h->coding = h->chunked ? h->coding : MC_UNKNOWN_CODING;
    } while (length(value));
    return NULL;
}

static const char *take_field(mc_head *h, text_range name, text_range value, bool *keeps_alive) {
    if (IS(name, "content-length"))
        return take_length(h, value);
    if (IS(name, "transfer-encoding"))
        return take_transfer_codings(h, value);
    if (IS(name, "content-type"))
        h->is_event_stream =
            among(trimmed(split(&value, ';')),
                  "text/event-stream multipart/x-mixed-replace application/x-ndjson");
    h->upgrades |= IS(name, "upgrade");
    h->expects |= IS(name, "expect") && IS(value, "100-continue");
    for (bool coding = IS(name, "content-encoding"), connection = IS(name, "connection");
         (coding || connection) && length(value);) {
        text_range item = trimmed(split(&value, ','));
        h->closes |= connection && IS(item, "close");
        *keeps_alive |= connection && IS(item, "keep-alive");
        if (coding && coding_named(item))
            h->coding = h->coding ? MC_UNKNOWN_CODING : coding_named(item);
    }
    return NULL;
}

const char *mc_head_parse(mc_head *h, const mc_bytes *text, bool is_request) {
    *h = (mc_head){.length = -1};
    text_range rest = all_of(text), line = next_line(&rest), name;
    const char *wrong = (is_request ? parse_request_line : parse_status_line)(h, line);
    bool keeps_alive = false;
    while (!wrong && length(line = next_line(&rest)) && !(wrong = parse_field(&line, &name)))
        wrong = take_field(h, name, line, &keeps_alive);
    h->closes |= h->old && !keeps_alive;
    /* RFC 9112, 6.1 and 6.3: two parsers could disagree on where these end. */
    if (wrong || !h->transfer_coded)
        return wrong;
    return h->length >= 0              ? "both Transfer-Encoding and Content-Length"
           : h->old                    ? "Transfer-Encoding in HTTP/1.0"
           : is_request && !h->chunked ? "a request's Transfer-Encoding without chunked"
                                       : NULL;
}

const char *mc_trailer_check(const mc_bytes *text) {
    const char *wrong = NULL;
    for (text_range rest = all_of(text), line, name; !wrong && length(line = next_line(&rest));)
        wrong = parse_field(&line, &name);
    return wrong;
}

void mc_fields_remove(mc_bytes *text, bool has_start_line, const char *names) {
    text_range rest = all_of(text);
    if (has_start_line)
        next_line(&rest);
    while (length(rest)) {
        text_range line = next_line(&rest), name = split(&line, ':');
        if (length(name) && among(name, names)) {
            mc_bytes_remove(text, (size_t)(name.at - text->data), (size_t)(rest.at - name.at));
            rest = (text_range){name.at, text->data + text->len};
        }
    }
}

bool mc_head_add(mc_bytes *text, const char *field) {
    if (!mc_bytes_reserve(text, text->len + strlen(field) + 4))
        return false;
    text->len -= 1 + (text->data[text->len - 2] == '\r');
    return mc_bytes_append(text, field, strlen(field)) && mc_bytes_append(text, "\r\n\r\n", 4);
}

bool mc_head_limit_codings(mc_bytes *text, unsigned known) {
    char field[400] = "Accept-Encoding: identity;q=0.001";
    bool limited = false;
    text_range rest = all_of(text), line = next_line(&rest), name;
    while (length(line = next_line(&rest)) && !parse_field(&line, &name)) {
        while (IS(name, "accept-encoding") && length(line)) {
            text_range offer = trimmed(split(&line, ',')), parameters = offer;
            if (!(known >> coding_named(trimmed(split(&parameters, ';'))) & 1))
                limited = true;
            else if (length(offer) && strlen(field) + length(offer) + 3 < sizeof field)
                strncat(strcat(field, ", "), (const char *)offer.at, length(offer));
        }
    }
    if (limited)
        mc_fields_remove(text, true, "accept-encoding");
    return !limited || mc_head_add(text, field);
}
