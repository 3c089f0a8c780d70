/* The two links, the box between them, and the clock. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "sim/sim.h"

#define LONGEST_STALL (4 * 3600 * MC_SECOND)

typedef struct {
    mc_timer timer;
    uint8_t link;
    bool to_box;
    uint32_t len;
    uint8_t data[];
} flight;

void mc_sim_fail(const mc_host_model *h, const char *format, ...) {
    mc_world *w = h->world;
    char *text = w->result->failure;
    if (*text)
        return;
    va_list arguments;
    va_start(arguments, format);
    size_t room = sizeof w->result->failure;
    size_t used =
        (size_t)snprintf(text, room, "at %.3f s the %s ", (double)(w->now - w->start) / 1e9,
                         h->side == MC_INSIDE ? "client" : "server");
    vsnprintf(text + used, room - used, format, arguments);
    va_end(arguments);
}

mc_packet mc_sim_frame(const mc_world *w, uint8_t from, uint8_t protocol, uint8_t *data) {
    bool ipv4 = w->given->version == 4;
    uint32_t network = w->vlan ? 18 : 14;
    memset(data, 0, network + 40);
    data[0] = data[6] = 2, data[5] = (uint8_t)(2 - from), data[11] = (uint8_t)(1 + from);
    mc_put32(data + 12, 0x8100u << 16 | w->vlan);
    mc_put32(data + network - 2,
             ipv4 ? MC_ETHER_IPV4 << 16 | 0x4500 : (uint32_t)MC_ETHER_IPV6 << 16 | 0x6000);
    mc_packet p = {.frame = {.data = data, .link = MC_LINK_ETHERNET, .from = from},
                   .at = {.network = network,
                          .transport = network + (ipv4 ? 20 : 40),
                          .destination = network + (ipv4 ? 16 : 24),
                          .version = w->given->version,
                          .protocol = protocol}};
    mc_put16(mc_network(&p) + (ipv4 ? 8 : 6),
             ipv4 ? 64u << 8 | protocol : (uint32_t)protocol << 8 | 64);
    memcpy(mc_source(&p), w->given->ends[from].address, mc_address_len(&p));
    memcpy(mc_destination(&p), w->given->ends[!from].address, mc_address_len(&p));
    return p;
}

static void record(const mc_world *w, uint8_t link, const uint8_t *data, size_t len) {
    if (w->given->record)
        w->given->record(link, w->now - w->start, data, len);
}

static void launch(mc_world *w, uint8_t link, bool to_box, const mc_packet *p) {
    const mc_link_model *model = &w->links[link];
    flight *f =
        mc_timers_reserve(&w->in_flight, w->flying + 1) ? malloc(sizeof *f + p->frame.len) : NULL;
    if (!f)
        return;
    *f = (flight){.link = link, .to_box = to_box, .len = p->frame.len};
    mc_packet copy = *p;
    copy.frame.data = memcpy(f->data, p->frame.data, f->len);
    uint8_t *ecn = mc_network(&copy) + 1, bits = p->at.version == 4 ? 3 : 0x30;
    if (*ecn & bits && mc_sim_chance(w, model->marking)) {
        *ecn |= bits;
        mc_packet_seal_ip(&copy);
    }
    /* Only what the checksum covers, and only once, so that it is sure to be noticed. */
    if (p->frame.sum == MC_SUM_VERIFIED && mc_sim_chance(w, model->corruption)) {
        int64_t at = p->at.transport + 4 + mc_sim_pick(w, f->len - p->at.transport - 4);
        f->data[at] ^= (uint8_t)(1 << mc_sim_pick(w, 8));
    }
    int64_t landing = w->now + model->delay, *latest = &w->latest[link][to_box];
    if (mc_sim_chance(w, model->reordering))
        landing +=
            mc_sim_pick(w, mc_sim_pick(w, 20) ? 3 * model->delay + MC_MILLISECOND : MC_SECOND);
    else
        landing = *latest = MC_MAX(landing, *latest + 1);
    w->result->frames++;
    w->flying++;
    mc_timers_set(&w->in_flight, &f->timer, landing);
}

static void put_on_link(mc_world *w, uint8_t link, bool to_box, const mc_packet *p) {
    if (mc_sim_chance(w, w->links[link].loss))
        return;
    launch(w, link, to_box, p);
    if (mc_sim_chance(w, w->links[link].duplication))
        launch(w, link, to_box, p);
}

void mc_sim_send(mc_world *w, mc_packet *p, size_t len) {
    p->frame.len = p->at.end = (uint32_t)len;
    mc_packet_seal(p, false);
    put_on_link(w, p->frame.from, true, p);
}

/* A router on the link says that the frame is too big for what lies beyond. */
static void refuse(mc_world *w, uint8_t link, const mc_packet *big) {
    uint8_t data[200];
    bool ipv4 = w->given->version == 4;
    mc_packet p = mc_sim_frame(w, link, ipv4 ? MC_ICMP : MC_ICMP6, data);
    mc_put32(mc_transport(&p), ipv4 ? 0x03040000 : 0x02000000);
    mc_put32(mc_transport(&p) + 4, w->links[link].mtu);
    memcpy(mc_transport(&p) + 8, mc_network(big), 80);
    mc_sim_send(w, &p, p.at.transport + 88);
}

