/* Tiles are tested on every packet and never remembered for a flow. A flow's key has no Ethernet
 * addresses, so one tenant could otherwise claim a connection that another is about to open. */
#include "tenant/tenancy.h"

/* A position is one of these in its top byte, and the seat's rank below. */
enum { INSIDE_OWN = 1, SHARED, OUTSIDE_OWN };
#define RANKS (((uint64_t)1 << 56) - 1)

static void rebuild(mc_tenancy *t, mc_tile_set set) {
    mc_list *seats = &t->seats[set == MC_TILES_SHARED ? MC_TILE_SHARED : MC_TILE_OWN];
    mc_union all = {0};
    for (mc_list *node = seats->next; node != seats; node = node->next) {
        mc_rules own = mc_union_rules(&MC_OWNER(node, mc_seat, among_seats)->tile[set]);
        mc_union_add(&all, &own);
    }
    mc_classifier_free(t->tiles[set]);
    t->tiles[set] = mc_list_first(seats) ? mc_union_classifier(&all) : NULL;
    t->stale[set] = mc_list_first(seats) && !t->tiles[set];
    mc_union_free(&all);
}

const mc_stop *mc_route_stop(const mc_route *route, const mc_seat *seat) {
    for (size_t i = 0; i < route->count; i++)
        if (route->stops[i].seat == seat)
            return &route->stops[i];
    return NULL;
}

static void add(mc_route *route, mc_seat *seat, uint64_t place) {
    uint64_t rank = seat->terms.rank & RANKS;
    uint64_t position = place << 56 | (place == OUTSIDE_OWN ? RANKS - rank : rank);
    if (mc_route_stop(route, seat) || (route->crowded |= route->count == MC_MOST_STOPS))
        return;
    size_t at = route->count++;
    for (; at && route->stops[at - 1].position > position; at--)
        route->stops[at] = route->stops[at - 1];
    route->stops[at] = (mc_stop){seat, position};
}

static void add_matching(mc_route *route, mc_classifier *tiles, const mc_packet *p,
                         uint64_t place) {
    uint64_t seats[MC_MOST_STOPS + 1];
    size_t count = tiles ? mc_classify_all(tiles, p, seats, MC_MOST_STOPS + 1) : 0;
    for (size_t i = 0; i < count; i++)
        add(route, (mc_seat *)(uintptr_t)seats[i], place);
}

bool mc_is_broadcast(const mc_packet *p) {
    if (p->frame.link == MC_LINK_ETHERNET)
        return p->frame.len && p->frame.data[0] & 1;
    return p->at.version && mc_destination(p)[0] >= (p->at.version == 4 ? 224 : 255);
}

/* A shared tile is written for what the client sends. */
static void add_shared(mc_stage *stage, mc_route *route, mc_packet *p) {
    bool from_client = p->flow ? p->end == p->flow->client : p->from_client;
    bool mirrored = !from_client && mc_is_whole(p) && !p->related;
    if (mirrored)
        mc_packet_mirror(p);
    add_matching(route, mc_tenancy_of(stage)->tiles[MC_TILES_SHARED], p, SHARED);
    if (mirrored)
        mc_packet_mirror(p);
    if (p->related && p->flow && mc_stage_is_open(stage, p->flow))
        for (const mc_tie *tie = mc_ties_of(stage, p->flow)->ties; tie; tie = tie->next)
            if (tie->member->seat->terms.kind == MC_TILE_SHARED)
                add(route, tie->member->seat, SHARED);
}

void mc_route_find(mc_stage *stage, mc_packet *p, mc_route *route) {
    mc_tenancy *t = mc_tenancy_of(stage);
    bool outbound = p->frame.from == MC_INSIDE;
    route->count = 0;
    route->crowded = false;
    for (int set = 0; set < MC_TILE_SETS; set++)
        if (t->stale[set])
            route->crowded |= (rebuild(t, set), t->stale[set]);
    add_matching(route, t->tiles[outbound ? MC_TILES_SENDER : MC_TILES_RECEIVER], p, INSIDE_OWN);
    mc_list *defaults = &t->seats[MC_TILE_DEFAULT]; /* two while one replaces another */
    if (!route->count && (outbound || !mc_is_broadcast(p)))
        for (mc_list *node = defaults->next; node != defaults; node = node->next)
            add(route, MC_OWNER(node, mc_seat, among_seats), INSIDE_OWN);
    add_matching(route, t->tiles[outbound ? MC_TILES_RECEIVER : MC_TILES_SENDER], p, OUTSIDE_OWN);
    if (t->tiles[MC_TILES_SHARED])
        add_shared(stage, route, p);
}
