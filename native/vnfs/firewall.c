/* Drop and Firewall. The rules are in the chain's classifier, so little is left to do here. */
#include <middleclick_vnf.h>

static mc_verdict drop(mc_call *call, mc_packet *p, void *state) {
    (void)call, (void)p, (void)state;
    return MC_DROP;
}

/* A packet that the rules allow opens its flow in both directions. */
static mc_verdict guard(mc_call *call, mc_packet *p, void *state) {
    (void)call;
    bool *allowed = state;
    if (!*allowed && p->matched)
        return MC_REFUSE;
    *allowed |= !p->related;
    return MC_PASS;
}

MC_EXPORT const mc_vnf_class mc_drop = {MC_VNF_ABI, .process = drop};
MC_EXPORT const mc_vnf_class mc_stateful_firewall = {MC_VNF_ABI, sizeof(bool), .process = guard};
