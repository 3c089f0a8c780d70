/* What a live half's sender is told: the receiver's ACK, window and SACK blocks in the sender's own
 * numbers, together with what the box has taken over or queued. */
#include <string.h>

#include "tcp/tcp.h"

/* The most that an ACK is put off for: Linux delays its own as long. */
#define PUT_OFF_TIME (40 * MC_MILLISECOND)
#define PUT_OFF_BYTES (256 << 10)

/* Edits and holds leave small tails after full segments. The sender did not send those packets, so
 * the loss of one is the box's to repair, and no reason for the sender to slow down. */
static int64_t as_good_as_acked(const mc_half *h) {
    const mc_sender *s = &h->sender;
    if (!mc_ranges_count(&s->sacked))
        return s->acked;
    mc_range next = mc_ranges_at(&s->sacked, 0);
    int64_t mss = mc_half_mss(h, h->timestamps ? 12 : 0);
    bool tail = next.start - s->acked <= mss / 16 && next.end - next.start >= mss / 2;
    return tail ? MC_MIN(next.end, h->out.end) : s->acked;
}

int64_t mc_acker_due(const mc_half *h) {
    int64_t delivered = h->sender.acked ? mc_editmap_input(&h->map, as_good_as_acked(h)) : 0;
    return MC_MAX(MC_MAX(delivered, h->acker.taken), h->acker.told);
}

void mc_acker_take_over(mc_half *h) {
    /* A FIN is never taken over: its ACK tells the sender that the receiver has everything. */
    if (h->sender.acked)
        h->acker.taken = MC_MIN(h->acker.received, h->fin);
    h->acker.owed = true;
}

/* The sender may fill what the receiver's window and the box's buffer have left after the backlog.
 * A window once offered is not taken back (RFC 9293, 3.8.6): what no longer fits is queued. */
static int64_t edge(const mc_half *h) {
    int64_t room =
        MC_MIN(h->sender.edge, h->sender.acked + (int64_t)mc_half_limit(h)) - mc_half_last(h);
    return MC_MAX(h->acker.edge, h->next + MC_MAX(room, 0));
}

static uint16_t window(const mc_half *h) {
    int64_t open = MC_MAX(edge(h) - mc_acker_due(h), 0) >> h->peer->scale;
    return (uint16_t)MC_MIN(open, h->conn->midway ? h->peer->widest_window : 0xffff);
}

bool mc_acker_has_news(const mc_half *h) {
    return mc_acker_due(h) != h->acker.told || window(h) != h->acker.window;
}

/* A sender whose data is queueing for the box gains nothing from being asked for more. One ACK for
 * all of it costs less, and is answered with larger segments. */
bool mc_acker_puts_off(mc_half *h, bool soon) {
    mc_acker *a = &h->acker;
    if (!(a->expects_more || (soon && a->put_off)) || h->queue.count || h->fin != MC_NEVER ||
        mc_ranges_count(&h->sender.sacked) || mc_acker_due(h) - a->told >= PUT_OFF_BYTES)
        return false;
    if (!a->put_off)
        a->put_off = mc_tcp_now(h->conn) + PUT_OFF_TIME;
    return true;
}

typedef struct {
    mc_range blocks[MC_SACK_BLOCKS];
    size_t count, room;
} sack;

static void add(sack *s, mc_range block) {
    for (size_t i = 0; i < s->count; i++)
        if (s->blocks[i].start == block.start && s->blocks[i].end == block.end)
            return;
    if (block.start < block.end && s->count < s->room)
        s->blocks[s->count++] = block;
}

/* A block covers the input bytes whose output has all arrived. It never touches the ACK, which a
 * sender would take for a receiver that has dropped data. */
static void add_translated(sack *s, const mc_half *h, mc_range output) {
    int64_t lacking = mc_editmap_input(&h->map, output.start - 1);
    int64_t start = mc_editmap_input(&h->map, mc_editmap_output(&h->map, lacking + 1));
    add(s, (mc_range){MC_MAX(start, h->acker.told + 1),
                      MC_MIN(mc_editmap_input(&h->map, output.end), h->fin)});
}

static void add_sack(mc_half *h, mc_fields *f) {
    mc_acker *a = &h->acker;
    sack s = {.room = (sizeof f->options - f->options_len - 4) / 8};
    add(&s, a->duplicate); /* first, as D-SACK (RFC 2883) */
    if (a->latest.start > a->told)
        add(&s, a->latest);
    for (size_t i = 0; i < h->sender.report_count; i++)
        add_translated(&s, h, h->sender.report[i]);
    for (size_t i = mc_ranges_count(&a->queued); i-- > 0;)
        add(&s, mc_ranges_at(&a->queued, i));
    a->duplicate = a->latest = (mc_range){0};
    if (!s.count || !h->sack_permitted || !(h->peer->sack_permitted || h->conn->midway))
        return;
    uint8_t *option = f->options + f->options_len, len = (uint8_t)(2 + 8 * s.count);
    memcpy(option, (uint8_t[]){MC_OPTION_NOP, MC_OPTION_NOP, MC_OPTION_SACK, len}, 4);
    for (size_t i = 0; i < s.count; i++) {
        mc_put32(option + 4 + 8 * i, h->isn + (uint32_t)s.blocks[i].start);
        mc_put32(option + 8 + 8 * i, h->isn + (uint32_t)s.blocks[i].end);
    }
    f->options_len += 2 + len;
}

void mc_acker_fill(mc_half *h, mc_fields *f, bool with_sack) {
    mc_acker *a = &h->acker;
    int64_t due = mc_acker_due(h);
    if (due > a->told || !a->window)
        h->quiet_since = mc_tcp_now(h->conn); /* only now can the sender be expected to go on */
    /* The box's own ACK echoes the segment that it answers, not one that the receiver saw. */
    if (h->peer->timestamps && due > a->told && due == a->taken)
        mc_put32(f->options + 8, h->tsval);
    a->put_off = 0;
    f->window = a->window = window(h);
    f->ack = h->isn + (uint32_t)(a->told = due);
    a->edge = MC_MAX(a->edge, due + ((int64_t)a->window << h->peer->scale));
    if (with_sack) {
        add_sack(h, f);
        a->owed = false;
    }
}
