/* Answers for the box's own addresses. */
#include <string.h>

#include "vnfs/neighbour.h"

static const mc_address *own(const mc_addresses *list, uint8_t version, const uint8_t *address) {
    for (const mc_address *a = list->entries; a < list->entries + list->count; a++)
        if (a->role != MC_ROUTER && a->version == version &&
            !memcmp(a->address, address, version == 4 ? 4 : 16))
            return a;
    return NULL;
}

static mc_verdict process(mc_call *call, mc_packet *p, void *state) {
    (void)state;
    mc_neighbour_message m;
    if (mc_neighbour_read(p, &m) && !m.is_answer && own(call->self, m.version, m.target)) {
        mc_neighbour_message answer = m;
        answer.is_answer = true;
        memcpy(answer.mac, call->mac, 6);
        mc_neighbour_send(call, p, !p->frame.from, m.mac, &answer);
        return MC_TAKE;
    }
    if (!mc_is_whole(p) || !mc_is_echo(p) || mc_transport(p)[0] != (p->at.version == 4 ? 8 : 128))
        return MC_PASS;
    const mc_address *pinged = own(call->self, p->at.version, mc_destination(p));
    if (!pinged || pinged->role != MC_OWN_AND_PINGED)
        return MC_PASS;
    call->api->reply(call, p, mc_payload(p), mc_payload_len(p));
    return MC_TAKE;
}

MC_EXPORT const mc_vnf_class mc_arp_responder = {MC_VNF_ABI, .process = process};
