#define _GNU_SOURCE
#include "live/wire.h"

#define TAG_LEN 4
#define MACS 12
#define INTERVAL (100 * MC_MILLISECOND)
#define SILENCE (3 * MC_SECOND)

static uint8_t state_of(mc_wire *w) {
    if (!w->tags.heard || !w->tags.box.room || w->config.stands_in)
        return MC_HELLO_ASKING;
    return mc_newest(w)->engine->draining ? MC_HELLO_DRAINING : MC_HELLO_READY;
}

static void say_hello(mc_wire *w) {
    mc_tags *t = &w->tags;
    t->state = state_of(w);
    t->asked = w->time;
    uint8_t data[60] = {[6] = 2, [9] = t->box.room, [10] = t->box.number, [11] = t->state};
    mc_put32(data, MC_HELLO_PREFIX);
    mc_put16(data + 4, w->config.first_tag);
    mc_put16(data + 7, (uint32_t)(w->time / MC_SECOND));
    mc_put16(data + MACS, MC_HELLO_TYPE);
    w->ports->send(w->ports, MC_INSIDE,
                   &(mc_frame){.data = data, .len = sizeof data, .link = MC_LINK_ETHERNET});
    w->ports->flush(w->ports);
}

void mc_tags_tell(mc_wire *w) {
    const mc_tags *t = &w->tags;
    for (size_t i = 0; i < w->generation_count; i++) {
        mc_engine *e = w->generations[i].engine;
        e->trusted = t->heard && t->fingerprint == e->config.fingerprint ? t->epoch | 1 : 0;
        e->box = t->box;
    }
}

void mc_tags_hear(mc_wire *w, const mc_frame *frame) {
    mc_tags *t = &w->tags;
    t->fingerprint = (uint64_t)mc_get16(frame->data + 6) << 32 | mc_get32(frame->data + 8);
    t->epoch = frame->tag & MC_TAG_EPOCH;
    t->box = (mc_box){frame->data[4], frame->data[5]};
    t->heard = w->time;
    mc_tags_tell(w);
    if (!w->config.split.own && state_of(w) != t->state)
        say_hello(w);
}

void mc_tags_tend(mc_wire *w) {
    mc_tags *t = &w->tags;
    if (t->heard && w->time - t->heard > SILENCE) {
        t->heard = 0;
        mc_tags_tell(w);
    }
    /* The first worker speaks for all. */
    if ((!w->config.split.own || !t->heard) &&
        (w->time - t->asked >= INTERVAL || state_of(w) != t->state))
        say_hello(w);
}

bool mc_tags_take(mc_wire *w, mc_frame *frame) {
    const mc_wire_config *c = &w->config;
    bool tagged = frame->len >= MACS + TAG_LEN + 2 && mc_get16(frame->data + MACS) == 0x8100;
    uint16_t tag = tagged ? mc_get16(frame->data + MACS + 2) : 0, id = tag & MC_TAG_KIND;
    if (id < c->first_tag || id > c->last_tag) {
        w->count.tags_foreign++;
        return c->first_tag == 1 && c->last_tag == MC_LAST_TAG;
    }
    frame->data = memmove(frame->data + TAG_LEN, frame->data, MACS);
    frame->len -= TAG_LEN;
    frame->sum_start -= frame->sum == MC_SUM_PARTIAL ? TAG_LEN : 0;
    frame->tag = (uint16_t)(tag - c->first_tag + MC_TAG_UNKNOWN);
    if (mc_tag_kind(frame) == MC_TAG_ANSWER) {
        mc_wire_spread(w, frame, MC_TO_HEAR);
        mc_tags_hear(w, frame);
        return false;
    }
    if (frame->tag & MC_TAG_POOLED && !w->tags.box.room) {
        w->tags.box = (mc_box){.room = 1}; /* in a pool, and without ports until it has a number */
        mc_tags_tell(w);
    }
    /* It would let another box's edited connections through. */
    bool refused = c->stands_in && frame->tag & MC_TAG_POOLED;
    w->count.dropped_on_receive += refused;
    return !refused;
}

mc_news mc_wire_news(const mc_wire *w) {
    return (mc_news){w->tags.heard != 0, w->tags.fingerprint};
}
