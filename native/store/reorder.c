#include "store/reorder.h"

#include <stdlib.h>
#include <string.h>

#include "store/bytes.h"

struct mc_reorder_node {
    mc_reorder_node *next;
    mc_piece piece;
    uint8_t data[];
};

void mc_piece_clip(mc_piece *p, int64_t start, int64_t end) {
    start = MC_MAX(start, p->offset);
    end = MC_MAX(start, MC_MIN(end, mc_piece_end(p)));
    int64_t skipped = MC_MIN(start - p->offset, (int64_t)p->len);
    p->data += skipped;
    p->len = (uint32_t)MC_MIN(p->len - skipped, end - start);
    p->missing = (uint32_t)(end - start) - p->len;
    p->offset = start;
}

static bool insert(mc_reorder *q, mc_reorder_node **link, const mc_piece *piece, size_t limit) {
    size_t size = sizeof(mc_reorder_node) + piece->len;
    if (q->memory >= limit || q->count >= MC_REORDER_PIECES)
        return false;
    mc_reorder_node *node = malloc(size);
    if (!node)
        return false;
    memcpy(node->data, piece->data, piece->len);
    node->piece = *piece;
    node->piece.data = node->data;
    node->next = *link;
    *link = node;
    if (!node->next)
        q->tail = node;
    q->memory += size;
    q->count++;
    return true;
}

bool mc_reorder_add(mc_reorder *q, const mc_piece *piece, size_t limit) {
    int64_t at = piece->offset, end = mc_piece_end(piece);
    bool after_all = q->tail && mc_piece_end(&q->tail->piece) <= at;
    for (mc_reorder_node **link = after_all ? &q->tail->next : &q->head; at < end;
         link = &(*link)->next) {
        if (!*link || (*link)->piece.offset > at) {
            mc_piece part = *piece;
            mc_piece_clip(&part, at, *link ? (*link)->piece.offset : end);
            if (!insert(q, link, &part, limit))
                return false;
        }
        at = MC_MAX(at, mc_piece_end(&(*link)->piece));
    }
    return true;
}

const mc_piece *mc_reorder_first(const mc_reorder *q) { return q->head ? &q->head->piece : NULL; }

void mc_reorder_pop(mc_reorder *q) {
    mc_reorder_node *node = q->head;
    if (!(q->head = node->next))
        q->tail = NULL;
    q->memory -= sizeof *node + node->piece.len;
    q->count--;
    free(node);
}

void mc_reorder_free(mc_reorder *q) {
    while (q->head)
        mc_reorder_pop(q);
}
