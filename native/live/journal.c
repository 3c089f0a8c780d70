#define _GNU_SOURCE
#include "live/journal.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>

/* Space is claimed ahead, or a full file system would show as a SIGBUS. */
#define GROWTH 512

struct mc_journal {
    int fd;
    const uint64_t *seed;
    mc_table index; /* each holds the number of an entry, from 1 */
    mc_journal_entry *entries;
    uint32_t used, claimed, first_free;
};

static size_t mapped_size(const mc_journal *j) {
    return (j->index.limit + GROWTH) * sizeof *j->entries;
}

mc_journal *mc_journal_new(int fd, size_t limit, const uint64_t *seed) {
    mc_journal *j = calloc(1, sizeof *j);
    if (j && mc_table_init(&j->index, limit, sizeof(uint32_t))) {
        j->fd = fd;
        j->seed = seed;
        j->entries =
            mmap(NULL, mapped_size(j), PROT_READ | PROT_WRITE,
                 MAP_NORESERVE | (fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED), fd, 0);
        if (j->entries != MAP_FAILED)
            return j;
        mc_table_free(&j->index);
    }
    free(j);
    return NULL;
}

static uint32_t *number_of(mc_flow *known) { return (uint32_t *)known->scratchpad; }

static mc_flow *find(const mc_journal *j, const mc_key *key) {
    return mc_table_find(&j->index, key, mc_key_hash(key, j->seed));
}

static mc_flow *add(mc_journal *j, const mc_key *key) {
    if (!j->first_free && j->used == j->claimed) {
        off_t size = sizeof *j->entries;
        if (j->fd >= 0 && posix_fallocate(j->fd, j->claimed * size, GROWTH * size))
            return NULL;
        j->claimed += GROWTH;
    }
    mc_flow *known = mc_table_add(&j->index, key, mc_key_hash(key, j->seed));
    if (!known)
        return NULL;
    mc_journal_entry *entry =
        &j->entries[(*number_of(known) = j->first_free ? j->first_free : ++j->used) - 1];
    j->first_free = entry->next_free;
    *entry = (mc_journal_entry){.key = *key};
    return known;
}

bool mc_journal_note(mc_journal *j, const mc_packet *p) {
    mc_flow *known = find(j, &p->flow->key);
    if (!known && !(known = add(j, &p->flow->key)))
        return false;
    p->flow->journaled = true;
    mc_journal_entry *entry = &j->entries[*number_of(known) - 1];
    mc_witness_note(&entry->sides[!p->frame.from], p);
    atomic_signal_fence(memory_order_release);
    entry->depends = p->mark == MC_MARK_DEPENDS;
    return true;
}

const mc_journal_entry *mc_journal_find(const mc_journal *j, const mc_key *key) {
    mc_flow *known = find(j, key);
    return known ? &j->entries[*number_of(known) - 1] : NULL;
}

void mc_journal_forget(mc_journal *j, const mc_key *key) {
    mc_flow *known = find(j, key);
    if (!known)
        return;
    mc_journal_entry *entry = &j->entries[*number_of(known) - 1];
    entry->depends = 0;
    entry->next_free = j->first_free;
    j->first_free = *number_of(known);
    mc_table_remove(&j->index, known);
}

void mc_journal_free(mc_journal *j) {
    if (!j)
        return;
    munmap(j->entries, mapped_size(j));
    mc_table_free(&j->index);
    free(j);
}
