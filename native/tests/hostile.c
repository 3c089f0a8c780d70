/* A master with two tenants whose tile is port 53. The second passes all that it gets. The first
 * does what the input says, to its frames, its labels and its ring. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <unistd.h>

#include "tenant/tenancy.h"
#include "tests/check.h"
#include "tests/harness.h"
#include "wire/checksum.h"

#define TILE_PORT 53
#define OTHER_PORT 80

typedef struct {
    mc_seat *seat;
    mc_member *member;
    mc_worker end;
    int bell[2];
    bool wild; /* it has written over its ring, which its own end would not survive */
} tenant;

typedef struct {
    mc_sink sink;
    const uint8_t *input, *end;
    mc_engine *engine;
    mc_tenancy *tenancy;
    tenant tenants[2];
    const mc_packet *entering; /* the frame that must pass untouched, or NULL */
    uint8_t last[100];
    size_t passed;
    int64_t now;
} world;

static uint8_t next(world *w) { return w->input < w->end ? *w->input++ : 0; }

static bool has_tile_port(const mc_packet *p) {
    return p->at.version && p->at.transport + 4 <= p->frame.len &&
           (mc_get16(mc_transport(p) + 2) == TILE_PORT ||
            (mc_is_whole(p) && mc_get16(mc_transport(p)) == TILE_PORT));
}

static void check_output(mc_sink *sink, const mc_packet *sent) {
    world *w = (world *)sink;
    mc_packet p = {.frame = sent->frame}, quoted;
    mc_packet_parse(&p);
    if (sent == w->entering) {
        CHECK(!memcmp(p.frame.data, w->last, p.frame.len));
        w->passed++;
        return;
    }
    CHECK(w->tenants[0].seat->terms.access > MC_READ);
    CHECK(has_tile_port(&p) || p.at.parsed == MC_PARSED_FRAGMENT ||
          (mc_packet_quoted(&p, &quoted) && sent->related));
    CHECK(p.frame.from <= MC_OUTSIDE && p.frame.link == MC_LINK_ETHERNET && !p.frame.missing);
    CHECK(p.frame.sum != MC_SUM_PARTIAL ||
          (uint32_t)p.frame.sum_start + p.frame.sum_offset >= p.at.transport + 4);
}

static void ignore_flush(mc_sink *sink) { (void)sink; }

static void ignore_message(uint64_t name, const uint8_t *text, size_t len) {
    (void)name;
    mc_sum(text, len);
}

static void turn(world *w) { mc_tenancy_turn(w->tenancy, w->now, true, &(int64_t){MC_NEVER}); }

static void pass_all(tenant *t) {
    while (mc_worker_next(&t->end))
        t->end.settled = t->end.primary.start;
    mc_worker_publish(&t->end);
}

static void start(world *w, tenant *t) {
    int memory = memfd_create("ring", 0);
    CHECK(!ftruncate(memory, MC_TENANT_MEMORY) && !pipe2(t->bell, O_NONBLOCK));
    CHECK((t->member = mc_member_new(t->seat, 0, memory, t->bell[0], NULL, 0)));
    close(memory);
    mc_worker_init(&t->end, t->member->ring.head, MC_TENANT_BUFFER, t->bell[1]);
    t->wild = false;
    pass_all(t);
    turn(w);
    CHECK(t->member->state == MC_MEMBER_SERVING);
    mc_member_take_seat(t->member);
}

static void stop(tenant *t) {
    mc_member_free(t->member);
    close(t->bell[0]);
    close(t->bell[1]);
}

static mc_packet make_frame(world *w, uint8_t *data, uint16_t port) {
    uint8_t choice = next(w), from = choice & 1, *ip = data + 14;
    memset(data, 0, sizeof w->last);
    data[0] = choice & 2 && choice & 4;
    mc_put32(data + 12, MC_ETHER_IPV4 << 16 | 0x4500);
    ip[9] = choice & 2 ? MC_UDP : MC_TCP;
    ip[15 + 4 * from] = 1;
    mc_put16(ip + 20 + 2 * from, 40000 + (choice >> 6));
    mc_put16(ip + 22 - 2 * from, port);
    ip[32] = 5 << 4;
    ip[33] = (uint8_t[]){MC_ACK, MC_SYN, MC_ACK | MC_FIN, MC_RST}[choice >> 3 & 3];
    mc_packet p = {.frame = {.data = data,
                             .len = sizeof w->last,
                             .time = w->now,
                             .link = MC_LINK_ETHERNET,
                             .from = from}};
    mc_packet_parse(&p);
    mc_packet_seal(&p, false);
    return p;
}

static void send_frame(world *w, uint16_t port) {
    uint8_t data[sizeof w->last];
    mc_packet p = make_frame(w, data, port);
    bool must_pass = port == OTHER_PORT || w->tenants[0].seat->terms.access == MC_READ;
    size_t passed = w->passed;
    memcpy(w->last, data, sizeof data);
    w->entering = &p;
    mc_engine_process(w->engine, &p, 1);
    w->entering = NULL;
    CHECK(!must_pass || w->passed == passed + 1);
}

static void spoil(world *w, mc_slot *slot) {
    for (uint8_t count = next(w) % 4; count--;) {
        uint8_t at = next(w) % (sizeof(mc_label) + 60), value = next(w);
        if (at < sizeof(mc_label))
            slot->label[at] = value & 128 ? value : value % 3;
        else if (at - sizeof(mc_label) < slot->len)
            mc_slot_bytes(slot)[at - sizeof(mc_label)] = value;
    }
}

