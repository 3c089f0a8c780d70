#include "engine/fragments.h"

#include "store/ranges.h"
#include "wire/checksum.h"

enum { MORE_FRAGMENTS = 0x2000, DONT_FRAGMENT = 0x4000 };

/* A stored fragment; its frame follows, padded to 8 bytes. */
typedef struct {
    mc_frame frame;
    mc_layout at;
    uint32_t data; /* where its part of the datagram starts in the frame */
    uint32_t start, end;
} piece;

typedef struct {
    mc_bytes pieces;
    uint32_t count, received, highest;
    uint32_t total; /* 0 until the last fragment is there */
    bool held;      /* the fragments have not gone on */
    bool spoilt;    /* kept only to swallow the rest of its fragments */
} datagram;

static datagram *datagram_of(mc_flow *flow) { return (datagram *)flow->scratchpad; }
static size_t stride(const piece *f) { return sizeof *f + ((f->frame.len + 7) & ~7u); }
static const uint8_t *frame_of(const piece *f) { return (const uint8_t *)(f + 1); }

static const piece *next_piece(const datagram *d, const piece *f) {
    size_t at = f ? (size_t)((const uint8_t *)f - d->pieces.data) + stride(f) : 0;
    return at < d->pieces.len ? (const piece *)(d->pieces.data + at) : NULL;
}

bool mc_fragments_init(mc_engine *e) {
    return mc_table_init(&e->datagrams, MC_FRAGMENT_DATAGRAMS, sizeof(datagram)) &&
           mc_timers_reserve(&e->datagram_expiry, MC_FRAGMENT_DATAGRAMS);
}

mc_reassembly mc_fragments_wanted(const mc_engine *e, const mc_packet *p) {
    bool ipv6 = p->at.version == 6;
    return e->config.reassembly[ipv6][ipv6 ? p->frame.data[p->at.fragment] : p->at.protocol];
}

static void empty(mc_engine *e, datagram *d, bool lost) {
    e->count.dropped_fragments += lost && d->held ? d->count : 0;
    e->datagram_memory -= d->pieces.len;
    d->count = 0;
    mc_bytes_free(&d->pieces);
}

static void discard(mc_engine *e, mc_flow *flow, bool lost) {
    empty(e, datagram_of(flow), lost);
    mc_timers_cancel(&e->datagram_expiry, &flow->timer);
    mc_table_remove(&e->datagrams, flow);
}

bool mc_fragments_drop_oldest(mc_engine *e) {
    mc_timer *timer = mc_timers_pop(&e->datagram_expiry);
    if (timer)
        discard(e, MC_OWNER(timer, mc_flow, timer), true);
    return timer;
}

static mc_flow *find(mc_engine *e, const mc_packet *p) {
    while (e->datagram_memory > MC_FRAGMENT_MEMORY && mc_fragments_drop_oldest(e))
        continue;
    mc_key key;
    mc_key_of_datagram(&key, p, e->config.live);
    uint32_t hash = mc_key_hash(&key, e->config.seed);
    mc_flow *flow = mc_table_find(&e->datagrams, &key, hash);
    if (flow)
        return flow;
    if (e->datagrams.count == MC_FRAGMENT_DATAGRAMS)
        mc_fragments_drop_oldest(e);
    if ((flow = mc_table_add(&e->datagrams, &key, hash)))
        mc_timers_set(&e->datagram_expiry, &flow->timer, e->now + MC_FRAGMENT_TIMEOUT);
    return flow;
}

typedef enum { FITS, COPY, CLASHES } fitting;

static fitting check(const datagram *d, const piece *new, const uint8_t *bytes, bool last) {
    if (d->spoilt || d->count == MC_FRAGMENT_PIECES || new->at.cut || new->start == new->end ||
        (!last && new->end % 8) || (d->total && new->end > d->total) ||
        (last && (new->end < d->highest || (d->total && new->end != d->total))))
        return CLASHES;
    for (const piece *f = NULL; (f = next_piece(d, f));) {
        if (f->start == new->start && f->end == new->end &&
            !memcmp(frame_of(f) + f->data, bytes, new->end - new->start))
            return COPY;
        if (f->start < new->end && new->start < f->end)
            return CLASHES;
    }
    return FITS;
}

