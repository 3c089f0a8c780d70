/* IP fragments: put together as they come in, for the VNFs that need whole datagrams, and cut up
 * again as they leave.
 *
 * Fragments that overlap, other than as exact copies, cost the whole datagram (RFC 5722), so the
 * receiver can never put together other bytes than the VNFs saw. */
#ifndef MC_FRAGMENTS_H
#define MC_FRAGMENTS_H

#include "engine/engine.h"

#define MC_FRAGMENT_DATAGRAMS 4096
#define MC_FRAGMENT_MEMORY ((size_t)32 << 20)
#define MC_FRAGMENT_PIECES 256
#define MC_FRAGMENT_TIMEOUT (30 * MC_SECOND)

struct mc_origin {
    mc_packet *pieces;    /* the fragments as they came, to be sent if nothing was changed */
    const uint8_t *whole; /* the frame as it was put together */
    uint32_t len;
};

typedef struct {
    uint32_t data;       /* where its part of the datagram starts in the frame */
    uint32_t start, end; /* of that part in the datagram */
    bool last;
} mc_fragment;

mc_fragment mc_fragment_read(const mc_packet *p);
bool mc_fragments_init(mc_engine *e);
/* What the chain needs of a fragment like this. */
mc_reassembly mc_fragments_wanted(const mc_engine *e, const mc_packet *p);
/* Keeps a copy of the fragment. Returns the datagram if that completes one. */
mc_packet *mc_fragments_add(mc_engine *e, const mc_packet *p, bool held);
/* Gives up the datagram that has waited longest. False if there is none. */
bool mc_fragments_drop_oldest(mc_engine *e);
/* Hands a packet that has an `mtu` to the sink. */
void mc_fragments_send(mc_engine *e, mc_packet *p);

#endif
