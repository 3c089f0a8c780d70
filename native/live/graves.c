#include "live/graves.h"

bool mc_graves_init(mc_graves *g, size_t limit, const uint64_t *seed, mc_ports *ports) {
    *g = (mc_graves){.seed = seed, .ports = ports};
    return mc_table_init(&g->table, limit, 0);
}

static mc_flow *find(const mc_graves *g, const mc_key *key) {
    return mc_table_find(&g->table, key, mc_key_hash(key, g->seed));
}

static void end(mc_graves *g, mc_flow *grave) {
    mc_timers_cancel(&g->expiry, &grave->timer);
    mc_table_remove(&g->table, grave);
}

static void end_first(mc_graves *g) { end(g, MC_OWNER(mc_timers_pop(&g->expiry), mc_flow, timer)); }

void mc_graves_add(mc_graves *g, const mc_key *key, int64_t until) {
    mc_flow *grave = find(g, key);
    if (grave)
        end(g, grave);
    if (g->table.count == g->table.limit)
        end_first(g);
    if (mc_timers_reserve(&g->expiry, g->table.count + 1) &&
        (grave = mc_table_add(&g->table, key, mc_key_hash(key, g->seed))))
        mc_timers_set(&g->expiry, &grave->timer, until);
}

void mc_graves_expire(mc_graves *g, int64_t now) {
    while (mc_timers_next(&g->expiry) <= now)
        end_first(g);
}

static void send_frame(mc_graves *g, int to, const mc_frame *frame) {
    g->ports->count->frames_out++;
    g->ports->count->bytes_out += frame->len;
    g->ports->send(g->ports, to, frame);
    g->ports->flush(g->ports);
}

static void send_reset(mc_graves *g, const mc_key *key, int to, const mc_witness *side) {
    uint8_t data[MC_RESET_ROOM];
    mc_packet p;
    if (mc_witness_reset(side, key, &p, data))
        send_frame(g, to, &p.frame);
}

void mc_graves_adopt(mc_graves *g, mc_packet *p, int64_t now, bool probe) {
    mc_key key;
    p->end = mc_key_read(&key, p);
    bool fresh = !find(g, &key);
    g->ports->count->flows_lost += fresh;
    mc_graves_add(g, &key, now + MC_GRAVE_SECONDS * MC_SECOND);
    /* Two ends that have both closed answer each probe with a reset. */
    if (!probe || !mc_is_whole(p) || (!fresh && mc_tcp_flags(p) & MC_RST))
        return;
    mc_witness onward = {0};
    uint8_t data[MC_RESET_ROOM];
    mc_packet made;
    mc_witness_note(&onward, p);
    if (mc_witness_probe(&onward, &key, &made, data))
        send_frame(g, !p->frame.from, &made.frame);
}

void mc_graves_announce(mc_graves *g, const mc_journal_entry *entry) {
    for (int side = 0; side < 2; side++)
        send_reset(g, &entry->key, side, &entry->sides[side]);
}

bool mc_graves_take(mc_graves *g, const mc_packet *p, int64_t now) {
    if (!p->at.version || p->at.protocol != MC_TCP)
        return false;
    mc_key key;
    uint8_t sender = mc_key_read(&key, p);
    mc_flow *grave = find(g, &key);
    uint8_t flags = mc_tcp_flags(p);
    if (!grave)
        return false;
    if ((flags & (MC_SYN | MC_ACK | MC_RST)) == MC_SYN) {
        end(g, grave);
        return false;
    }
    mc_counters *count = g->ports->count;
    count->frames_in++;
    count->bytes_in += p->frame.len;
    count->dropped_closed++;
    mc_graves_add(g, &key, now + MC_GRAVE_SECONDS * MC_SECOND);
    mc_witness back = mc_witness_of_sender(p, sender);
    send_reset(g, &key, p->frame.from, &back);
    return true;
}

void mc_graves_free(mc_graves *g) {
    mc_table_free(&g->table);
    mc_timers_free(&g->expiry);
}