/* In an IPv6 packet, the field that names the header at offset `header`. */
static uint8_t *naming(const mc_packet *p, uint32_t header) {
    uint8_t *name = mc_network(p) + 6;
    for (uint32_t at = p->at.network + 40; at < header;) {
        uint32_t len = *name == MC_FRAGMENT ? 8 : 8 + 8u * p->frame.data[at + 1];
        name = p->frame.data + at;
        at += len;
    }
    return name;
}

static void set_length(mc_packet *p) {
    bool ipv4 = p->at.version == 4;
    mc_put16(mc_network(p) + (ipv4 ? 2 : 4), p->frame.len - p->at.network - (ipv4 ? 0 : 40));
    p->at.end = p->frame.len;
    mc_packet_seal_ip(p);
}

static mc_packet *copy_of(mc_engine *e, const piece *f, const mc_packet *now, size_t len) {
    mc_packet *p = mc_engine_make(e, &(mc_packet){.frame = f->frame, .at = f->at}, len);
    if (p) {
        memcpy(p->frame.data, frame_of(f), MC_MIN(len, f->frame.len));
        p->frame.time = now->frame.time;
    }
    return p;
}

static mc_packet *assemble(mc_engine *e, const datagram *d, const mc_packet *now) {
    const piece *first = NULL;
    while ((first = next_piece(d, first))->start)
        continue;
    uint32_t headers = first->at.version == 4 ? first->data : first->at.fragment;
    uint32_t len = headers + d->total;
    struct mc_origin *origin = mc_arena_take(&e->frames, sizeof *origin + len);
    mc_packet *p = origin && len - first->at.network <= MC_LONGEST_DATAGRAM
                       ? copy_of(e, first, now, len)
                       : NULL;
    if (!p)
        return NULL;
    mc_packet **link = &origin->pieces;
    p->wire_frames = p->wire_bytes = 0;
    for (const piece *f = NULL; (f = next_piece(d, f)); link = &(*link)->next) {
        memcpy(p->frame.data + headers + f->start, frame_of(f) + f->data, f->end - f->start);
        p->mtu = (uint16_t)MC_MAX(p->mtu, f->at.end - f->at.network);
        p->wire_frames++;
        p->wire_bytes += f->frame.len;
        if (!(*link = copy_of(e, f, now, f->frame.len)))
            return NULL;
    }
    if (p->at.version == 4)
        mc_put16(mc_network(p) + 6, 0);
    else
        *naming(p, headers) = frame_of(first)[headers];
    set_length(p);
    mc_packet_parse(p);
    origin->whole = memcpy(origin + 1, p->frame.data, origin->len = len);
    p->origin = origin;
    p->ghost = !d->held;
    return p->at.parsed == MC_PARSED_FRAGMENT ? NULL : p;
}

mc_fragment mc_fragment_read(const mc_packet *p) {
    bool ipv4 = p->at.version == 4;
    uint16_t bits = mc_get16(ipv4 ? mc_network(p) + 6 : p->frame.data + p->at.fragment + 2);
    uint32_t data = ipv4 ? p->at.transport : p->at.fragment + 8;
    uint32_t start = ipv4 ? (bits & 0x1fffu) * 8 : bits & 0xfff8u;
    return (mc_fragment){data, start, start + p->at.end - data,
                         !(bits & (ipv4 ? MORE_FRAGMENTS : 1))};
}

