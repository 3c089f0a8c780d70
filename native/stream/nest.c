/* One message of a context that is written in Python: a pipe with a single VNF, inside the reader
 * of the context's own code. */
#include <stdlib.h>

#include "stream/pipe.h"

struct mc_nest {
    mc_pipe pipe;
    mc_stream_vnf vnf;
    mc_reader reader;
    mc_bytes output;
};

static void collect(mc_pipe *pipe, const uint8_t *data, size_t len) {
    pipe->closed |= !mc_bytes_append(&((mc_nest *)pipe)->output, data, len);
}

mc_nest *mc_nest_new(const mc_reader *outer, void *binding, mc_access access) {
    mc_nest *n = calloc(1, sizeof *n);
    if (!n)
        return NULL;
    n->vnf = *outer->vnf;
    n->vnf.binding = binding;
    n->vnf.access = access;
    n->vnf.layer = NULL;
    n->pipe.output = collect;
    mc_pipe_nest(&n->pipe, outer->pipe, &n->reader);
    mc_pipe_add(&n->pipe, &n->vnf);
    mc_pipe_start(&n->pipe);
    return n;
}

bool mc_nest_push(mc_nest *n, const mc_reader *outer, const uint8_t *data, size_t len, bool end,
                  mc_slice *output) {
    n->output.len = 0;
    n->pipe.header = outer->pipe->header;
    mc_pipe_push(&n->pipe, data, len);
    if (end)
        mc_pipe_end(&n->pipe);
    *output = (mc_slice){n->output.data, n->output.len};
    return !n->pipe.closed;
}

void mc_nest_free(mc_nest *n) {
    mc_pipe_free(&n->pipe);
    mc_bytes_free(&n->output);
    free(n);
}
