/* HTTP/1.0 and 1.1, as a layer in the two pipes of a TCP connection.
 *
 * Each direction is a side. parser.c finds its messages. body.c runs each body through the VNFs, in
 * a pipe of its own, and frames what comes out. exchange.c pairs responses with requests, and
 * answers in the server's place. layer.c joins all that to the outer pipe. */
#ifndef MC_HTTP_H
#define MC_HTTP_H

#include "http/head.h"
#include "stream/pipe.h"

typedef struct mc_http_side mc_http_side;

typedef struct mc_exchange {
    struct mc_exchange *next;
    mc_head facts;
    mc_bytes head;   /* the request's, as it went on */
    mc_bytes answer; /* to give in the server's place */
    bool last;       /* the connection ends after that answer */
} mc_exchange;

typedef enum {
    MC_BODY_PASSES,  /* as it comes; VNFs that only read may be looking on */
    MC_BODY_HELD,    /* with its head, in the hope of an exact length */
    MC_BODY_STREAMS, /* its head has gone */
    MC_BODY_DROPPED,
} mc_body_mode;

typedef struct {
    mc_pipe pipe;
    mc_http_side *side;
    mc_body_mode mode;
    bool open;  /* the pipe has a message */
    bool feeds; /* and gets its body */
    bool starting, exists;
    bool chunks, ends_by_close, owes_line_end; /* of the output, once it streams */
    bool unflushed, decoder_full;
    int64_t since;
    uint64_t coded, decoded;
    mc_codec *decoder, *encoder;
    mc_bytes raw; /* while held: as it came, with its framing */
    mc_bytes out; /* what the VNFs have made of it, not yet sent */
    mc_bytes coded_out;
    mc_bytes answer;
} mc_body;

typedef enum {
    MC_IN_HEAD,
    MC_IN_LENGTH,
    MC_IN_REST, /* a body that ends with the connection */
    MC_IN_CHUNK_SIZE,
    MC_IN_CHUNK,
    MC_IN_CHUNK_END,
    MC_IN_TRAILER,
    MC_AT_END,   /* of a message whose VNFs have yet to finish */
    MC_AWAITING, /* the response that says whether what follows is HTTP */
    MC_OPAQUE,   /* not HTTP, or no longer */
    MC_DISCARDING,
} mc_http_state;

struct mc_http_side {
    mc_reader *reader; /* in the outer pipe */
    mc_http_side *peer;
    bool is_request, guards;
    bool is_http; /* it has sent a start line */
    bool busy;
    mc_http_state state;
    uint64_t remaining;
    mc_bytes backlog; /* input that has to wait */
    mc_bytes line;    /* the head, chunk line or trailer so far */
    mc_bytes passed;  /* the start of a head, released while it might have been another protocol */
    mc_bytes head;
    mc_head facts;
    /* The requests' side has the queue. Each side also has the exchange of its current message. */
    mc_exchange *first, *last, *exchange;
    size_t waiting, waiting_bytes;
    mc_body body;
    mc_reader readers[];
};

static inline mc_engine *mc_http_engine(const mc_http_side *s) { return s->reader->pipe->engine; }
static inline bool mc_http_is_closed(const mc_http_side *s) { return s->reader->pipe->closed; }

static inline const mc_codecs *mc_engine_codecs(mc_engine *e) {
    return e->codecs ? e->codecs : (e->codecs = mc_codecs_load());
}

/* ---- layer.c ---- */

/* Sends bytes on. Where the layer only reads, they have gone anyway. */
void mc_http_send(mc_http_side *s, const void *data, size_t len);
/* Writes an http_error event, and closes the connection if the layer guards it. */
void mc_http_fault(mc_http_side *s, const char *reason);
/* Closes the connection unless `ok`. */
void mc_http_need_memory(mc_http_side *s, bool ok);
/* Goes on with the backlog. */
void mc_http_continue(mc_http_side *s);

/* ---- parser.c ---- */

/* Returns how much it took, which is less than all only if the side has to wait. */
size_t mc_http_parse(mc_http_side *s, const uint8_t *data, size_t len);
void mc_http_gap(mc_http_side *s, uint64_t len);
/* The sender has finished. False if the side has to wait. */
bool mc_http_end(mc_http_side *s);

/* ---- body.c ---- */

/* Starts the VNFs on the side's head. */
void mc_body_begin(mc_http_side *s, bool exists);
/* Returns how much it took: less if the output is full. With nothing, it goes on decoding. */
size_t mc_body_data(mc_http_side *s, const uint8_t *data, size_t len);
void mc_body_framing(mc_http_side *s, const uint8_t *data, size_t len);
/* True while the VNFs or the decoder have work left for when there is room. */
bool mc_body_is_stalled(mc_http_side *s);
/* Sends what is ready, at the end of a piece of input. */
void mc_body_flush(mc_http_side *s);
void mc_body_gap(mc_http_side *s, uint64_t len);
/* False if it has to wait. `trailer` may be NULL. A message that is not `whole` is left unfinished.
 */
bool mc_body_end(mc_http_side *s, mc_bytes *trailer, bool whole);
int64_t mc_body_patience(const mc_http_side *s);
void mc_body_lose_patience(mc_http_side *s, int64_t quiet);
size_t mc_body_memory(const mc_body *b);
void mc_body_free(mc_body *b);

/* ---- exchange.c ---- */

/* Queues the request whose head the side has. */
void mc_exchange_open(mc_http_side *requests);
/* Makes sure that the response to this request can be inspected. */
void mc_exchange_restrict(mc_http_side *requests);
/* Gives the responses' side the oldest request; for a final response, off the queue. */
void mc_exchange_match(mc_http_side *responses, bool final);
/* The side's message is over. */
void mc_exchange_leave(mc_http_side *s);
/* Has the request answered with the body's `answer`. */
void mc_exchange_answer(mc_http_side *requests);
/* Sends the answers whose turn has come. With `all`, also in a recording, where each otherwise
 * waits to replace the recorded response. */
void mc_exchange_deliver(mc_http_side *responses, bool all);
void mc_exchange_invite(mc_http_side *requests);
void mc_exchange_free(mc_http_side *s);

#endif