static void leave_box(mc_sink *sink, const mc_packet *sent) {
    mc_world *w = (mc_world *)sink;
    uint8_t link = !sent->frame.from;
    const mc_host_model *to = &w->hosts[link];
    mc_packet p = {.frame = sent->frame};
    p.frame.sum = MC_SUM_UNCHECKED;
    mc_packet_parse(&p);
    record(w, link, p.frame.data, p.frame.len);
    const mc_frame *in = w->entering ? &w->entering->frame : NULL;
    bool same =
        in && in->len == p.frame.len && !memcmp(in->data, p.frame.data, in->len) && !w->left++;
    if (!w->given->edits && !same)
        mc_sim_fail(to,
                    "was sent a frame that the other end did not send, by a chain that only reads");
    if ((!mc_is_whole(&p) || mc_packet_check(&p) != MC_CHECK_GOOD) && !same)
        mc_sim_fail(to, "was sent a malformed frame, or a wrong checksum");
    if (w->links[link].mtu && p.frame.len - p.at.network > w->links[link].mtu)
        refuse(w, link, &p);
    else
        put_on_link(w, link, false, &p);
}

static void flush_nothing(mc_sink *sink) { (void)sink; }

static void enter_box(mc_world *w, mc_packet *p) {
    uint8_t copy[10000];
    record(w, p->frame.from, p->frame.data, p->frame.len);
    mc_engine_advance(w->engine, w->now);
    w->entering = p;
    w->left = 0;
    mc_packet changeable = {.frame = p->frame};
    changeable.frame.data = memcpy(copy, p->frame.data, p->frame.len);
    changeable.frame.more = w->hints_more && !mc_sim_pick(w, 2);
    if (w->box_absent)
        leave_box(&w->sink, p);
    else
        mc_engine_process(w->engine, &changeable, 1);
    if (!w->given->edits && !w->left)
        mc_sim_fail(&w->hosts[p->frame.from],
                    "sent a frame that a chain which only reads held back");
    w->entering = NULL;
    w->result->most_buffered = MC_MAX(w->result->most_buffered, w->engine->count.bytes_buffered);
}

static void land(mc_world *w) {
    flight *f = MC_OWNER(mc_timers_pop(&w->in_flight), flight, timer);
    mc_packet p = {.frame = {.data = f->data,
                             .len = f->len,
                             .time = w->now,
                             .link = MC_LINK_ETHERNET,
                             .from = f->link}};
    w->flying--;
    mc_packet_parse(&p);
    if (f->to_box)
        enter_box(w, &p);
    else
        mc_model_receive(&w->hosts[f->link], &p);
    free(f);
}

static void join_box(mc_world *w) {
    if (!w->box_absent || w->flying || w->hosts[0].state != MC_OPEN || w->hosts[1].state != MC_OPEN)
        return;
    w->box_absent = false;
    mc_model_transmit(&w->hosts[0]);
    mc_model_transmit(&w->hosts[1]);
}

static bool step(mc_world *w) {
    mc_host_model *hosts = w->hosts;
    int64_t landing = mc_timers_next(&w->in_flight), box = mc_engine_deadline(w->engine);
    int64_t wakes[2] = {mc_model_deadline(&hosts[0]), mc_model_deadline(&hosts[1])};
    int64_t next = MC_MIN(MC_MIN(landing, box), MC_MIN(wakes[0], wakes[1]));
    bool done = mc_model_is_done(&hosts[0]) && mc_model_is_done(&hosts[1]);
    if (done && !w->flying)
        return false;
    uint64_t bytes = (hosts[0].given->sends.len + hosts[0].given->expects.len +
                      hosts[1].given->sends.len + hosts[1].given->expects.len) *
                     w->given->repeat;
    int64_t progress = hosts[0].una + hosts[1].una + hosts[0].received + hosts[1].received;
    if (progress > w->progress || !w->progress_at)
        w->progress = progress, w->progress_at = w->now;
    if (next - w->progress_at > LONGEST_STALL || w->result->frames > 500000 + bytes / 4) {
        const mc_host_model *h = &hosts[mc_model_is_done(&hosts[0])];
        mc_sim_fail(h, "hangs, having received %lld bytes, and with %lld of its own acknowledged",
                    (long long)h->received - 1, (long long)h->una - 1);
        return false;
    }
    w->now = MC_MAX(w->now, next);
    if (box == next)
        mc_engine_advance(w->engine, w->now);
    else if (landing == next)
        land(w);
    else
        mc_model_wake(&hosts[wakes[1] == next]);
    join_box(w);
    return !*w->result->failure && !atomic_load(&w->engine->stopping);
}

void mc_simulate(mc_engine *e, const mc_sim_case *given, mc_sim_result *result) {
    int64_t start = e->now + MC_SECOND;
    mc_world w = {.sink = {.send = leave_box, .flush = flush_nothing},
                  .engine = e,
                  .given = given,
                  .result = result,
                  .random = given->seed * UINT64_C(0xd1342543de82ef95),
                  .start = start,
                  .now = start};
    *result = (mc_sim_result){0};
    e->sink = &w.sink;
    mc_sim_draw(&w);
    mc_model_start(&w.hosts[0]);
    mc_model_start(&w.hosts[1]);
    while (step(&w))
        continue;
    result->duration = w.now - start;
    result->reset = w.hosts[0].state == MC_RESET || w.hosts[1].state == MC_RESET;
    if (*result->failure)
        mc_engine_finish(e);
    while (mc_engine_deadline(e) != MC_NEVER)
        mc_engine_advance(e, w.now = mc_engine_deadline(e));
    if (e->count.flows_open || e->count.bytes_buffered || e->alarm_count)
        mc_sim_fail(&w.hosts[0], "is gone, but the box still keeps memory for it");
    e->sink = NULL;
    e->now = 0; /* nothing is left that could notice, and runs without end would overflow it */
    for (mc_timer *timer; (timer = mc_timers_pop(&w.in_flight));)
        free(MC_OWNER(timer, flight, timer));
    mc_timers_free(&w.in_flight);
    for (mc_host_model *h = w.hosts; h < w.hosts + 2; h++) {
        mc_ranges_free(&h->sacked);
        mc_ranges_free(&h->queued);
    }
}
