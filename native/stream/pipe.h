/* One direction of a stream, passed through the VNFs that want it.
 *
 * Each VNF has a reader, which cuts the bytes that reach it into the spans the VNF awaits, holds
 * back what may still become part of one, and hands the rest, edited, to the next reader. The last
 * hands it to `output`. A pipe knows nothing of packets or sequence numbers.
 *
 * Bytes that come out unchanged in the same call that brought them keep their address, which tells
 * the owner where in the input they were. */
#ifndef MC_PIPE_H
#define MC_PIPE_H

#include "stream/stack.h"

typedef struct mc_pipe mc_pipe;

/* A protocol that stands in a reader's place for a row of VNFs, and runs them on its messages. */
struct mc_layer {
    /* With nothing, it goes on after a stall. It sets the reader's `stalled`, as does `end`. */
    void (*push)(mc_reader *r, const uint8_t *data, size_t len);
    void (*gap)(mc_reader *r, int64_t len);
    void (*end)(mc_reader *r);
    int64_t (*patience)(const mc_reader *r);
    void (*lose_patience)(mc_reader *r, int64_t quiet);
    size_t (*memory)(const mc_reader *r);
    void (*release)(mc_reader *r);
};

struct mc_reader {
    mc_pipe *pipe;
    const mc_stream_vnf *vnf;
    void *stream;   /* the host's */
    size_t group;   /* not 0: it is a layer, for so many VNFs from `vnf` on */
    void *layer;    /* that layer's own */
    bool holds;     /* it can filter or edit */
    bool suspended; /* the VNF has awaited */
    uint8_t history_len, history[MC_LOOKBEHIND]; /* the last bytes before `offset` */
    bool started;
    bool stalled; /* it has work left, but the pipe was full */
    uint64_t want;
    int64_t offset;   /* of the first byte not yet given to the VNF or skipped */
    mc_bytes held;    /* the bytes from there on */
    size_t passed;    /* how many of those have gone on all the same */
    size_t searched;  /* how many of those cannot begin the wanted separator */
    mc_bytes headers; /* of the packets under `held` */
    mc_bytes borders; /* the offsets of those in `held`, as int64_t */
    size_t span_len;  /* while the VNF has a span */
};

struct mc_pipe {
    mc_engine *engine;
    mc_flow *flow;
    void (*output)(mc_pipe *pipe, const uint8_t *data, size_t len);
    void (*border)(mc_pipe *pipe); /* needed only by an owner that pushes borders */
    mc_reader *readers;
    size_t count;
    mc_pipe *peer; /* the other direction; only layers need it */
    size_t edits;
    int64_t growth; /* that the edits have caused */
    bool from_client, outbound;
    bool shut;        /* set by a layer: the output is to end, though the input has not */
    bool full;        /* set by the owner: VNFs are not resumed until mc_pipe_resume */
    bool closed;      /* a VNF closed the connection, or failed where it could filter */
    mc_header header; /* set by the owner: of the packet being pushed */
};

/* Gives the pipe a reader, from `readers`, for each VNF of the stack that `tests` selects and that
 * wants what the flow's `end` sends. `readers` is zeroed and has room for the whole stack. */
void mc_pipe_open(mc_pipe *p, const mc_stack *s, mc_flow *flow, uint64_t tests, uint8_t end,
                  mc_reader *readers);
/* Opens a pipe without readers, for a message within `outer`, and adds one. */
void mc_pipe_nest(mc_pipe *p, const mc_pipe *outer, mc_reader *readers);
mc_reader *mc_pipe_add(mc_pipe *p, const mc_stream_vnf *vnf);
/* Starts the VNFs now, rather than at their first byte. */
void mc_pipe_start(mc_pipe *p);
bool mc_pipe_is_stalled(const mc_pipe *p);
bool mc_reader_is_done(const mc_reader *r);
/* Hands bytes to whatever follows the reader. */
void mc_reader_forward(mc_reader *r, const uint8_t *data, size_t len);
void mc_pipe_push(mc_pipe *p, const uint8_t *data, size_t len);
/* Marks this place in the stream. The mark comes out once all bytes before it have. A span that
 * lies across it and is replaced by another length counts as before it. */
void mc_pipe_border(mc_pipe *p);
/* Carries on after `full` was cleared. True once no reader is stalled. */
bool mc_pipe_resume(mc_pipe *p);
/* `len` bytes of the stream will never come. No span crosses the gap. Not for a full pipe. */
void mc_pipe_gap(mc_pipe *p, int64_t len);
/* No more input. False while a reader is stalled: call it again after resuming. */
bool mc_pipe_end(mc_pipe *p);
/* The shortest hold timeout among the readers that hold bytes back; MC_NEVER if none does. */
int64_t mc_pipe_patience(const mc_pipe *p);
/* Applies the hold limit of each reader whose timeout is at most `quiet`. */
void mc_pipe_lose_patience(mc_pipe *p, int64_t quiet);
/* Tells a reader's VNF something. */
void mc_reader_notice(mc_reader *r, mc_notice what, int64_t value);
size_t mc_pipe_memory(const mc_pipe *p);
void mc_pipe_free(mc_pipe *p);

#endif
