#include "io/sorter.h"

#include <stdlib.h>

#include "engine/fragments.h"
#include "flow/split.h"

typedef struct {
    uint32_t worker;
    uint32_t received, total; /* of its bytes; `total` is 0 until the last fragment */
} datagram;

typedef struct kept {
    struct kept *next;
    mc_key key;
    mc_frame frame;
    int64_t since;
    uint32_t worker, len, total;
    bool placed; /* the first fragment has come */
    uint8_t data[];
} kept;

struct mc_sorter {
    mc_sorter_rule rule;
    const uint64_t *seed;
    mc_table datagrams;
    mc_flow *by_age[MC_FRAGMENT_DATAGRAMS]; /* a ring */
    size_t added;
    kept *first, *given;
    size_t count, bytes, placed;
};

static uint32_t choose_worker(void *split, const mc_packet *p, bool ports) {
    return mc_split_owner(split, p, ports);
}

mc_sorter_rule mc_sorter_by_worker(const mc_split *split, bool sided) {
    return (mc_sorter_rule){choose_worker, (void *)split, split->ports[0] || split->ports[1], sided,
                            .own = split->own};
}

mc_sorter *mc_sorter_new(const mc_sorter_rule *rule, const uint64_t *seed) {
    mc_sorter *s = calloc(1, sizeof *s);
    if (s && mc_table_init(&s->datagrams, MC_FRAGMENT_DATAGRAMS, sizeof(datagram))) {
        s->rule = *rule;
        s->seed = seed;
        return s;
    }
    free(s);
    return NULL;
}

static void count_in(datagram *d, uint32_t len, uint32_t total) {
    d->received += len;
    d->total = total ? total : d->total;
}

static mc_flow *add(mc_sorter *s, const mc_key *key, uint32_t hash) {
    mc_flow **oldest = &s->by_age[s->added++ % MC_FRAGMENT_DATAGRAMS];
    if (*oldest)
        mc_table_remove(&s->datagrams, *oldest);
    return *oldest = mc_table_add(&s->datagrams, key, hash);
}

static void place_kept(mc_sorter *s, const mc_key *key, datagram *d) {
    for (kept *k = s->first; k; k = k->next)
        if (!k->placed && mc_key_equal(&k->key, key)) {
            k->placed = true;
            k->worker = d->worker;
            count_in(d, k->len, k->total);
            s->placed++;
        }
}

static bool keep(mc_sorter *s, const kept *model) {
    kept *k = malloc(sizeof *k + model->frame.len), **last = &s->first;
    if (!k)
        return false;
    *k = *model;
    k->frame.data = memcpy(k->data, model->frame.data, model->frame.len);
    k->frame.record = NULL;
    while (*last)
        last = &(*last)->next;
    *last = k;
    s->count++;
    s->bytes += k->frame.len;
    return true;
}

static mc_sorting sort_fragment(mc_sorter *s, const mc_packet *p, int64_t now, uint32_t *worker) {
    mc_fragment part = mc_fragment_read(p);
    kept k = {.frame = p->frame,
              .since = now,
              .worker = *worker,
              .len = part.end - part.start,
              .total = part.last ? part.end : 0};
    mc_key_of_datagram(&k.key, p, s->rule.sided);
    uint32_t hash = mc_key_hash(&k.key, s->seed);
    mc_flow *known = mc_table_find(&s->datagrams, &k.key, hash);
    if (!p->at.later_fragment) {
        *worker = s->rule.choose(s->rule.context, p, true);
        if (known || (known = add(s, &k.key, hash))) {
            known->seen = now;
            *(datagram *)known->scratchpad = (datagram){*worker, k.len, 0};
            place_kept(s, &k.key, (datagram *)known->scratchpad);
        }
        return MC_SORTED;
    }
    if (known) {
        datagram *d = (datagram *)known->scratchpad;
        k.worker = *worker = d->worker;
        /* Once a datagram is over, its number can come again, for other ports. */
        if (d->received != d->total && now - known->seen <= MC_FRAGMENT_TIMEOUT) {
            count_in(d, k.len, k.total);
            return MC_SORTED;
        }
    }
    return keep(s, &k) ? MC_KEPT : MC_SORTED;
}

mc_sorting mc_sorter_sort(mc_sorter *s, const mc_frame *frame, int64_t now, uint32_t *worker) {
    mc_packet p;
    p.frame = *frame;
    mc_packet_parse(&p);
    bool fragment = p.at.parsed == MC_PARSED_FRAGMENT;
    *worker = s->rule.choose(s->rule.context, &p, !fragment);
    if (!fragment || !s->rule.by_ports)
        return MC_SORTED;
    return s->rule.divided && *worker != s->rule.own ? MC_UNSORTED
                                                     : sort_fragment(s, &p, now, worker);
}

const mc_frame *mc_sorter_next(mc_sorter *s, int64_t now, uint32_t *worker) {
    if (s->given) {
        free(s->given);
        s->given = NULL;
    }
    kept **link = &s->first;
    while (s->placed && !(*link)->placed)
        link = &(*link)->next;
    kept *k = *link;
    if (!k || (!k->placed && s->count <= MC_SORTER_FRAMES && s->bytes <= MC_SORTER_BYTES &&
               now - k->since < MC_SORTER_TIME))
        return NULL;
    *link = k->next;
    s->count--;
    s->bytes -= k->frame.len;
    s->placed -= k->placed;
    *worker = k->worker;
    return &(s->given = k)->frame;
}

void mc_sorter_free(mc_sorter *s) {
    if (!s)
        return;
    while (mc_sorter_next(s, MC_NEVER, &(uint32_t){0}))
        continue;
    mc_table_free(&s->datagrams);
    free(s);
}
