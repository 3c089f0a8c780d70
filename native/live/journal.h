/* What the box's successor must know of its edited connections, kept in a mapped file so that it
 * outlives a crash. An entry is written before the frame that it describes is sent. */
#ifndef MC_JOURNAL_H
#define MC_JOURNAL_H

#include "engine/engine.h"
#include "flow/witness.h"

/* docs/operation.md gives this layout as the file's format. */
typedef struct {
    uint32_t depends; /* 1: its two ends cannot go on without the box */
    uint32_t next_free;
    mc_key key;
    mc_witness sides[2];
} mc_journal_entry;

_Static_assert(sizeof(mc_journal_entry) == MC_JOURNAL_ENTRY, "the size is part of the format");

typedef struct mc_journal mc_journal;

/* Borrows an empty file, or -1 to keep it in memory, and `seed`. NULL on failure. */
mc_journal *mc_journal_new(int fd, size_t limit, const uint64_t *seed);
/* For a packet with a `mark`. False if there is no room for its connection. */
bool mc_journal_note(mc_journal *j, const mc_packet *p);
/* The entry, or NULL. */
const mc_journal_entry *mc_journal_find(const mc_journal *j, const mc_key *key);
void mc_journal_forget(mc_journal *j, const mc_key *key);
void mc_journal_free(mc_journal *j);

#endif
