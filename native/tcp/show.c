/* Writes a recorded connection as it would have looked with the edited bytes: every number is in
 * the output's space, and nothing is acknowledged before it is shown. */
#include <string.h>

#include "tcp/tcp.h"

/* The sequence number that stands for `seq` in the half's output, up to offset `most`. */
static uint32_t translate(const mc_half *h, uint32_t seq, int64_t most) {
    if (!h->synced)
        return seq;
    int64_t in = mc_unwrap(seq, h->isn, h->next);
    int64_t out = in >= h->next ? h->sent : in <= 1 ? in : mc_editmap_output(&h->map, in);
    return h->isn + (uint32_t)MC_MIN(out, most);
}

static uint32_t translate_ack(const mc_half *h, uint32_t ack) {
    return translate(h, ack, MC_MAX(h->follow.shown, 1));
}

/* Blocks for data that still waits behind a hole are left out, as that data is. */
static void translate_sack(const mc_half *acked, const mc_segment *s, mc_fields *f) {
    uint8_t *option = f->options + (s->sack_at - 20), len = 2;
    for (unsigned i = 0; i < s->sack_count; i++) {
        uint32_t left = translate_ack(acked, mc_segment_sack(s, i, 0));
        uint32_t right = translate_ack(acked, mc_segment_sack(s, i, 1));
        if (left == right)
            continue;
        mc_put32(option + len, left);
        mc_put32(option + len + 4, right);
        len += 8;
    }
    size_t old_len = option[1];
    option[1] = len;
    len = len == 2 ? 0 : len;
    memset(option + len, MC_OPTION_NOP, old_len - len);
}

/* Shows the output in `range`, which may include the FIN, in segments that begin as `f`. */
static void show(mc_half *h, mc_fields *f, mc_range range, uint32_t missing) {
    uint8_t last_flags = f->flags & MC_PSH;
    if (mc_half_last(h) > h->out.end && range.end > h->out.end)
        last_flags |= MC_FIN;
    f->flags &= (uint8_t)~(MC_PSH | MC_FIN);
    h->sent = MC_MAX(h->sent, range.end);
    h->follow.shown = MC_MAX(h->follow.shown, range.end + missing);
    /* A capture taken before segmentation keeps its large segments. */
    int64_t most =
        MC_MIN(MC_MAX(mc_half_mss(h, f->options_len), h->largest), mc_half_room(h, f->options_len));
    int64_t at = range.start, end = MC_MIN(range.end, h->out.end);
    do {
        f->offset = at - !!(f->flags & MC_SYN);
        f->len = (uint32_t)MC_MIN(end - at, most);
        at += f->len;
        if (at == end) {
            f->flags |= last_flags;
            f->missing = missing;
        }
        mc_half_emit(h, f);
        if (f->flags & MC_SYN)
            mc_fields_stamp(f, h);
        f->flags &= (uint8_t)~(MC_SYN | MC_CWR);
    } while (at < end);
}

static mc_fields made_up(const mc_half *h, uint8_t flags) {
    mc_fields f = {.flags = (uint8_t)(flags | (h->follow.acks ? MC_ACK : 0)),
                   .ack = h->follow.ack,
                   .window = h->follow.window};
    mc_fields_stamp(&f, h);
    return f;
}

void mc_show_rest(mc_half *h, uint32_t missing) {
    if (h->sent == mc_half_last(h) && !missing)
        return;
    mc_fields f = made_up(h, MC_PSH);
    show(h, &f, (mc_range){h->sent, mc_half_last(h)}, missing);
}

void mc_show_reset(mc_half *h) {
    mc_fields f = made_up(h, MC_RST);
    f.offset = h->sent;
    mc_half_emit(h, &f);
}

static mc_fields recorded(mc_half *h, const mc_segment *s) {
    const mc_packet *p = s->packet;
    mc_fields f = {.flags = s->flags,
                   .ack = s->flags & MC_ACK ? translate_ack(h->peer, s->ack) : s->ack,
                   .window = s->window,
                   .options_len = (uint8_t)(p->at.payload - p->at.transport - 20)};
    memcpy(f.options, mc_transport(p) + 20, f.options_len);
    if (s->sack_at)
        translate_sack(h->peer, s, &f);
    return f;
}

/* The kept output that a segment stands for, whether it is new or a retransmission. */
static mc_range output_of(const mc_half *h, const mc_segment *s, int64_t start) {
    int64_t end = start + s->len + !!(s->flags & MC_FIN);
    if (start > h->next || end == start)
        return (mc_range){h->sent, h->sent};
    mc_range range = {MC_MIN(mc_editmap_output(&h->map, start), h->sent),
                      end >= h->next ? mc_half_last(h) : mc_editmap_output(&h->map, end)};
    if (h->sent < mc_half_last(h))
        range.end = mc_half_last(h);
    if (start + !!(s->flags & MC_FIN) > h->next || (start == h->next && h->sent == h->out.end))
        range.start = h->sent;
    range.start = MC_MAX(range.start, h->out.start);
    return range;
}

void mc_show_segment(mc_half *h, const mc_segment *s, int64_t start, uint32_t missing) {
    if (s->flags & MC_RST)
        mc_show_rest(h, 0);
    mc_fields f = recorded(h, s);
    bool news = f.ack != h->follow.ack || f.window != h->follow.window || s->sack_at;
    h->follow.acks |= !!(s->flags & MC_ACK);
    h->follow.ack = s->flags & MC_ACK ? f.ack : h->follow.ack;
    h->follow.window = f.window;
    h->conn->spare = s->packet;

    mc_range range = output_of(h, s, start);
    if (!(s->flags & MC_RST) && (range.start < range.end || missing)) {
        show(h, &f, range, missing);
        return;
    }
    bool carried = s->len || (s->flags & MC_FIN && start > 0);
    if (carried && !(s->flags & (MC_SYN | MC_RST))) {
        mc_tcp_count(h->conn)->dropped_stale += start + s->len <= h->follow.heard;
        if (!news)
            return;
        f.flags &= (uint8_t)~(MC_PSH | MC_FIN);
        f.offset = h->sent;
    } else if (start == h->next - 1 && !(s->flags & MC_SYN)) {
        f.offset = h->sent - 1; /* a keep-alive */
    } else {
        f.offset = (int32_t)(translate(h, s->seq, h->sent) - h->isn - (uint32_t)h->sent) + h->sent;
    }
    mc_half_emit(h, &f);
}
