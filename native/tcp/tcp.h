/* TCP in the middle. The connection is never terminated.
 *
 * Each direction is a half: bytes from its sender are put in order, go once through the pipe of
 * VNFs, and are kept as output until the receiver has them. Input and output each count from the
 * SYN, which is offset 0; an edit map joins the two. A connection runs in one of three ways:
 *
 *   watched    all VNFs only read. Frames pass untouched.                       follow.c
 *   rewritten  a recording is edited. Its ACKs count input, and are mapped to   follow.c, show.c
 *              output.
 *   spliced    live traffic is edited. ACKs count output, and are mapped to     splice.c,
 * handshake.c, input; the box acknowledges and retransmits where it must.       acker.c, sender.c
 *
 * stage.c opens and closes connections, half.c orders and feeds input, frame.c builds segments,
 * closed.c serves connections that have ended, and icmp.c maps the header quoted in an error. */
#ifndef MC_TCP_H
#define MC_TCP_H

#include "store/editmap.h"
#include "store/ranges.h"
#include "store/reorder.h"
#include "store/ring.h"
#include "stream/pipe.h"
#include "wire/checksum.h"
#include "wire/segment.h"

typedef struct mc_tcp mc_tcp;

/* What follow.c and show.c know of a half. */
typedef struct {
    int64_t heard;       /* the highest input offset that the receiver acknowledged */
    int64_t edge;        /* and the highest end of its window */
    int64_t claimed_fin; /* watched: a FIN that is yet to be acknowledged */
    int64_t shown;       /* the end of the last output shown; a gap may follow it */
    bool sums;           /* its sender has shown a good checksum */
    mc_reorder doubtful; /* data with a bad checksum, used only if the receiver acknowledges it */
    bool acks;           /* the sender's latest ACK and window, as shown in the output */
    uint32_t ack;
    uint16_t window;
} mc_followed;

/* What a half's sender has been told. Offsets are of input. */
typedef struct {
    int64_t taken;    /* the box answers for everything before this */
    int64_t told;     /* the latest ACK sent */
    int64_t edge;     /* the highest end of the window sent */
    uint16_t window;  /* the latest window field sent */
    bool owed;        /* it must get an ACK of its own, with any SACK blocks */
    int64_t received; /* all before this is fed or queued */
    mc_ranges queued; /* what is queued beyond that */
    mc_range latest;  /* the block to report first */
    mc_range duplicate;
    bool expects_more; /* its next segment is already in the box */
    int64_t put_off;   /* not 0: an ACK is due, and goes by this time */
} mc_acker;

/* What a half's receiver has. Offsets are of output. */
typedef struct {
    int64_t acked, edge;
    mc_ranges sacked;
    mc_range report[MC_SACK_BLOCKS]; /* its latest SACK blocks */
    uint8_t report_count, duplicates, backoff, silence;
    bool cautious;                 /* there has been a loss that the box had to repair */
    int64_t credit;                /* bytes that may be sent now */
    int64_t recover, resent, lost; /* in a repair: its end, its progress, and the presumed loss */
    struct {
        mc_range input, output;
    } asked[4]; /* the sender's latest retransmissions, newest first */
    int64_t timer_from;
    int64_t timed, timed_at, srtt, rttvar;
} mc_sender;

typedef struct mc_half {
    mc_pipe pipe;
    mc_tcp *conn;
    struct mc_half *peer;

    bool synced;   /* `isn` is known */
    bool greeted;  /* its SYN was seen */
    bool ended;    /* the pipe has had its last byte */
    bool finished; /* and the FIN follows the output */
    bool shut;     /* a layer has had the FIN sent early; further input goes nowhere */
    uint32_t isn;
    int64_t next; /* the input offset that the pipe gets next; past `fin` when finished */
    int64_t fin;  /* MC_NEVER until it is known */
    int64_t urgent;
    int64_t quiet_since;
    mc_reorder queue;
    const mc_piece *feeding;
    /* The payload at hand, if it came out whole and unchanged, and its output offset. */
    const uint8_t *verbatim;
    int64_t verbatim_at;
    int64_t altered_to; /* from this offset on, the output is the input of the same offsets */

    mc_ring out;
    mc_editmap map;
    int64_t sent; /* the output offset after the last one sent, counting SYN and FIN */

    /* The sender's latest headers, from which its segments are built. */
    mc_packet model;
    mc_bytes header;
    /* What the sender announced or has shown. */
    uint16_t mss, path_mtu, widest_window;
    uint32_t largest;
    uint8_t scale;
    bool scales, sack_permitted, timestamps;
    uint32_t tsval, tsecr;
    uint8_t congestion; /* ECE and CWR still to pass on */
    bool marked;        /* a CE mark still to pass on */

    union {
        mc_followed follow;
        struct {
            mc_acker acker;
            mc_sender sender;
        };
    };
} mc_half;

