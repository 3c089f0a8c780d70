#include "tests/harness.h"

#include "engine/engine.h"
#include "io/capture.h"
#include "tests/check.h"
#include "wire/checksum.h"

/* ---- A host whose VNFs each search, read or split, and then edit as their access allows ---- */

typedef struct {
    uint64_t want;
    mc_access access;
    bool on_http;
    int sessions, streams;
} fake_vnf;

static uint64_t start(void *binding, mc_flow *flow, void **session, mc_reader *reader,
                      bool from_client, void **stream) {
    (void)flow;
    fake_vnf *vnf = *stream = binding;
    vnf->sessions += !*session;
    vnf->streams++;
    *session = vnf;
    static const uint8_t refusal[] = "HTTP/1.1 403 \r\nContent-Length: 2\r\n\r\n";
    mc_slice head;
    if (vnf->on_http && vnf->access && mc_http_head(reader, from_client, &head) &&
        memchr(head.data, '!', head.len))
        mc_http_respond(reader, refusal, sizeof refusal - 1, (const uint8_t *)"no", 2);
    return vnf->want;
}

static uint64_t resume(void *stream, mc_span *span) {
    static const uint8_t filler[5000];
    const fake_vnf *vnf = stream;
    if (!span->len)
        return MC_WANT_NOTHING;
    uint8_t last = span->data[span->len - 1];
    if (vnf->access >= MC_FILTER && span->offset % 1021 == 1020)
        return MC_WANT_CLOSE;
    if (vnf->access == MC_WRITE && !span->passed && span->len <= sizeof filler)
        span->body = (mc_slice){filler, span->len};
    if (vnf->access == MC_RESIZE && !span->passed && last)
        span->body = (mc_slice){filler, span->offset % 97 ? span->offset % 7 : 5000};
    return vnf->want;
}

static uint64_t notice(void *stream, mc_notice what, int64_t value) {
    (void)stream, (void)what, (void)value;
    return MC_WANT_NOTHING;
}

static void forget(void *stream) { ((fake_vnf *)stream)->streams--; }

static void close_session(void *binding, mc_flow *flow, void **session) {
    (void)flow;
    ((fake_vnf *)binding)->sessions -= !!*session;
}

typedef struct {
    mc_engine *engine;
    mc_memory *driver;
    mc_patterns *literals;
    fake_vnf vnfs[4];
} rig;

extern const mc_vnf_class mc_arp_responder, mc_arp_querier, mc_flow_counter, mc_nat;

static void add_native(rig *r, uint32_t *slot, const mc_vnf_class *class, const void *options,
                       size_t len) {
    bool translates = class == &mc_nat;
    mc_packet_vnf vnf = {.vnf_class = class,
                         .options = options,
                         .options_len = len,
                         .same_as = -1,
                         .state_size = class->state_size,
                         .access = MC_RESIZE,
                         .has_sessions = class->state_size,
                         .translates = translates,
                         .timeouts = {MC_SECOND, MC_SECOND, MC_SECOND, MC_SECOND}};
    mc_place place = {.any = 2,
                      .rivals = 1u << r->engine->stage_count,
                      .slot = *slot,
                      .whole = class->state_size};
    CHECK(mc_engine_add_vnf(r->engine, &place, &vnf));
    *slot += (translates ? MC_LINK_SLOT : 0) + ((class->state_size + 7) & ~7u);
}

/* The library's VNFs, for the addresses that are all zeros or all ones. */
static void add_natives(rig *r, uint32_t slot) {
    const uint8_t addresses[39] = {2, 4, 24, 1, [20] = 6, 64, 1};
    const struct {
        uint8_t address[16];
        uint16_t first, last;
        bool open;
    } nat = {{255, 255, 255, 255}, 1, 3, true};
    add_native(r, &slot, &mc_arp_responder, addresses, sizeof addresses);
    add_native(r, &slot, &mc_flow_counter, "", 0);
    add_native(r, &slot, &mc_nat, &nat, sizeof nat);
    add_native(r, &slot, &mc_arp_querier, addresses, sizeof addresses);
}