static void answer(world *w, tenant *t) {
    mc_slot *slot = mc_worker_next(&t->end);
    if (slot) {
        spoil(w, slot);
        slot->dropped = next(w) % 8 == 0;
        t->end.settled = t->end.primary.start;
    }
    mc_worker_publish(&t->end);
}

static void invent(world *w, tenant *t) {
    uint8_t data[sizeof w->last];
    mc_packet p = make_frame(w, data, next(w) % 4 ? TILE_PORT : OTHER_PORT);
    p.mark = next(w) % 3;
    mc_label label = mc_label_of(&p, MC_SLOT_FRAME, 0);
    mc_slot *slot = mc_worker_add(&t->end, next(w) % 4 ? p.frame.len : next(w) % p.frame.len);
    mc_slot_fill(slot, &label, data, slot->len);
    spoil(w, slot);
    mc_worker_publish(&t->end);
}

static void scribble(world *w, tenant *t) {
    mc_ring_head *head = t->end.head;
    void *places[] = {&head->given, &head->done,  &head->made,         &head->made.origin,
                      &head->taken, &head->sleep, t->end.primary.data, t->end.auxiliary.data};
    uint8_t *place = places[next(w) % 8];
    bool in_buffer = place >= t->end.primary.data;
    place += in_buffer * (next(w) % 8) * MC_CACHE_LINE;
    place[next(w) % (in_buffer ? 16 : 4)] += (uint8_t)(next(w) & 1 ? MC_CACHE_LINE : next(w));
    t->wild = true;
    CHECK(write(t->bell[1], "", 1) == 1);
}

static void act(world *w) {
    tenant *t = &w->tenants[0];
    uint8_t deed = next(w) % 16;
    if (deed < 6)
        send_frame(w, deed < 4 ? TILE_PORT : OTHER_PORT);
    else if (deed < 13 && !t->wild)
        (deed < 10 ? answer : invent)(w, t);
    else if (deed == 13 || (t->wild && deed < 13))
        scribble(w, t);
    else
        w->now += deed == 14 ? MC_MILLISECOND : next(w) * MC_SECOND;
    turn(w);
    pass_all(&w->tenants[1]);
    turn(w);
    CHECK(w->tenants[1].member->state == MC_MEMBER_SERVING);
    if (t->member->state == MC_MEMBER_ENDED) {
        stop(t);
        start(w, t);
    }
}

static void set_tile(mc_seat *seat) {
    mc_field port = {MC_FIELD_TRANSPORT, 2, 2, 0xffff};
    mc_node nodes[] = {{0}, {0}, {0, 0, 3}};
    mc_edge edges[] = {{TILE_PORT - 1, 0}, {TILE_PORT, 1}, {MC_FIELD_ABSENT, 0}};
    CHECK(mc_seat_set_tile(seat, MC_TILES_SHARED,
                           &(mc_rules){&port, nodes, edges, &(mc_rule){.node = 2}, 1, 3, 3, 1}));
}

void harness_tenant(const uint8_t *data, size_t len) {
    static mc_board board;
    world w = {.sink = {.send = check_output, .flush = ignore_flush},
               .input = data,
               .end = data + len,
               .now = MC_SECOND};
    uint8_t choice = next(&w);
    mc_config config = {.board = &board,
                        .rules = {.nodes = (mc_node[2]){{0}},
                                  .rules = &(mc_rule){1, 0, 3},
                                  .node_count = 2,
                                  .rule_count = 1},
                        .packet_tests = 1,
                        .connection_test = 2,
                        .levels = {{.scratchpad_size = MC_TENANT_SLOT}},
                        .level_count = 1,
                        .mtu = 1500,
                        .max_flows = 1000,
                        .total_buffer = 1 << 20,
                        .live = true,
                        .offload = choice & 1};
    w.engine = mc_engine_new(&config);
    w.tenancy = mc_tenancy_new(&(mc_tenancy_config){
        .most_awake = 2, .hear = ignore_message, .secret = {3, 1u << 30, 5, 7u << 20, 11, 13}});
    CHECK(w.engine && w.tenancy &&
          mc_engine_add_tenants(w.engine, &(mc_place){.any = 1, .whole = true}));
    w.engine->sink = &w.sink;
    mc_tenancy_serve(w.tenancy, w.engine);
    for (uint64_t i = 0; i < 2; i++) {
        bool reads = choice % 8 >= 6;
        mc_seat_terms terms = {MC_TILE_SHARED,
                               i ^ (choice >> 3 & 1),
                               reads ? MC_READ : (mc_access)(MC_RESIZE - (choice >> 5) % 3),
                               reads || choice & 16,
                               MC_SECOND,
                               12};
        CHECK((w.tenants[i].seat = mc_seat_new(w.tenancy, &terms)));
        set_tile(w.tenants[i].seat);
        mc_seat_open(w.tenants[i].seat);
    }
    start(&w, &w.tenants[0]);
    start(&w, &w.tenants[1]);
    while (w.input < w.end)
        act(&w);
    mc_engine_finish(w.engine);
    CHECK(!w.engine->count.flows_dependent);
    mc_engine_free(w.engine);
    for (tenant *t = w.tenants; t < w.tenants + 2; t++) {
        CHECK(!t->member->tie_count);
        stop(t);
        mc_seat_free(t->seat);
    }
    CHECK(!w.tenancy->backlog);
    mc_tenancy_free(w.tenancy);
}

void master_survives_any_tenant(rng *r) {
    uint8_t data[4000];
    for (size_t i = 0; i < sizeof data; i++)
        data[i] = (uint8_t)pick(r, 256);
    harness_tenant(data, sizeof data);
}