typedef enum { MC_WATCHED, MC_REWRITTEN, MC_SPLICED } mc_tcp_mode;

typedef enum {
    MC_TCP_OPEN,
    MC_TCP_DONE,     /* both FINs are acknowledged */
    MC_TCP_RESET,    /* an endpoint's reset has been passed on */
    MC_TCP_ABORT,    /* the box has to reset it */
    MC_TCP_REPLACED, /* the segment at hand belongs to a new connection on the same ports */
} mc_tcp_fate;

struct mc_tcp {
    mc_stage *stage;
    mc_flow *flow;
    mc_alarm alarm;
    mc_tcp_mode mode;
    mc_tcp_fate fate;
    bool established; /* spliced: both ends are known; otherwise: more than SYNs were seen */
    bool midway;      /* spliced: the handshake was not seen */
    bool reset_seen;
    bool counted_dependent;
    mc_account account;
    int64_t time;       /* for the frames it sends */
    mc_packet *spare;   /* the packet at hand, once it may be overwritten */
    bool push;          /* the last new frame gets PSH */
    mc_segment new_syn; /* live: a SYN for other numbers, until an answer shows it is real */
    mc_half half[2];    /* by end of the flow's key */
    mc_reader readers[];
};

/* A connection's place in the FCB. It outlives the mc_tcp, to serve late segments. */
typedef struct {
    mc_tcp *conn;
    uint32_t shift[2]; /* output less input, at the FIN */
    uint32_t isn[2];
    mc_tcp_fate fate;
    bool established;
} mc_tcp_slot;

static inline mc_engine *mc_tcp_engine(const mc_tcp *c) { return c->stage->engine; }
static inline mc_counters *mc_tcp_count(const mc_tcp *c) { return &c->stage->engine->count; }
static inline int64_t mc_tcp_now(const mc_tcp *c) { return c->stage->engine->now; }

/* A VNF has closed the connection. */
static inline bool mc_tcp_vetoed(const mc_tcp *c) {
    return c->half[0].pipe.closed || c->half[1].pipe.closed;
}

/* The kernel cuts up only plain segments. */
static inline bool mc_half_offloads(const mc_half *h) {
    return mc_tcp_engine(h->conn)->config.offload && !h->model.at.wrapping;
}

/* The end of the output, counting the FIN. */
static inline int64_t mc_half_last(const mc_half *h) {
    return h->out.end + (h->finished || h->shut);
}

/* ---- half.c ---- */

void mc_half_init(mc_half *h, mc_tcp *c, uint8_t end);
void mc_half_sync(mc_half *h, uint32_t isn);
/* Notes the ISN and options of a SYN. */
void mc_half_greet(mc_half *h, const mc_segment *s);
/* Notes the headers of a segment that was accepted. */
void mc_half_observe(mc_half *h, const mc_segment *s);
/* The segment's payload, which begins at input offset `start`. */
mc_piece mc_half_piece(const mc_segment *s, int64_t start);
/* Feeds the captured bytes of a piece that begins at `next`. */
void mc_half_feed(mc_half *h, const mc_piece *piece);
/* Ends the pipe once all input before the FIN is fed, or a layer asks for that. */
void mc_half_finish(mc_half *h);
/* Ends the pipe without a FIN. */
void mc_half_end(mc_half *h);
/* When held bytes reach their time limit; MC_NEVER if there are none. */
int64_t mc_half_hold_deadline(const mc_half *h);
/* Applies that limit if it is due. `waiting`: the sender is silent through no will of its own. */
void mc_half_check_hold(mc_half *h, bool waiting);
/* The most input, and the most output, that a half may keep. */
size_t mc_half_limit(const mc_half *h);
size_t mc_half_memory(const mc_half *h);
void mc_half_free(mc_half *h);