enum {
    UDP_AT = MC_TCP_SLOT,
    IP_AT = UDP_AT + MC_UDP_SLOT,
    VNFS_AT = IP_AT + MC_IP_SLOT,
    NATIVES_AT = VNFS_AT + 4 * MC_SESSION_SLOT
};

#define ON_HTTP (1u << 20)

/* Two VNFs on TCP or HTTP, one on UDP and one on IP. The bits of `choice` say what they are like.
 */
static void open_rig(rig *r, unsigned choice) {
    const mc_field protocol = {.kind = MC_FIELD_PROTOCOL};
    const mc_node nodes[] = {{0}, {0}, {0, 0, 3}, {0, 3, 3}};
    const mc_edge edges[] = {{MC_TCP - 1, 0}, {MC_TCP, 1}, {MC_FIELD_ABSENT, 0},
                             {MC_UDP - 1, 0}, {MC_UDP, 1}, {MC_FIELD_ABSENT, 0}};
    const mc_rule rules[] = {{2, 0, 1}, {1, 1, 2}, {3, 2, 4}};
    static mc_board board;
    mc_config config = {.host = {start, resume, notice, forget, .close = close_session},
                        .board = &board,
                        .rules = {&protocol, nodes, edges, rules, 1, 4, 6, 3},
                        .flow_tests = 1 | 4,
                        .packet_tests = 2,
                        .connection_test = 2,
                        .levels = {{.scratchpad_size = NATIVES_AT + 64}},
                        .level_count = 1,
                        .mtu = 200,
                        .max_flows = 4,
                        .stream_buffer = 32768,
                        .total_buffer = 1 << 20,
                        .http_head = 1000,
                        .decoded_size = 1 << 18,
                        .decoded_ratio = 1000,
                        .live = choice & 1,
                        .offload = (choice & 3) == 3,
                        .seed = {1, 2, 3, 4, 5, 6, 7, UINT64_C(0x9e3779b97f4a7c15)}};
    bool edits = choice & 0xcccc;
    memset(config.reassembly, edits ? MC_REASSEMBLE_HELD : MC_REASSEMBLE_COPY,
           sizeof config.reassembly);
    *r = (rig){.engine = mc_engine_new(&config),
               .literals = mc_patterns_new((const uint8_t *)"abcdefgxy", (size_t[]){7, 2}, 2, NULL,
                                           0, &(mc_error){0})};
    uint64_t wants[] = {MC_WANT_ANY, MC_WANT_COUNT | 33 << 3,
                        MC_WANT_MATCH | (uintptr_t)r->literals,
                        MC_WANT_UNTIL | (uintptr_t)r->literals};
    mc_stream_vnf vnfs[4];
    for (unsigned i = 0; i < 4; i++) {
        unsigned bits = choice >> (2 + 4 * i);
        r->vnfs[i] = (fake_vnf){.want = wants[bits >> 2 & 3], .access = (mc_access)(bits & 3)};
        r->vnfs[i].on_http = i < 2 && choice & ON_HTTP;
        vnfs[i] = (mc_stream_vnf){.binding = &r->vnfs[i],
                                  .layer = r->vnfs[i].on_http ? mc_http_layer() : NULL,
                                  .test = i < 2    ? 1
                                          : i == 2 ? 4
                                                   : 2,
                                  .access = r->vnfs[i].access,
                                  .from_client = true,
                                  .from_server = true,
                                  .offset = VNFS_AT + i * MC_SESSION_SLOT,
                                  .hold_limit = 100,
                                  .hold_timeout = MC_SECOND,
                                  .timeout = 500 * MC_SECOND};
    }
    CHECK(mc_engine_add_tcp(r->engine, &(mc_place){.any = 1, .whole = true}, vnfs, 2));
    CHECK(mc_engine_add_udp(r->engine, &(mc_place){.any = 4, .slot = UDP_AT, .whole = true},
                            vnfs + 2, 1));
    CHECK(mc_engine_add_ip(r->engine, &(mc_place){.any = 2, .slot = IP_AT, .whole = true}, vnfs + 3,
                           1));
    r->driver = mc_memory_new(r->engine);
}

