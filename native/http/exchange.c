#include <stdlib.h>

#include "http/http.h"

/* Requests that wait for their responses. */
#define WAITING_LIMIT 4096
#define WAITING_BYTES ((size_t)4 << 20)

static void free_exchange(mc_exchange *x) {
    if (!x)
        return;
    mc_bytes_free(&x->head);
    mc_bytes_free(&x->answer);
    free(x);
}

static mc_exchange *pop(mc_http_side *requests) {
    mc_exchange *x = requests->first;
    if (!x)
        return NULL;
    requests->first = x->next;
    requests->waiting--;
    requests->waiting_bytes -= x->head.len + x->answer.len;
    if (requests->exchange == x)
        requests->exchange = NULL;
    return x;
}

void mc_exchange_open(mc_http_side *requests) {
    if (requests->waiting == WAITING_LIMIT || requests->waiting_bytes > WAITING_BYTES) {
        if (requests->peer->is_http || requests->guards)
            mc_http_fault(requests, "too many requests without a response");
        free_exchange(pop(requests));
    }
    mc_exchange *x = requests->exchange = calloc(1, sizeof *x);
    mc_http_need_memory(requests, x);
    if (!x)
        return;
    x->facts = requests->facts;
    *(requests->first ? &requests->last->next : &requests->first) = x;
    requests->last = x;
    requests->waiting++;
}

static bool guards_response_bodies(const mc_http_side *s) {
    const mc_reader *r = s->reader;
    for (const mc_stream_vnf *vnf = r->vnf; vnf < r->vnf + r->group; vnf++)
        if (vnf->test & r->pipe->flow->tests && vnf->from_server && !vnf->heads_only &&
            vnf->access != MC_READ)
            return true;
    return false;
}

/* A range would show a VNF part of a match, and an unknown coding none of it. A recording has its
 * responses already. */
void mc_exchange_restrict(mc_http_side *requests) {
    mc_engine *e = mc_http_engine(requests);
    if (e->config.live && guards_response_bodies(requests)) {
        mc_fields_remove(&requests->head, true, "range if-range");
        mc_http_need_memory(
            requests, mc_head_limit_codings(&requests->head, mc_codecs_known(mc_engine_codecs(e))));
    }
    if (requests->exchange &&
        mc_bytes_append(&requests->exchange->head, requests->head.data, requests->head.len))
        requests->waiting_bytes += requests->head.len;
}

void mc_exchange_match(mc_http_side *responses, bool final) {
    responses->exchange = final ? pop(responses->peer) : responses->peer->first;
}

void mc_exchange_leave(mc_http_side *s) {
    if (!s->is_request && (s->facts.status >= 200 || s->facts.status == 101))
        free_exchange(s->exchange);
    s->exchange = NULL;
}

void mc_exchange_answer(mc_http_side *requests) {
    mc_exchange *x = requests->exchange;
    if (!x)
        return;
    x->answer = requests->body.answer;
    requests->body.answer = (mc_bytes){0};
    requests->waiting_bytes += x->answer.len;
    /* After Expect, nobody can tell whether the body will still come. */
    x->last = x->facts.closes || x->facts.expects;
    if (x->last)
        requests->state = MC_DISCARDING;
    mc_exchange_deliver(requests->peer, false);
}

static bool is_idle(const mc_http_side *responses) {
    return responses->state == MC_IN_HEAD && !responses->line.len;
}

void mc_exchange_deliver(mc_http_side *responses, bool all) {
    mc_http_side *requests = responses->peer;
    while ((all || mc_http_engine(responses)->config.live) && is_idle(responses) &&
           requests->first && requests->first->answer.len) {
        mc_exchange *x = pop(requests);
        mc_http_send(responses, x->answer.data, x->answer.len);
        if (x->last) {
            responses->reader->pipe->shut = true;
            responses->state = MC_DISCARDING;
        }
        free_exchange(x);
    }
}

/* The head is held until the body is there, so the server cannot ask for that itself. */
void mc_exchange_invite(mc_http_side *requests) {
    static const char go_on[] = "HTTP/1.1 100 Continue\r\n\r\n";
    if (mc_http_engine(requests)->config.live && !requests->facts.old && is_idle(requests->peer) &&
        requests->first == requests->exchange)
        mc_http_send(requests->peer, go_on, sizeof go_on - 1);
}

void mc_exchange_free(mc_http_side *s) {
    mc_exchange_leave(s);
    while (s->first)
        free_exchange(pop(s));
}

static mc_http_side *side_around(const mc_reader *reader) {
    return MC_OWNER(reader->pipe, mc_body, pipe)->side;
}

bool mc_http_head(const mc_reader *reader, bool request, mc_slice *head) {
    const mc_http_side *s = side_around(reader);
    const mc_bytes *text = request == s->is_request ? &s->head
                           : request && s->exchange ? &s->exchange->head
                                                    : NULL;
    if (text)
        *head = (mc_slice){text->data, text->len};
    return text && text->len;
}

bool mc_http_set_head(const mc_reader *reader, const uint8_t *text, size_t len) {
    mc_http_side *s = side_around(reader);
    if (!s->body.starting || reader->suspended || !mc_bytes_reserve(&s->head, len))
        return false;
    s->head.len = 0;
    return mc_bytes_append(&s->head, text, len);
}

void mc_http_respond(const mc_reader *reader, const uint8_t *head, size_t head_len,
                     const uint8_t *body, size_t body_len) {
    mc_http_side *s = side_around(reader);
    const mc_head *request = s->is_request ? &s->facts : s->exchange ? &s->exchange->facts : NULL;
    mc_bytes *answer = &s->body.answer;
    bool last = request && (request->closes || (s->is_request && request->expects));
    answer->len = 0;
    if (!mc_bytes_append(answer, head, head_len) ||
        (request && (last || request->old) &&
         !mc_head_add(answer, last ? "Connection: close" : "Connection: keep-alive")) ||
        (!(request && request->is_head) && !mc_bytes_append(answer, body, body_len)))
        answer->len = 0;
    s->body.pipe.closed = true;
}
