/* Connections that depended on an engine which is gone. Their ends disagree on the numbers, so
 * nothing of them may pass, whatever the chain is now. Each segment is answered with a reset. */
#ifndef MC_GRAVES_H
#define MC_GRAVES_H

#include "live/journal.h"
#include "live/ports.h"

typedef struct {
    mc_table table;
    mc_timers expiry;
    const uint64_t *seed;
    mc_ports *ports;
} mc_graves;

/* Borrows `seed` and `ports`. */
bool mc_graves_init(mc_graves *g, size_t limit, const uint64_t *seed, mc_ports *ports);
/* At the limit, the grave that would end first makes room. */
void mc_graves_add(mc_graves *g, const mc_key *key, int64_t until);
/* True if the packet belongs to one, and has been dealt with. A new connection ends the grave. */
bool mc_graves_take(mc_graves *g, const mc_packet *p, int64_t now);
/* Adds a grave for the packet of a connection that another box had. With `probe`, its receiver is
 * made to send something too, which can then be answered. */
void mc_graves_adopt(mc_graves *g, mc_packet *p, int64_t now, bool probe);
/* Resets both ends unasked. An end that is further back answers with an ACK (RFC 5961, 3.2). */
void mc_graves_announce(mc_graves *g, const mc_journal_entry *entry);
void mc_graves_expire(mc_graves *g, int64_t now);
void mc_graves_free(mc_graves *g);

#endif