static void close_rig(rig *r) {
    mc_memory_finish(r->driver);
    CHECK(!r->engine->count.bytes_buffered && !r->engine->count.flows_open);
    for (int i = 0; i < 4; i++)
        CHECK(!r->vnfs[i].sessions && !r->vnfs[i].streams);
    mc_memory_free(r->driver);
    mc_engine_free(r->engine);
    mc_patterns_free(r->literals);
}

void harness_frames(const uint8_t *data, size_t len) {
    if (!len)
        return;
    rig r;
    open_rig(&r, (data[0] & 3u) | (data[0] & 4 ? 0xec0c | (data[0] & 0x30u) << 12 : 0));
    if (data[0] & 8)
        add_natives(&r, NATIVES_AT);
    int64_t now = MC_SECOND;
    for (size_t at = 1; at + 2 <= len; at += 2u + data[at + 1]) {
        uint8_t frame[255];
        mc_packet p = {.frame = {.data = frame,
                                 .len = (uint32_t)MC_MIN(data[at + 1], len - at - 2),
                                 .link = MC_LINK_ETHERNET}};
        memcpy(frame, data + at + 2, p.frame.len);
        mc_packet_parse(&p);
        /* No fuzzer would find right checksums by itself. */
        if (data[at] & 2 && mc_is_whole(&p))
            mc_packet_seal(&p, false);
        else if (data[at] & 2 && p.at.parsed == MC_PARSED_FRAGMENT)
            mc_packet_seal_ip(&p);
        now += (data[at] >> 2) * (data[at] >> 2) * 10 * MC_MILLISECOND;
        mc_memory_push(r.driver, frame, p.frame.len, data[at] & 1, now, false);
    }
    close_rig(&r);
}

/* ---- Segments whose numbers are near enough to the truth to get somewhere ---- */

typedef struct {
    uint32_t next[2]; /* what each side has sent */
    uint32_t got[2];  /* and the highest that each has received */
} endpoints;

/* Without `text`, the payload is the alphabet. */
static size_t build(uint8_t *frame, endpoints *ends, const uint8_t d[8], const uint8_t *text) {
    static const uint8_t flags[16] = {MC_SYN,          MC_SYN | MC_ACK, MC_FIN | MC_ACK, MC_RST,
                                      MC_FIN | MC_ACK, MC_ACK | MC_URG, MC_ACK | MC_CWR, MC_ACK,
                                      MC_ACK,          MC_ACK,          MC_ACK,          MC_ACK,
                                      MC_ACK,          MC_ACK,          MC_ACK,          MC_ACK};
    static const uint8_t options[] = {2, 4, 0, 200, 3, 3, 2, 4, 2, 8, 10, 0,
                                      0, 0, 1, 0,   0, 0, 1, 1, 1, 1, 5,  10};
    unsigned side = d[0] & 1, scale = 1u << (d[0] >> 1 & 7);
    uint32_t len = d[1] * (d[7] & 7u), header = d[7] & 8 ? 52 : 20;
    uint8_t *ip = frame + 14, *tcp = ip + 20;
    memset(frame, 0, 54);
    mc_put16(frame + 12, MC_ETHER_IPV4);
    ip[0] = 0x45, ip[9] = MC_TCP, ip[15] = (uint8_t)(1 + side), ip[19] = (uint8_t)(2 - side);
    tcp[1 + 2 * side] = 200, tcp[3 - 2 * side] = 80;
    uint32_t seq = ends->next[side] + (uint32_t)((int8_t)d[2] * (int)scale);
    uint32_t ack = ends->got[side] + (uint32_t)((int8_t)d[3] * (int)scale);
    mc_put32(tcp + 4, seq);
    mc_put32(tcp + 8, ack);
    tcp[12] = (uint8_t)(header << 2), tcp[13] = flags[d[0] >> 4], tcp[14] = d[4], tcp[19] = d[4];
    memcpy(tcp + 20, options, sizeof options);
    mc_put32(tcp + 44, ack + d[5]);
    mc_put32(tcp + 48, ack + d[5] * scale);
    for (uint32_t i = 0; i < len; i++)
        tcp[header + i] = text ? text[i] : (uint8_t)('a' + (seq + i) % 26);
    if (seq == ends->next[side])
        ends->next[side] += len + !!(tcp[13] & (MC_SYN | MC_FIN));
    mc_packet p = {.frame = {.data = frame, .len = 34 + header + len, .link = MC_LINK_ETHERNET}};
    mc_packet_parse(&p);
    mc_packet_seal(&p, false);
    tcp[16] ^= d[7] >= 0xf8;
    return p.frame.len;
}

