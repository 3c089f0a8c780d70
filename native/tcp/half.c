/* One direction's input: what its sender announced, and the way from payload to output. */
#include "tcp/tcp.h"

/* Unchanged runs from this length on map byte for byte; shorter ones get a mark now and then. */
#define EXACT_RUN 128
#define MARK_EVERY 512

/* A run's first and last byte answer for whatever was inserted beside it, so that no output is
 * left without an input byte whose retransmission asks for it. */
static void mark_run(mc_half *h, const uint8_t *data, size_t len) {
    const mc_piece *piece = h->feeding;
    uintptr_t into = piece ? (uintptr_t)data - (uintptr_t)piece->data : 0;
    if (!piece || into >= piece->len || !h->map.resizing || len < 2)
        return;
    int64_t in = piece->offset + (int64_t)into, run = (int64_t)len;
    if (len >= EXACT_RUN || in - h->map.last.in >= MARK_EVERY)
        mc_editmap_mark(&h->map, in + 1, h->out.end + 1);
    if (len >= EXACT_RUN)
        mc_editmap_mark(&h->map, in + run - 1, h->out.end + run - 1);
}

static void take_output(mc_pipe *pipe, const uint8_t *data, size_t len) {
    mc_half *h = MC_OWNER(pipe, mc_half, pipe);
    if (h->conn->mode == MC_WATCHED || h->ended)
        return;
    if (h->feeding && data == h->feeding->data && len == h->feeding->len) {
        h->verbatim = data;
        h->verbatim_at = h->out.end;
    }
    const mc_piece *piece = h->feeding;
    uintptr_t into = piece ? (uintptr_t)data - (uintptr_t)piece->data : 0;
    if (!piece || into >= piece->len || piece->offset + (int64_t)into != h->out.end)
        h->altered_to = h->out.end + (int64_t)len;
    mark_run(h, data, len);
    if (!mc_ring_append(&h->out, data, len)) {
        mc_tcp_count(h->conn)->dropped_no_memory++;
        pipe->closed = true;
    }
    pipe->full =
        h->conn->mode == MC_SPLICED && (size_t)(h->out.end - h->out.start) >= mc_half_limit(h);
}

void mc_half_init(mc_half *h, mc_tcp *c, uint8_t end) {
    const mc_stack *stack = (const mc_stack *)c->stage;
    h->conn = c;
    h->peer = &c->half[!end];
    h->pipe.peer = &h->peer->pipe;
    h->pipe.output = take_output;
    h->out.spares = &mc_tcp_engine(c)->spares;
    mc_pipe_open(&h->pipe, stack, c->flow, c->flow->tests, end, c->readers + end * stack->count);
    for (size_t i = 0; i < h->pipe.count; i++)
        h->map.resizing |= h->pipe.readers[i].vnf->access == MC_RESIZE ||
                           (h->pipe.readers[i].group && h->pipe.readers[i].holds);
    h->next = h->sent = h->out.start = h->out.end = 1;
    h->map.last = (mc_mark){1, 1};
    h->fin = MC_NEVER;
}

void mc_half_sync(mc_half *h, uint32_t isn) {
    h->synced = true;
    h->isn = isn;
}

void mc_half_greet(mc_half *h, const mc_segment *s) {
    mc_half_sync(h, s->seq);
    h->greeted = true;
    h->mss = s->mss;
    h->scales = s->scale_at;
    h->scale = s->scale;
    h->sack_permitted = s->sack_permitted;
    h->timestamps = s->timestamp_at;
    h->tsval = s->tsval;
}

void mc_half_observe(mc_half *h, const mc_segment *s) {
    const mc_packet *p = s->packet;
    h->verbatim = NULL;
    h->header.len = 0;
    if (mc_bytes_append(&h->header, p->frame.data, p->at.transport + 20))
        memcpy(&h->model, p, MC_PACKET_COPIED);
    h->largest = MC_MAX(h->largest, p->frame.segment_size ? p->frame.segment_size : s->len);
    /* Only the newest timestamp is sure to pass the receiver's check (RFC 7323, 5.3). */
    if (s->timestamp_at && (!h->timestamps || (int32_t)(s->tsval - h->tsval) >= 0)) {
        h->tsval = s->tsval;
        h->tsecr = s->tsecr;
    }
    if (s->flags & MC_SYN)
        return;
    h->timestamps = s->timestamp_at || (h->timestamps && h->peer->timestamps);
    h->congestion = (h->congestion & MC_CWR) | (s->flags & (MC_ECE | MC_CWR));
    h->marked |= (mc_network(p)[1] >> (p->at.version == 4 ? 0 : 4) & 3) == 3;
    if (s->flags & MC_URG)
        h->urgent = MC_MAX(h->urgent, mc_unwrap(s->seq, h->isn, h->next) + s->urgent);
}

mc_piece mc_half_piece(const mc_segment *s, int64_t start) {
    const mc_packet *p = s->packet;
    return (mc_piece){start, mc_payload(p), mc_payload_len(p), p->at.cut, mc_packet_header(p)};
}

void mc_half_feed(mc_half *h, const mc_piece *piece) {
    if (!piece->len)
        return;
    h->feeding = piece;
    h->pipe.header = piece->header;
    if (!h->shut)
        mc_pipe_push(&h->pipe, piece->data, piece->len);
    h->feeding = NULL;
    h->next += piece->len;
    h->quiet_since = mc_tcp_now(h->conn);
    mc_editmap_mark(&h->map, h->next, h->out.end);
}

void mc_half_end(mc_half *h) {
    if (!h->ended && !mc_tcp_vetoed(h->conn))
        h->ended = mc_pipe_end(&h->pipe) && !h->pipe.closed;
}

void mc_half_finish(mc_half *h) {
    if (h->pipe.shut && !h->ended) {
        mc_half_end(h);
        h->shut = h->ended;
    }
    if (h->next != h->fin)
        return;
    mc_half_end(h);
    if (h->ended) {
        h->finished = true;
        mc_editmap_mark(&h->map, ++h->next, mc_half_last(h));
    }
}

int64_t mc_half_hold_deadline(const mc_half *h) {
    int64_t patience = h->ended ? MC_NEVER : mc_pipe_patience(&h->pipe);
    return patience == MC_NEVER ? MC_NEVER : h->quiet_since + patience;
}

void mc_half_check_hold(mc_half *h, bool waiting) {
    int64_t now = mc_tcp_now(h->conn);
    if (mc_half_hold_deadline(h) > now)
        return;
    if (waiting) {
        h->quiet_since = now;
        return;
    }
    mc_pipe_lose_patience(&h->pipe, now - h->quiet_since);
    mc_editmap_mark(&h->map, h->next, h->out.end);
}

size_t mc_half_limit(const mc_half *h) { return mc_engine_buffer_limit(mc_tcp_engine(h->conn)); }

size_t mc_half_memory(const mc_half *h) {
    return h->out.cap + h->queue.memory + h->map.older.cap + mc_pipe_memory(&h->pipe) +
           (h->conn->mode == MC_SPLICED ? 0 : h->follow.doubtful.memory);
}

void mc_half_free(mc_half *h) {
    mc_pipe_free(&h->pipe);
    mc_reorder_free(&h->queue);
    mc_ring_reset(&h->out, 0);
    mc_editmap_free(&h->map);
    mc_bytes_free(&h->header);
    if (h->conn->mode == MC_SPLICED) {
        mc_ranges_free(&h->acker.queued);
        mc_ranges_free(&h->sender.sacked);
    } else {
        mc_reorder_free(&h->follow.doubtful);
    }
}