/* ---- frame.c ---- */

typedef struct {
    int64_t offset; /* of the output; 0 with MC_SYN */
    uint32_t len, missing;
    uint32_t ack;
    uint16_t window;
    uint8_t flags;
    uint8_t options_len, options[40];
    bool fresh; /* new data, which may carry ECN marks (RFC 3168, 6.1.5) */
} mc_fields;

/* Starts the options with the sender's newest timestamp, if it uses them. */
void mc_fields_stamp(mc_fields *f, const mc_half *h);
/* The most payload that one segment of this half may carry. */
uint32_t mc_half_mss(const mc_half *h, size_t options_len);
/* The most payload that fits one IP datagram. */
uint32_t mc_half_room(const mc_half *h, size_t options_len);
/* Builds a segment from the half's sender, with payload from its output, and sends it. */
void mc_half_emit(mc_half *h, const mc_fields *f);
/* Cuts off the payload of a segment and sends it on, with a right checksum. */
void mc_tcp_send_bare(mc_stage *stage, mc_packet *p);

/* ---- follow.c, show.c ---- */

void mc_follow_segment(mc_half *h, const mc_segment *s);
void mc_follow_alarm(mc_half *h);
/* No more segments will come: feeds what waits behind gaps, and ends the pipes. */
void mc_follow_end(mc_tcp *c);

/* Shows a recorded segment, whose input began at `start`, together with any new output. `missing`:
 * uncaptured bytes that follow that output. */
void mc_show_segment(mc_half *h, const mc_segment *s, int64_t start, uint32_t missing);
/* Shows new output that no recorded segment carries. */
void mc_show_rest(mc_half *h, uint32_t missing);
void mc_show_reset(mc_half *h);

/* ---- splice.c, handshake.c, acker.c, sender.c ---- */

void mc_splice_segment(mc_half *h, const mc_segment *s);
void mc_splice_alarm(mc_half *h);
/* True if the two ends would disagree, or wait for ever, were the box to forget the connection. */
bool mc_splice_is_needed(const mc_tcp *c);
/* The box lets go of the connection. It resets both ends unless they can go on without it. */
void mc_splice_end(mc_tcp *c);

void mc_handshake_greet(mc_half *h, const mc_segment *s);
/* Handles a SYN, or a segment before both ends are known. True if it is an ordinary segment. */
bool mc_handshake_segment(mc_half *h, const mc_segment *s);
/* Moves a half that was joined midway to where its receiver is. False if it is too late. */
bool mc_handshake_rejoin(mc_half *h, uint32_t ack);

/* The ACK that the half's sender is due. */
int64_t mc_acker_due(const mc_half *h);
/* True if the ACK or the window differs from the one sent last. */
bool mc_acker_has_news(const mc_half *h);
/* True if that news can be left to a later ACK, or to `put_off`. `soon`: one is on its way. */
bool mc_acker_puts_off(mc_half *h, bool soon);
/* Fills in the ACK and window for the half's sender, and SACK blocks if asked. */
void mc_acker_fill(mc_half *h, mc_fields *f, bool sack);
/* Makes the box answer for all that it has received in order, and say so. */
void mc_acker_take_over(mc_half *h);

/* Takes in the receiver's ACK, window and SACK blocks. */
void mc_sender_ack(mc_half *h, const mc_segment *s, int64_t ack);
/* Sends as much new output as is allowed. */
void mc_sender_transmit(mc_half *h);
/* Sends up to `budget` bytes again of what the receiver lacks in `range`. Returns how far it got,
 * or 0 if it sent nothing. */
int64_t mc_sender_resend(mc_half *h, mc_range range, int64_t budget);
/* Sends a segment without data at an output offset. */
void mc_sender_signal(mc_half *h, int64_t offset, uint8_t flags);
int64_t mc_sender_deadline(const mc_half *h);
void mc_sender_alarm(mc_half *h);

/* ---- closed.c, icmp.c ---- */

/* Turns a segment with an ACK into a reset for its sender. */
void mc_closed_answer(mc_stage *stage, const mc_segment *s);
void mc_closed_segment(mc_stage *stage, const mc_tcp_slot *slot, const mc_segment *s);
/* Adjusts an ICMP error about the connection. False: drop it. */
bool mc_tcp_icmp(mc_tcp *c, mc_packet *p);

#endif