static void receive(rig *r, endpoints *ends) {
    size_t len;
    int from;
    int64_t time;
    for (const uint8_t *frame; (frame = mc_memory_pull(r->driver, &len, &from, &time));) {
        mc_packet p = {.frame = {.data = (uint8_t *)frame, .len = (uint32_t)len, .link = 1}};
        mc_packet_parse(&p);
        CHECK(p.at.parsed == MC_PARSED_WHOLE && !p.at.overlong);
        unsigned to = mc_source(&p)[3] & 1;
        uint32_t end = mc_get32(mc_transport(&p) + 4) + mc_payload_len(&p) +
                       !!(mc_tcp_flags(&p) & (MC_SYN | MC_FIN));
        if (!r->engine->config.live)
            ends->got[to] = ends->next[!to];
        else if (mc_tcp_flags(&p) & MC_SYN || (int32_t)(end - ends->got[to]) > 0)
            ends->got[to] = end;
    }
}

void harness_segments(const uint8_t *data, size_t len) {
    if (len < 2)
        return;
    rig r;
    open_rig(&r, mc_get16(data) & 0x3ff);
    endpoints ends = {.next = {UINT32_MAX - 999, 5}, .got = {5, UINT32_MAX - 999}};
    uint8_t frame[2000];
    int64_t now = MC_SECOND;
    for (const uint8_t *d = data + 2; d + 8 <= data + len; d += 8) {
        now += d[6] < 0xf0 ? d[6] : (MC_MILLISECOND * 20) << (d[6] & 15);
        mc_memory_push(r.driver, frame, build(frame, &ends, d, NULL), d[0] & 1, now, d[0] % 7 == 0);
        receive(&r, &ends);
        CHECK(r.engine->count.bytes_buffered < (r.engine->config.live ? 1u << 20 : 1u << 26));
    }
    close_rig(&r);
}

/* ---- HTTP, on a connection that is otherwise in order ---- */

#define WORD(text) {(const uint8_t *)text, sizeof text - 1}

/* What the bytes from 0x80 on stand for. The coded bodies are those of "abcdefg". */
static const mc_slice words[32] = {
    WORD("GET / HTTP/1.1\r\n"),
    WORD("POST / HTTP/1.1\r\n"),
    WORD("HEAD / HTTP/1.1\r\n"),
    WORD("PUT / HTTP/1.0\r\n"),
    WORD("CONNECT a:1 HTTP/1.1\r\n"),
    WORD("HTTP/1.1 200 OK\r\n"),
    WORD("HTTP/1.0 206 \r\n"),
    WORD("HTTP/1.1 100 \r\n"),
    WORD("HTTP/1.1 101 \r\n"),
    WORD("\r\n"),
    WORD("Content-Length: 7\r\n"),
    WORD("Content-Length: "),
    WORD("Transfer-Encoding: chunked\r\n"),
    WORD("Content-Encoding: gzip\r\n"),
    WORD("Content-Encoding: deflate\r\n"),
    WORD("Content-Encoding: br\r\n"),
    WORD("Content-Encoding: zstd\r\n"),
    WORD("Accept-Encoding: x, br;q=1, *\r\n"),
    WORD("Connection: close\r\n"),
    WORD("Upgrade: x\r\nConnection: upgrade\r\n"),
    WORD("Expect: 100-continue\r\n"),
    WORD("Content-Type: text/event-stream\r\n"),
    WORD("ETag: !\r\n"),
    WORD("Range: 1\r\n"),
    WORD("7\r\nabcdefg\r\n"),
    WORD("0\r\n"),
    WORD("abcdefg"),
    WORD("\r\n\r\n"),
    WORD("\x1f\x8b\x08\x00\x00\x00\x00\x00\x02\x03\x4b\x4c\x4a\x4e\x49\x4d\x4b\x07\x00\xa6"
         "\x6a\x2a\x31\x07\x00\x00\x00"),
    WORD("\x78\x9c\x4b\x4c\x4a\x4e\x49\x4d\x4b\x07\x00\x0a\xdb\x02\xbd"),
    WORD("\x0b\x03\x80\x61\x62\x63\x64\x65\x66\x67\x03"),
    WORD("\x28\xb5\x2f\xfd\x20\x07\x39\x00\x00\x61\x62\x63\x64\x65\x66\x67"),
};

