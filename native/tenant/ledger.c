#include "tenant/ledger.h"

/* A new frame can stand for one whose slot, later in the same batch, has yet to be answered. */
#define AHEAD 64

static uint64_t *prints(const mc_ledger *l) { return (uint64_t *)l->prints.data; }

static bool is_tcp(const mc_packet *p) {
    return p->related && p->flow ? p->flow->key.protocol == MC_TCP
                                 : p->at.protocol == MC_TCP && mc_is_whole(p);
}

/* The member never sees one, so it has nothing to learn the secret from. */
static uint64_t fingerprint(mc_ledger_terms terms, const mc_packet *p) {
    const uint64_t *secret = terms.secret;
    const mc_frame *f = &p->frame;
    uint64_t sum = mc_mix(secret[0] ^ f->len, secret[1] ^ (terms.access == MC_FILTER && f->from));
    for (size_t at = 0; terms.access == MC_FILTER && at < f->len; at += 16) {
        uint64_t words[2] = {0};
        memcpy(words, f->data + at, at + 16 <= f->len ? 16 : f->len - at);
        sum = mc_mix(words[0] ^ secret[2] ^ sum, words[1] ^ secret[3]);
    }
    /* The kernel writes where these say. */
    uint64_t offload = f->sum == MC_SUM_PARTIAL ? (uint64_t)f->sum_start << 16 | f->sum_offset : 0;
    return mc_mix(sum ^ secret[4], secret[5] ^ (terms.access == MC_FILTER ? offload : 0)) | 1;
}

bool mc_ledger_reserve(mc_ledger *l) {
    return mc_bytes_reserve(&l->prints, l->prints.len + sizeof(uint64_t));
}

void mc_ledger_give(mc_ledger *l, mc_ledger_terms terms, const mc_packet *p) {
    mc_bytes_append(&l->prints, &(uint64_t){is_tcp(p) ? 0 : fingerprint(terms, p)},
                    sizeof(uint64_t));
}

static bool use(uint64_t *entry, uint64_t print) {
    if (*entry != print)
        return false;
    *entry = 0;
    return true;
}

bool mc_ledger_redeem(mc_ledger *l, mc_ledger_terms terms, const mc_packet *p) {
    if (is_tcp(p))
        return true;
    uint64_t print = fingerprint(terms, p);
    size_t count = l->prints.len / sizeof print;
    if (l->answered < count && use(&prints(l)[l->answered], print))
        return true;
    for (size_t i = 0; i < MC_MIN(count, l->answered + AHEAD); i++)
        if (use(&prints(l)[i], print))
            return true;
    return false;
}

void mc_ledger_answer(mc_ledger *l) {
    if (++l->answered < 2 * MC_LEDGER_MEMORY)
        return;
    mc_bytes_remove(&l->prints, 0, MC_LEDGER_MEMORY * sizeof(uint64_t));
    l->answered -= MC_LEDGER_MEMORY;
}
