#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "tenant/tenancy.h"

mc_tenancy *mc_tenancy_new(const mc_tenancy_config *config) {
    mc_tenancy *t = calloc(1, sizeof *t);
    if (!t || (t->bells = epoll_create1(EPOLL_CLOEXEC)) < 0) {
        free(t);
        return NULL;
    }
    t->config = *config;
    t->config.most_awake = MC_MAX(MC_MIN(config->most_awake, MC_MOST_AWAKE), 1);
    t->ties.size = sizeof(mc_tie);
    mc_list *lists[] = {&t->seats[0], &t->seats[1], &t->seats[2], &t->members,
                        &t->due,      &t->lazy,     &t->loud};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        mc_list_init(lists[i]);
    return t;
}

bool mc_tenancy_take_news(mc_tenancy *t) {
    bool news = t->news;
    t->news = false;
    return news;
}

void mc_tenancy_drain(mc_tenancy *t) { t->draining = true; }

void mc_tenancy_free(mc_tenancy *t) {
    for (int set = 0; set < MC_TILE_SETS; set++)
        mc_classifier_free(t->tiles[set]);
    mc_pool_free(&t->ties);
    close(t->bells);
    free(t);
}

mc_seat *mc_seat_new(mc_tenancy *t, const mc_seat_terms *terms) {
    mc_seat *seat = calloc(1, sizeof *seat);
    if (seat)
        *seat = (mc_seat){.tenancy = t, .terms = *terms, .vacant = true};
    return seat;
}

bool mc_seat_set_tile(mc_seat *seat, mc_tile_set set, const mc_rules *rule) {
    mc_rules named = *rule;
    named.rules = &(mc_rule){rule->rules->node, 0, (uintptr_t)seat};
    mc_union_add(&seat->tile[set], &named);
    return !seat->tile[set].failed;
}

static void note_change(mc_seat *seat) {
    for (int set = 0; set < MC_TILE_SETS; set++)
        seat->tenancy->stale[set] |= seat->tile[set].rules.len > 0;
    seat->tenancy->tiles_version++;
}

void mc_seat_open(mc_seat *seat) {
    mc_tenancy *t = seat->tenancy;
    seat->vacant = false;
    t->editors += seat->terms.access > MC_READ;
    mc_list_append(&t->seats[seat->terms.kind], &seat->among_seats);
    note_change(seat);
    mc_travel_review(t);
}

void mc_seat_vacate(mc_seat *seat) {
    seat->tenancy->editors -= !seat->vacant && seat->terms.access > MC_READ;
    seat->vacant = true;
    mc_travel_review(seat->tenancy);
}

const mc_seat_counts *mc_seat_count(const mc_seat *seat) { return &seat->count; }

void mc_seat_free(mc_seat *seat) {
    mc_seat_vacate(seat);
    if (seat->among_seats.next)
        note_change(seat);
    mc_list_remove(&seat->among_seats);
    for (int set = 0; set < MC_TILE_SETS; set++)
        mc_union_free(&seat->tile[set]);
    free(seat);
}
