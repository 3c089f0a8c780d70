#include "http/codec.h"

#include <stdlib.h>

#include "io/symbols.h"

/* zlib's z_stream. */
typedef struct {
    const uint8_t *next_in;
    unsigned avail_in;
    unsigned long total_in;
    uint8_t *next_out;
    unsigned avail_out;
    unsigned long total_out;
    void *internal[5];
    int data_type;
    unsigned long reserved[2];
} z_stream;

/* Zstandard's ZSTD_inBuffer and ZSTD_outBuffer. */
typedef struct {
    const void *data;
    size_t size, at;
} zstd_buffer;

struct mc_codecs {
    unsigned known;
    struct {
        int (*start_decoder)(z_stream *, int, const char *, int);
        int (*start_encoder)(z_stream *, int, int, int, int, int, const char *, int);
        int (*decode)(z_stream *, int), (*encode)(z_stream *, int);
        int (*end_decoder)(z_stream *), (*end_encoder)(z_stream *), (*reset)(z_stream *, int);
    } zlib;
    struct {
        void *(*create)(void *, void *, void *);
        int (*run)(void *, size_t *, const uint8_t **, size_t *, uint8_t **, size_t *);
        void (*destroy)(void *);
    } unbrotli;
    struct {
        void *(*create)(void *, void *, void *);
        int (*set)(void *, int, uint32_t);
        int (*run)(void *, int, size_t *, const uint8_t **, size_t *, uint8_t **, size_t *);
        void (*destroy)(void *);
    } brotli;
    struct {
        void *(*new_decoder)(void), *(*new_encoder)(void);
        size_t (*set_decoder)(void *, int, int), (*set_encoder)(void *, int, int);
        size_t (*decode)(void *, zstd_buffer *, zstd_buffer *);
        size_t (*encode)(void *, zstd_buffer *, zstd_buffer *, int);
        size_t (*free_decoder)(void *), (*free_encoder)(void *);
        unsigned (*is_error)(size_t);
    } zstd;
};

struct mc_codec {
    const mc_codecs *all;
    mc_coding coding;
    bool encodes, complete;
    bool sniffed; /* deflate: whether it has zlib's wrapper is known */
    void *state;
    z_stream z;
};

mc_codecs *mc_codecs_load(void) {
    mc_codecs *all = calloc(1, sizeof *all);
    if (!all)
        return NULL;
    all->known = 1 << MC_IDENTITY;
    if (mc_symbols(
            "libz.so.1", "",
            "inflateInit2_ deflateInit2_ inflate deflate inflateEnd deflateEnd inflateReset2",
            &all->zlib))
        all->known |= 1 << MC_GZIP | 1 << MC_DEFLATE;
    if (mc_symbols("libbrotlidec.so.1", "BrotliDecoder",
                   "CreateInstance DecompressStream DestroyInstance", &all->unbrotli) &&
        mc_symbols("libbrotlienc.so.1", "BrotliEncoder",
                   "CreateInstance SetParameter CompressStream DestroyInstance", &all->brotli))
        all->known |= 1 << MC_BROTLI;
    if (mc_symbols("libzstd.so.1", "ZSTD_",
                   "createDCtx createCCtx DCtx_setParameter CCtx_setParameter decompressStream "
                   "compressStream2 freeDCtx freeCCtx isError",
                   &all->zstd))
        all->known |= 1 << MC_ZSTD;
    return all;
}

unsigned mc_codecs_known(const mc_codecs *all) { return all ? all->known : 1 << MC_IDENTITY; }

const char *mc_coding_lack(mc_coding coding) {
    return coding == MC_BROTLI           ? "a body in br; install libbrotli1"
           : coding == MC_ZSTD           ? "a body in zstd; install libzstd1"
           : coding == MC_UNKNOWN_CODING ? "a body in an unknown coding"
                                         : "a body in gzip or deflate; install zlib1g";
}

/* The encoders are set for speed and a small window. The decoder of zstd takes the 8 MiB window
 * that RFC 9659 allows. */