mc_packet *mc_fragments_add(mc_engine *e, const mc_packet *p, bool held) {
    mc_fragment part = mc_fragment_read(p);
    bool ipv4 = p->at.version == 4, last = part.last;
    piece new = {p->frame, p->at, part.data, part.start, part.end};
    bool damaged =
        ipv4 && e->config.live && mc_sum(mc_network(p), new.data - p->at.network) != 0xffff;

    mc_flow *flow = damaged ? NULL : find(e, p);
    datagram *d = flow ? datagram_of(flow) : NULL;
    fitting fit = d ? check(d, &new, p->frame.data + new.data, last) : COPY;
    if (fit == FITS && !mc_bytes_reserve(&d->pieces, d->pieces.len + stride(&new)))
        fit = CLASHES;
    if (fit != FITS) {
        e->count.dropped_fragments += held;
        if (fit == CLASHES && (d->spoilt = true))
            empty(e, d, true);
        return NULL;
    }
    memcpy(d->pieces.data + d->pieces.len, &new, sizeof new);
    memcpy(d->pieces.data + d->pieces.len + sizeof new, p->frame.data, p->frame.len);
    d->pieces.len += stride(&new);
    e->datagram_memory += stride(&new);
    d->held |= held;
    d->count++;
    d->received += new.end - new.start;
    d->highest = MC_MAX(d->highest, new.end);
    d->total = last ? new.end : d->total;
    if (d->received != d->total)
        return NULL;
    mc_packet *whole = assemble(e, d, p);
    discard(e, flow, !whole);
    return whole;
}

/* The headers that every fragment repeats (RFC 8200, 4.5). */
static uint32_t repeated_headers(const mc_packet *p) {
    if (p->at.version == 4)
        return p->at.transport;
    uint32_t repeated = p->at.network + 40;
    uint8_t kind = mc_network(p)[6];
    for (uint32_t at = repeated; at < p->at.transport && kind != MC_FRAGMENT;) {
        const uint8_t *header = p->frame.data + at;
        at += 8 + 8u * header[1];
        repeated = kind == MC_DESTINATION_OPTIONS ? repeated : at;
        kind = header[0];
    }
    return repeated;
}

static void cut_up(mc_engine *e, mc_packet *p) {
    bool ipv4 = p->at.version == 4;
    if (p->frame.sum == MC_SUM_PARTIAL)
        mc_packet_seal(p, false);
    uint32_t repeated = repeated_headers(p), headers = repeated + (ipv4 ? 0 : 8);
    uint32_t most = (uint32_t)MC_MAX((int64_t)p->mtu - (headers - p->at.network), 8) & ~7u;
    uint32_t total = p->at.end - repeated;
    uint32_t id = mc_key_hash(&(mc_key){.words = {e->count.frames_out}}, e->config.seed);
    for (uint32_t start = 0, len; start < total; start += len) {
        len = MC_MIN(most, total - start);
        mc_packet *f = mc_engine_make(e, p, headers + len);
        if (!f)
            return;
        memcpy(f->frame.data, p->frame.data, repeated);
        memcpy(f->frame.data + headers, p->frame.data + repeated + start, len);
        bool more = start + len < total;
        if (ipv4) {
            /* A datagram that was not meant to be cut up need not have an id of its own. */
            if (mc_get16(mc_network(f) + 6) & DONT_FRAGMENT)
                mc_put16(mc_network(f) + 4, id);
            mc_put16(mc_network(f) + 6, start / 8 | (more ? MORE_FRAGMENTS : 0));
        } else {
            uint8_t *name = naming(f, repeated), *header = f->frame.data + repeated;
            mc_put32(header, (uint32_t)*name << 24 | start | more);
            mc_put32(header + 4, id);
            *name = MC_FRAGMENT;
        }
        set_length(f);
        mc_engine_output(e, f);
    }
}

void mc_fragments_send(mc_engine *e, mc_packet *p) {
    const struct mc_origin *origin = p->origin;
    if (origin && origin->len == p->frame.len &&
        !memcmp(origin->whole, p->frame.data, origin->len)) {
        for (mc_packet *f = origin->pieces; f; f = f->next) {
            f->frame.from = p->frame.from;
            mc_engine_output(e, f);
        }
    } else if (mc_is_whole(p) && !p->frame.segment_size && !p->at.cut &&
               p->at.end - p->at.network > p->mtu) {
        cut_up(e, p);
    } else {
        mc_engine_output(e, p);
    }
}
