/* Content codings, streaming, through the system's zlib, Brotli and Zstandard. */
#ifndef MC_CODEC_H
#define MC_CODEC_H

#include "store/bytes.h"

typedef enum { MC_IDENTITY, MC_GZIP, MC_DEFLATE, MC_BROTLI, MC_ZSTD, MC_UNKNOWN_CODING } mc_coding;

/* About what one of them takes while it runs. */
#define MC_CODEC_MEMORY ((size_t)1 << 20)

typedef struct mc_codecs mc_codecs;
typedef struct mc_codec mc_codec;

/* The libraries that are there; free() it after its codecs. */
mc_codecs *mc_codecs_load(void);
/* A bit for each coding that can be used. */
unsigned mc_codecs_known(const mc_codecs *all);
/* Why a coding cannot be. */
const char *mc_coding_lack(mc_coding coding);

typedef struct {
    const uint8_t *in;
    size_t in_len;
    uint8_t *out;
    size_t out_len; /* the room that is left */
} mc_buffers;

typedef enum { MC_CODEC_MORE, MC_CODEC_FLUSH, MC_CODEC_END } mc_codec_step;

mc_codec *mc_codec_new(const mc_codecs *all, mc_coding coding, bool encodes);
/* Moves the buffers on. Call it again while there is input, or while it fills the output. False if
 * the data is damaged. */
bool mc_codec_run(mc_codec *c, mc_buffers *b, mc_codec_step step);
/* True if the input so far is a whole coded stream. */
bool mc_codec_is_complete(const mc_codec *c);
void mc_codec_free(mc_codec *c);

#endif
