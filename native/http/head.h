/* The start line and header fields of an HTTP/1 message (RFC 9112). */
#ifndef MC_HEAD_H
#define MC_HEAD_H

#include "http/codec.h"

typedef struct {
    int64_t length; /* Content-Length, or -1 */
    mc_coding coding;
    uint16_t status; /* 0 in a request */
    bool old;        /* HTTP/1.0 */
    bool chunked, transfer_coded;
    bool is_head, is_connect;
    bool upgrades, expects, closes;
    bool is_event_stream;
} mc_head;

typedef enum { MC_LINE_OPEN, MC_LINE_LIKELY, MC_LINE_HTTP, MC_LINE_OTHER } mc_line;

/* What the first bytes of a connection's direction are. LIKELY: not yet a whole line, but nothing
 * other than HTTP starts so. HTTP includes a line that some server would take for HTTP. */
mc_line mc_head_sniff(const uint8_t *data, size_t len, bool is_request);
/* Returns NULL, or what is wrong with it. The head includes its empty last line. */
const char *mc_head_parse(mc_head *h, const mc_bytes *text, bool is_request);
/* The same for the fields of a trailer. */
const char *mc_trailer_check(const mc_bytes *text);
/* Removes the fields with these space-separated names, which are in small letters. */
void mc_fields_remove(mc_bytes *text, bool has_start_line, const char *names);
/* Adds a field, given without its line end. False without memory. */
bool mc_head_add(mc_bytes *text, const char *field);
/* Leaves a request offering only the codings with a bit in `known`. False without memory. */
bool mc_head_limit_codings(mc_bytes *text, unsigned known);

#endif
