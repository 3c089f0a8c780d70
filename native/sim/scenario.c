/* Draws the endpoints' habits and the links' faults from the seed. */
#include "sim/sim.h"

#define ONE_OF(w, ...)                                                                             \
    ((const int64_t[]){                                                                            \
        __VA_ARGS__}[mc_sim_pick(w, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t))])

int64_t mc_sim_pick(mc_world *w, int64_t bound) {
    uint64_t x = w->random += UINT64_C(0x9e3779b97f4a7c15);
    x = (x ^ x >> 32) * UINT64_C(0xd6e8feb86659fd93);
    x = (x ^ x >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return (int64_t)((x ^ x >> 32) % (uint64_t)MC_MAX(bound, 1));
}

bool mc_sim_chance(mc_world *w, double probability) {
    return probability > 0 && (double)mc_sim_pick(w, 1000000) < probability * 1e6;
}

static double rate(mc_world *w, double most) {
    return most * (double)ONE_OF(w, 0, 0, 1, 3, 10) / 10;
}

static void draw_link(mc_world *w, mc_link_model *link, bool odd) {
    const mc_sim_faults *most = &w->given->faults;
    link->loss = rate(w, most->loss);
    link->duplication = rate(w, most->duplication);
    link->reordering = rate(w, most->reordering);
    link->corruption = rate(w, most->corruption);
    link->delay = 1000 + (int64_t)(rate(w, most->delay) * MC_SECOND);
    if (odd) {
        link->marking = rate(w, 0.1);
        link->mtu = (uint16_t)(mc_sim_pick(w, 8) ? 0 : ONE_OF(w, 1280, 1400));
    }
}

static void draw_plain_host(mc_world *w, mc_host_model *h) {
    h->isn =
        (uint32_t)(mc_sim_pick(w, 2) ? mc_sim_pick(w, INT64_C(1) << 32) : -mc_sim_pick(w, 3000));
    h->clock =
        (uint32_t)(mc_sim_pick(w, 2) ? mc_sim_pick(w, INT64_C(1) << 32) : -mc_sim_pick(w, 300));
    h->total = (int64_t)(h->given->sends.len * w->given->repeat);
    h->mss = 8960;
    h->scale = 7;
    h->scales = h->sacks = h->stamps = h->delays_acks = true;
    h->buffer = 2 << 20;
    h->write_size = h->read_size = MC_NEVER / 2;
    h->stall_at = h->abort_at = MC_NEVER;
}

/* Sizes have a floor that grows with the streams, so that a run stays within its steps. */
static void draw_odd_host(mc_world *w, mc_host_model *h) {
    int64_t incoming = (int64_t)(h->given->expects.len * w->given->repeat);
    int64_t floor = 1 + MC_MAX(h->total, incoming) / 200;
    int64_t mss = ONE_OF(w, 100, 536, 1220, 1460, 1460, 8960);
    int64_t buffer = ONE_OF(w, 1, 300, 3000, 20000, 65535, 1 << 20, 8 << 20);
    h->mss = (uint16_t)MC_MAX(mss, MC_MIN(floor, 1460));
    h->buffer = MC_MAX(buffer, floor);
    h->scale = (uint8_t)mc_sim_pick(w, 15);
    while (h->buffer >> h->scale < 4 && h->scale)
        h->scale--;
    h->scales = mc_sim_pick(w, 4);
    h->sacks = mc_sim_pick(w, 4);
    h->stamps = mc_sim_pick(w, 4);
    h->ecn = mc_sim_pick(w, 2);
    h->delays_acks = mc_sim_pick(w, 2);
    h->probes_with_data = mc_sim_pick(w, 2);
    h->reneges = !mc_sim_pick(w, 10);
    h->syn_data = !mc_sim_pick(w, 10);
    h->waits_for_fin = h->side == MC_OUTSIDE && !mc_sim_pick(w, 3);
    if (mc_sim_pick(w, 2))
        h->cuts = (uint32_t)(2 * floor + ONE_OF(w, 1, 20, 2000));
    if (!mc_sim_pick(w, 3)) {
        h->write_size = 4 * floor + mc_sim_pick(w, 2000);
        h->write_pause = ONE_OF(w, 1, 50, 1000) * MC_MILLISECOND;
    }
    if (!mc_sim_pick(w, 3)) {
        h->read_size = 4 * floor + mc_sim_pick(w, 2000);
        h->read_pause = ONE_OF(w, 1, 50, 1000) * MC_MILLISECOND;
    }
    if (!mc_sim_pick(w, 5)) {
        h->stall_at = mc_sim_pick(w, incoming + 1);
        h->stall_for = ONE_OF(w, 1, 20, 900) * MC_SECOND;
    }
    if (!mc_sim_pick(w, 40))
        h->abort_at = w->start + mc_sim_pick(w, ONE_OF(w, 1, 100, 5000) * MC_MILLISECOND);
}

void mc_sim_draw(mc_world *w) {
    bool odd = w->given->faults.oddities;
    for (uint8_t side = 0; side < 2; side++) {
        mc_host_model *h = &w->hosts[side];
        h->world = w;
        h->side = side;
        h->given = &w->given->ends[side];
        draw_link(w, &w->links[side], odd);
        draw_plain_host(w, h);
        if (odd)
            draw_odd_host(w, h);
    }
    w->vlan = (uint16_t)(odd && !mc_sim_pick(w, 8) ? 1 + mc_sim_pick(w, 4000) : 0);
    w->box_absent = w->joins_midway = odd && w->given->edits && !mc_sim_pick(w, 20);
    w->hints_more = odd && w->given->seed % 4 == 3;
    if (w->box_absent) {
        /* A box that has not seen the SYNs goes by the default MSS, and by what the sender uses. */
        for (mc_host_model *h = w->hosts; h < w->hosts + 2; h++) {
            h->mss = MC_MAX(h->mss, 1220);
            h->syn_data = false;
        }
    }
}
