/* What is kept of the frames sent to one end of a TCP connection, so that the end can be reset
 * after the engine that edited the connection is gone. */
#ifndef MC_WITNESS_H
#define MC_WITNESS_H

#include "flow/key.h"

#define MC_WITNESS_LINK 30
#define MC_RESET_ROOM (MC_WITNESS_LINK + 60)

typedef struct {
    uint32_t seq;     /* after the latest frame */
    uint8_t end;      /* of the key, that it came from */
    uint8_t link_len; /* 0: none was sent, or its link header is too long */
    uint8_t link[MC_WITNESS_LINK];
} mc_witness;

/* For a whole TCP packet on its way to that end. */
void mc_witness_note(mc_witness *w, const mc_packet *p);
/* The witness for the sender of a packet, by its ACK. It is empty if no reset may answer it. */
mc_witness mc_witness_of_sender(const mc_packet *p, uint8_t end);
/* Builds the reset in `data`, and parses it. False if the witness is empty. */
bool mc_witness_reset(const mc_witness *w, const mc_key *key, mc_packet *p,
                      uint8_t data[MC_RESET_ROOM]);
/* The same for an ACK that is far outside the window, to which the end answers with one of its own
 * (RFC 9293, 3.10.7.4). */
bool mc_witness_probe(const mc_witness *w, const mc_key *key, mc_packet *p,
                      uint8_t data[MC_RESET_ROOM]);

#endif
