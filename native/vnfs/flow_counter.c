/* Flow records. With millions of flows the cost is in cache misses, so the state is kept to 32
 * bytes: a direction's two counters share a word, and a flow that fills one goes on in a new
 * record. */
#include <middleclick_vnf.h>

#define BYTE_BITS 38
#define BYTES ((UINT64_C(1) << BYTE_BITS) - 1)
#define NEARLY_FULL (UINT64_C(1) << 63 | UINT64_C(1) << (BYTE_BITS - 1))

typedef struct {
    int64_t start, end;
    uint64_t server, client; /* packets above, bytes below */
} record;

static void report(mc_call *call, void *state) {
    const record *r = state;
    const mc_value values[] = {
        {"start", MC_TIME, .number = (uint64_t)r->start},
        {"end", MC_TIME, .number = (uint64_t)r->end},
        {"packets", .number = (r->client >> BYTE_BITS) + (r->server >> BYTE_BITS)},
        {"bytes", .number = (r->client & BYTES) + (r->server & BYTES)},
        {"client_packets", .number = r->client >> BYTE_BITS},
        {"client_bytes", .number = r->client & BYTES},
        {"server_packets", .number = r->server >> BYTE_BITS},
        {"server_bytes", .number = r->server & BYTES},
    };
    call->api->emit(call, "flow", values, sizeof values / sizeof *values);
}

static mc_verdict count(mc_call *call, mc_packet *p, void *state) {
    record *r = state;
    uint64_t used = r->client | r->server;
    if (__builtin_expect(!used || used & NEARLY_FULL, 0)) {
        if (used)
            report(call, r);
        *r = (record){.start = p->frame.time};
    }
    r->end = p->frame.time;
    *(p->from_client ? &r->client : &r->server) +=
        (uint64_t)p->wire_frames << BYTE_BITS | p->wire_bytes;
    return MC_PASS;
}

MC_EXPORT const mc_vnf_class mc_flow_counter = {MC_VNF_ABI, sizeof(record), .process = count,
                                                .close = report};
