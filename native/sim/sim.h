/* A simulated connection: two model endpoints, a faulty link on each side, and the real engine in
 * the middle, on virtual time. One seed decides everything.
 *
 * endpoint.c and receive.c are the model TCP, with the checks on what it is sent. network.c is the
 * links and the clock, and scenario.c draws the case from the seed. */
#ifndef MC_SIM_H
#define MC_SIM_H

#include "engine/engine.h"
#include "store/ranges.h"
#include "wire/checksum.h"
#include "wire/segment.h"

typedef struct mc_world mc_world;

/* Offsets count from the SYN, which is 0. */
typedef struct mc_host_model {
    mc_world *world;
    const mc_sim_end *given;
    uint8_t side;
    enum { MC_LISTENING, MC_SYN_SENT, MC_SYN_RECEIVED, MC_OPEN, MC_RESET } state;

    /* Its habits. */
    uint16_t mss;
    uint8_t scale;
    bool scales, sacks, stamps, ecn;
    bool delays_acks, probes_with_data, reneges, waits_for_fin, syn_data;
    uint32_t cuts; /* not 0: segments have random sizes up to this */
    int64_t buffer, write_size, write_pause, read_size, read_pause;
    int64_t stall_at, stall_for, abort_at;
    uint32_t isn, clock;

    /* What the other end announced. */
    uint32_t peer_isn, peer_mss, recent;
    uint8_t peer_scale;

    int64_t total, written; /* bytes to send, and how many the application has handed over */
    bool closed;            /* and then a FIN */
    int64_t una, next, highest, peer_edge, recover, cwnd;
    mc_ranges sacked;
    unsigned duplicates, backoff;

    int64_t received, read, edge, peer_fin; /* `edge` is the highest that it has offered */
    mc_ranges queued;
    mc_range latest, duplicate;
    unsigned unacked;
    bool echoes_congestion, reduced;

    int64_t retransmit_at, ack_at, write_at, read_at, probe_at, answer_from;
} mc_host_model;

typedef struct {
    double loss, duplication, reordering, corruption, marking;
    int64_t delay;
    uint16_t mtu; /* towards the endpoint; 0 for no limit */
} mc_link_model;

struct mc_world {
    mc_sink sink;
    mc_engine *engine;
    const mc_sim_case *given;
    mc_sim_result *result;
    uint64_t random;
    int64_t start, now;
    int64_t progress, progress_at; /* bytes acknowledged or received, and when they last grew */
    mc_host_model hosts[2];        /* by side; the client is inside */
    mc_link_model links[2];
    mc_timers in_flight;
    size_t flying;
    int64_t latest[2][2]; /* the last landing on each link and way, which keeps frames in order */
    uint16_t vlan;
    bool joins_midway;
    bool hints_more; /* the driver says that frames are waiting, at random and so often wrongly */
    bool box_absent; /* until the handshake is over */
    const mc_packet *entering;
    size_t left; /* frames that have come out for `entering` */
};

/* From 0 to `bound` - 1. */
int64_t mc_sim_pick(mc_world *w, int64_t bound);
bool mc_sim_chance(mc_world *w, double probability);
void mc_sim_draw(mc_world *w);

/* Ends the run, unless it has failed already. */
__attribute__((format(printf, 2, 3))) void mc_sim_fail(const mc_host_model *h, const char *format,
                                                       ...);
/* Starts a frame from `from` in `data`, up to the end of its IP header. */
mc_packet mc_sim_frame(const mc_world *w, uint8_t from, uint8_t protocol, uint8_t *data);
/* Seals a frame of `len` bytes and puts it on the link towards the box. */
void mc_sim_send(mc_world *w, mc_packet *p, size_t len);

void mc_model_start(mc_host_model *h);
int64_t mc_model_deadline(const mc_host_model *h);
void mc_model_wake(mc_host_model *h);
void mc_model_receive(mc_host_model *h, mc_packet *p);
bool mc_model_is_done(const mc_host_model *h);

/* Between the two halves of the model. */
void mc_model_emit(mc_host_model *h, int64_t offset, int64_t len, uint8_t flags);
void mc_model_ack(mc_host_model *h);
void mc_model_transmit(mc_host_model *h);
void mc_model_resend(mc_host_model *h);

#endif
