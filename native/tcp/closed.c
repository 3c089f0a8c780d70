/* Late segments of an edited connection that has ended. No payload passes any more. */
#include <string.h>

#include "tcp/tcp.h"

/* The ACK field says where the sender is in its own numbers, so it accepts this reset whatever was
 * edited (RFC 9293, 3.10.7.1). */
void mc_closed_answer(mc_stage *stage, const mc_segment *s) {
    mc_packet *p = s->packet;
    uint8_t *tcp = mc_transport(p);
    mc_packet_mirror(p);
    p->frame.from = !p->frame.from;
    p->end = !p->end;
    mc_put32(tcp + 4, s->ack);
    mc_put32(tcp + 8, 0);
    tcp[12] = 5 << 4;
    tcp[13] = MC_RST;
    mc_put16(tcp + 14, 0);
    p->at.payload = p->at.transport + 20;
    mc_tcp_send_bare(stage, p);
}

/* After both FINs, all that is left to do is to repeat a FIN or an ACK. Old data goes on without
 * its bytes, and draws the ACK that its sender has missed. */
static void pass_shifted(mc_stage *stage, const mc_tcp_slot *slot, const mc_segment *s) {
    mc_packet *p = s->packet;
    uint8_t *tcp = mc_transport(p);
    uint32_t acked = slot->shift[!p->end];
    mc_put32(tcp + 4, s->seq + (s->flags & MC_FIN ? s->len : 0) + slot->shift[p->end]);
    if (s->flags & MC_ACK)
        mc_put32(tcp + 8, stage->engine->config.live ? s->ack - acked : s->ack + acked);
    if (s->sack_at && acked)
        memset(tcp + s->sack_at, MC_OPTION_NOP, tcp[s->sack_at + 1]);
    mc_tcp_send_bare(stage, p);
}

void mc_closed_segment(mc_stage *stage, const mc_tcp_slot *slot, const mc_segment *s) {
    mc_engine *e = stage->engine;
    if (slot->fate != MC_TCP_DONE) {
        e->count.dropped_closed++;
        if (e->config.live && (s->flags & (MC_ACK | MC_RST)) == MC_ACK)
            mc_closed_answer(stage, s);
    } else if (s->flags & MC_SYN || (s->len && !(s->flags & MC_FIN) && !e->config.live)) {
        e->count.dropped_stale++;
    } else {
        pass_shifted(stage, slot, s);
    }
}
