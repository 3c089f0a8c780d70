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
    mc_list *lists[] = {&t->own, &t->members, &t->due, &t->lazy, &t->loud};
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

void mc_seat_set_open(mc_seat *seat, bool open) {
    mc_tenancy *t = seat->tenancy;
    if (open != seat->vacant)
        return;
    seat->vacant = !open;
    t->editors += seat->terms.access == MC_READ ? 0 : open ? 1 : (size_t)-1;
    if (open && seat->terms.kind == MC_TILE_DEFAULT)
        t->fallback = seat;
    if (open && seat->terms.kind == MC_TILE_OWN)
        mc_list_append(&t->own, &seat->among_own);
    t->tiles_version++;
    mc_travel_review(t);
}

const mc_seat_counts *mc_seat_count(const mc_seat *seat) { return &seat->count; }

void mc_seat_free(mc_seat *seat) {
    mc_seat_set_open(seat, false);
    mc_list_remove(&seat->among_own);
    if (seat->tenancy->fallback == seat)
        seat->tenancy->fallback = NULL;
    free(seat);
}
