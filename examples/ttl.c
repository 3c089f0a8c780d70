/* Caps the time to live, and reports for each flow how often it did. */
#include <middleclick_vnf.h>

static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    const uint8_t *most = call->self;
    uint64_t *capped = state;
    if (!p->at.version)
        return MC_PASS;
    const uint8_t *ttl = mc_network(p) + (p->at.version == 4 ? 8 : 7);
    if (*ttl > *most)
        *capped += call->api->write(p, ttl, most, 1);
    return MC_PASS;
}

static void report(mc_call *call, void *state) {
    call->api->emit(call, "capped", &(mc_value){"packets", .number = *(uint64_t *)state}, 1);
}

MC_EXPORT const mc_vnf_class cap_ttl = {MC_VNF_ABI, sizeof(uint64_t), .process = process,
                                        .close = report};
