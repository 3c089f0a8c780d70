#include <middleclick_vnf.h>

typedef struct {
    int64_t start, end;
    struct {
        uint64_t packets, bytes;
    } by[2]; /* the server, the client */
} record;

static mc_verdict count(mc_call *call, mc_packet *p, void *state) {
    (void)call;
    record *r = state;
    if (!r->start)
        r->start = p->frame.time;
    r->end = p->frame.time;
    r->by[p->from_client].packets += p->wire_frames;
    r->by[p->from_client].bytes += p->wire_bytes;
    return MC_PASS;
}

static void report(mc_call *call, void *state) {
    const record *r = state;
    const mc_value values[] = {
        {"start", MC_TIME, .number = (uint64_t)r->start},
        {"end", MC_TIME, .number = (uint64_t)r->end},
        {"packets", .number = r->by[0].packets + r->by[1].packets},
        {"bytes", .number = r->by[0].bytes + r->by[1].bytes},
        {"client_packets", .number = r->by[1].packets},
        {"client_bytes", .number = r->by[1].bytes},
        {"server_packets", .number = r->by[0].packets},
        {"server_bytes", .number = r->by[0].bytes},
    };
    call->api->emit(call, "flow", values, sizeof values / sizeof *values);
}

MC_EXPORT const mc_vnf_class mc_flow_counter = {MC_VNF_ABI, sizeof(record), .process = count,
                                                .close = report};
