/* A token bucket, kept as the time at which the session will have paid for what it has sent. */
#include <middleclick_vnf.h>

typedef struct {
    double per_packet, per_byte; /* what each costs, in nanoseconds */
    double burst;
} options;

typedef struct {
    int64_t latest;
    double debt; /* in nanoseconds, as of `latest` */
} bucket;

static mc_verdict limit(mc_call *call, mc_packet *p, void *state) {
    const options *o = call->self;
    bucket *b = state;
    if (p->frame.time > b->latest) {
        b->debt = MC_MAX(b->debt - (double)(p->frame.time - b->latest), 0);
        b->latest = p->frame.time;
    }
    /* Any credit admits a packet, so one that is larger than the whole burst is not starved. */
    if (b->debt >= o->burst)
        return MC_DROP;
    b->debt += MC_MAX(o->per_packet * p->wire_frames, o->per_byte * p->wire_bytes);
    return MC_PASS;
}

MC_EXPORT const mc_vnf_class mc_rate_limiter = {MC_VNF_ABI, sizeof(bucket), .process = limit};
