#include "store/bytes.h"

#include <stdlib.h>
#include <string.h>

bool mc_bytes_reserve(mc_bytes *b, size_t total) {
    if (total <= b->cap)
        return true;
    size_t cap = MC_MAX(MC_MAX(b->cap * 2, total), 96);
    uint8_t *data = realloc(b->data, cap);
    if (!data)
        return false;
    b->data = data;
    b->cap = cap;
    return true;
}

void mc_bytes_remove(mc_bytes *b, size_t at, size_t len) {
    if (!len)
        return;
    memmove(b->data + at, b->data + at + len, b->len - at - len);
    b->len -= len;
}

void mc_bytes_free(mc_bytes *b) {
    free(b->data);
    *b = (mc_bytes){0};
}