static void send_text(rig *r, endpoints *ends, uint8_t kind, const mc_bytes *text, int64_t now) {
    uint8_t frame[2000];
    size_t at = 0;
    do {
        uint8_t len = (uint8_t)MC_MIN(text->len - at, 250);
        const uint8_t d[8] = {kind, len, 0, 0, 255, 0, 0, 1};
        size_t size = build(frame, ends, d, len ? text->data + at : NULL);
        if (now >= 0)
            mc_memory_push(r->driver, frame, size, kind & 1, now, false);
        receive(r, ends);
        at += len;
    } while (at < text->len);
}

void harness_http(const uint8_t *data, size_t len) {
    if (len < 2)
        return;
    rig r;
    open_rig(&r, (mc_get16(data) & 0x3fdu) | ON_HTTP);
    endpoints ends = {0};
    mc_bytes text = {0};
    int64_t now = MC_SECOND;
    for (const uint8_t *kind = (const uint8_t[]){0x00, 0x11, 0x80, 1}; *kind != 1; kind++)
        send_text(&r, &ends, *kind, &text, now);
    for (size_t at = 2; at < len; text.len = 0) {
        uint8_t step = data[at++], side = step & 1;
        for (size_t end = MC_MIN(at + (step >> 4), len); at < end; at++) {
            mc_slice word = data[at] >> 5 == 4 ? words[data[at] & 31] : (mc_slice){data + at, 1};
            for (int times = (step & 14) == 8 && at + 1 == end ? 300 : 1; times--;)
                CHECK(mc_bytes_append(&text, word.data, word.len));
        }
        now += (step & 14) == 10 ? 3 * MC_SECOND : 1000;
        bool lost = (step & 14) == 12, last = (step & 14) == 14 && text.len < 250;
        send_text(&r, &ends, (last ? 0x20 : 0x80) | side, &text, lost ? -1 : now);
        send_text(&r, &ends, 0x80 | !side, &(mc_bytes){0}, now);
    }
    mc_bytes_free(&text);
    close_rig(&r);
}

/* ---- Captures ---- */

/* Returns the number of packets. Every other one is written as if the engine had made it. */
static size_t copy_capture(uint8_t *data, size_t len, mc_bytes *out) {
    mc_capture capture = {.widen = true};
    size_t packets = 0;
    for (size_t at = 0, size;; at += size) {
        mc_packet p;
        mc_record record =
            mc_capture_read(&capture, data + at, len - at, &size, &p.frame, &(mc_error){0});
        if (record == MC_RECORD_OTHER) {
            mc_bytes_append(out, data + at, size);
        } else if (record == MC_RECORD_PACKET) {
            CHECK(p.frame.data + p.frame.len <= data + at + size && at + size <= len);
            mc_packet_parse(&p);
            p.frame.record = packets++ % 2 ? p.frame.record : NULL;
            CHECK(mc_capture_write(&capture, &p.frame, out));
        } else {
            break;
        }
    }
    mc_capture_free(&capture);
    return packets;
}

void harness_capture(const uint8_t *data, size_t len) {
    uint8_t *copy = memcpy(malloc(len + !len), data, len);
    mc_bytes once = {0}, twice = {0};
    size_t packets = copy_capture(copy, len, &once);
    CHECK(!once.len || copy_capture(once.data, once.len, &twice) == packets);
    mc_bytes_free(&once);
    mc_bytes_free(&twice);
    free(copy);
}
