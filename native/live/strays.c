#define _GNU_SOURCE
#include "live/wire.h"

#define NEIGHBOUR_ADVERTISEMENT 136

static bool is_neighbourly(const mc_packet *p) {
    return !p->at.version || (p->at.version == 6 && mc_is_whole(p) && mc_is_icmp(p) &&
                              mc_transport(p)[0] == NEIGHBOUR_ADVERTISEMENT);
}

bool mc_strays_take(mc_wire *w, mc_packet *p) {
    mc_engine *e = mc_newest(w)->engine;
    mc_packet_parse(p);
    if (mc_tag_kind(&p->frame) == MC_TAG_COPY) {
        w->count.pool_copies++;
        if (is_neighbourly(p) && e->config.neighbour_kind)
            mc_wire_share(w, &p->frame, e->config.neighbour_kind, NULL);
        return is_neighbourly(p);
    }
    if (mc_tag_kind(&p->frame) != MC_TAG_ORPHAN || !p->at.version || p->at.protocol != MC_TCP)
        return false;
    mc_key key;
    mc_key_read(&key, p);
    /* Behind a translation the other end has other addresses, which only the dead box knew. */
    if (!mc_generations_have(&w->sink, NULL, &key))
        mc_graves_adopt(&w->graves, p, w->time, !e->translators);
    return false;
}
