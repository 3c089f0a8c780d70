#include "live/graves.h"

#include "wire/checksum.h"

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

static void send_reset(mc_graves *g, const mc_key *key, int to, const mc_journal_side *side) {
    uint8_t data[MC_JOURNAL_LINK + 60] = {0}, *ip = data + side->link_len;
    if (side->link_len < 14 || side->link_len > MC_JOURNAL_LINK)
        return;
    bool ipv4 = key->version == 4, from = side->end;
    size_t len = ipv4 ? 4 : 16;
    uint8_t *addresses = ip + (ipv4 ? 12 : 8), *tcp = addresses + 2 * len;
    memcpy(data, side->link, side->link_len);
    ip[0] = ipv4 ? 0x45 : 0x60;
    ip[ipv4 ? 9 : 6] = MC_TCP;
    ip[ipv4 ? 8 : 7] = 64;
    memcpy(addresses, key->address[from], len);
    memcpy(addresses + len, key->address[!from], len);
    mc_put16(tcp, key->port[from]);
    mc_put16(tcp + 2, key->port[!from]);
    mc_put32(tcp + 4, side->seq);
    tcp[12] = 5 << 4;
    tcp[13] = MC_RST;
    mc_packet p = {
        .frame = {.data = data, .len = (uint32_t)(tcp + 20 - data), .link = MC_LINK_ETHERNET}};
    mc_packet_parse(&p);
    if (!mc_is_whole(&p))
        return;
    mc_packet_seal(&p, false);
    g->ports->count->frames_out++;
    g->ports->count->bytes_out += p.frame.len;
    g->ports->send(g->ports, to, &p.frame);
    g->ports->flush(g->ports);
}

void mc_graves_announce(mc_graves *g, const mc_journal_entry *entry) {
    for (int side = 0; side < 2; side++)
        send_reset(g, &entry->key, side, &entry->sides[side]);
}

bool mc_graves_take(mc_graves *g, const mc_packet *p, int64_t now) {
    if (!p->at.version || p->at.protocol != MC_TCP)
        return false;
    mc_key key;
    mc_journal_side back = {.end = !mc_key_read(&key, p),
                            .link_len = (uint8_t)MC_MIN(p->at.network, 255)};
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
    if ((flags & (MC_ACK | MC_RST)) == MC_ACK && back.link_len <= MC_JOURNAL_LINK) {
        memcpy(back.link, p->frame.data, back.link_len);
        memcpy(back.link, p->frame.data + 6, 6);
        memcpy(back.link + 6, p->frame.data, 6);
        back.seq = mc_get32(mc_transport(p) + 8);
        send_reset(g, &key, p->frame.from, &back);
    }
    return true;
}

void mc_graves_free(mc_graves *g) {
    mc_table_free(&g->table);
    mc_timers_free(&g->expiry);
}