mc_codec *mc_codec_new(const mc_codecs *all, mc_coding coding, bool encodes) {
    enum {
        LEVEL = 3,
        BROTLI_QUALITY = 1,
        BROTLI_WINDOW = 2,
        ZSTD_LEVEL = 100,
        ZSTD_WINDOW = 101,
        ZSTD_WINDOW_MAX = 100
    };
    mc_codec *c = calloc(1, sizeof *c);
    if (!c)
        return NULL;
    *c = (mc_codec){.all = all,
                    .coding = coding,
                    .encodes = encodes,
                    .sniffed = encodes || coding != MC_DEFLATE};
    int window = coding == MC_GZIP ? 31 : 15, size = sizeof c->z;
    if (coding <= MC_DEFLATE) {
        bool failed = encodes ? all->zlib.start_encoder(&c->z, LEVEL, 8, window, 8, 0, "1", size)
                              : all->zlib.start_decoder(&c->z, window, "1", size);
        c->state = failed ? NULL : &c->z;
    } else if (coding == MC_BROTLI) {
        c->state = (encodes ? all->brotli.create : all->unbrotli.create)(NULL, NULL, NULL);
        if (c->state && encodes)
            all->brotli.set(c->state, BROTLI_QUALITY, LEVEL),
                all->brotli.set(c->state, BROTLI_WINDOW, 18);
    } else if ((c->state = (encodes ? all->zstd.new_encoder : all->zstd.new_decoder)()) &&
               encodes) {
        all->zstd.set_encoder(c->state, ZSTD_LEVEL, 1),
            all->zstd.set_encoder(c->state, ZSTD_WINDOW, 18);
    } else if (c->state) {
        all->zstd.set_decoder(c->state, ZSTD_WINDOW_MAX, 23);
    }
    if (c->state)
        return c;
    free(c);
    return NULL;
}

static bool run_zlib(mc_codec *c, mc_buffers *b, mc_codec_step step) {
    enum { STREAM_END = 1, BUFFER_ERROR = -5, SYNC_FLUSH = 2, FINISH = 4 };
    const mc_codecs *all = c->all;
    /* Some servers send "deflate" bare. No such stream starts as zlib's header does. */
    if (!c->sniffed && b->in_len && (c->sniffed = true) && (*b->in & 0x8f) != 8)
        all->zlib.reset(&c->z, -15);
    if (c->complete && !c->encodes) {
        if (!b->in_len || c->coding != MC_GZIP)
            return !b->in_len;
        all->zlib.reset(&c->z, 31); /* another member */
    }
    unsigned offered = (unsigned)MC_MIN(b->in_len, 1u << 30);
    c->z.next_in = b->in, c->z.avail_in = offered;
    c->z.next_out = b->out, c->z.avail_out = (unsigned)b->out_len;
    int result = c->encodes ? all->zlib.encode(&c->z, step == MC_CODEC_END ? FINISH
                                                      : step               ? SYNC_FLUSH
                                                                           : 0)
                            : all->zlib.decode(&c->z, 0);
    *b = (mc_buffers){c->z.next_in, b->in_len - (offered - c->z.avail_in), c->z.next_out,
                      c->z.avail_out};
    c->complete = result == STREAM_END;
    return !result || result == STREAM_END || result == BUFFER_ERROR;
}

static bool run_brotli(mc_codec *c, mc_buffers *b, mc_codec_step step) {
    if (c->encodes)
        return c->all->brotli.run(c->state, (int)step, &b->in_len, &b->in, &b->out_len, &b->out,
                                  NULL);
    if (c->complete)
        return !b->in_len;
    int result = c->all->unbrotli.run(c->state, &b->in_len, &b->in, &b->out_len, &b->out, NULL);
    c->complete = result == 1;
    return result;
}

static bool run_zstd(mc_codec *c, mc_buffers *b, mc_codec_step step) {
    if (c->complete && !b->in_len)
        return true;
    zstd_buffer in = {b->in, b->in_len, 0}, out = {b->out, b->out_len, 0};
    size_t result = c->encodes ? c->all->zstd.encode(c->state, &out, &in, (int)step)
                               : c->all->zstd.decode(c->state, &out, &in);
    *b = (mc_buffers){in.at ? b->in + in.at : b->in, b->in_len - in.at, b->out + out.at,
                      b->out_len - out.at};
    c->complete = !result && (!c->encodes || step == MC_CODEC_END);
    return !c->all->zstd.is_error(result);
}

bool mc_codec_run(mc_codec *c, mc_buffers *b, mc_codec_step step) {
    return (c->coding == MC_ZSTD     ? run_zstd
            : c->coding == MC_BROTLI ? run_brotli
                                     : run_zlib)(c, b, step);
}

bool mc_codec_is_complete(const mc_codec *c) { return c->complete; }

void mc_codec_free(mc_codec *c) {
    if (!c)
        return;
    const mc_codecs *all = c->all;
    if (c->coding <= MC_DEFLATE)
        (c->encodes ? all->zlib.end_encoder : all->zlib.end_decoder)(&c->z);
    else if (c->coding == MC_BROTLI)
        (c->encodes ? all->brotli.destroy : all->unbrotli.destroy)(c->state);
    else
        (c->encodes ? all->zstd.free_encoder : all->zstd.free_decoder)(c->state);
    free(c);
}
