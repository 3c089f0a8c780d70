#include "wire/segment.h"

static void read_option(mc_segment *s, const uint8_t *option, uint8_t at) {
    uint8_t kind = option[0], len = option[1];
    if (kind == MC_OPTION_TIMESTAMP && len == 10) {
        s->timestamp_at = at;
        s->tsval = mc_get32(option + 2);
        s->tsecr = mc_get32(option + 6);
    } else if (kind == MC_OPTION_SACK && len >= 10 && len % 8 == 2) {
        s->sack_at = at;
        s->sack_count = len / 8;
    } else if (kind == MC_OPTION_MSS && len == 4) {
        s->mss = mc_get16(option + 2);
    } else if (kind == MC_OPTION_SCALE && len == 3) {
        s->scale_at = at;
        s->scale = MC_MIN(option[2], 14); /* RFC 7323, 2.3 */
    } else if (kind == MC_OPTION_SACK_PERMITTED && len == 2) {
        s->sack_permitted = true;
    } else if (kind == MC_OPTION_MD5 || kind == MC_OPTION_AUTHENTICATION) {
        s->is_signed = true;
    } else if (kind == MC_OPTION_MULTIPATH) {
        s->multipath_at = at;
    }
}

void mc_segment_read(mc_segment *s, mc_packet *p) {
    const uint8_t *tcp = mc_transport(p);
    *s = (mc_segment){.packet = p,
                      .seq = mc_get32(tcp + 4),
                      .ack = mc_get32(tcp + 8),
                      .len = mc_payload_len(p) + p->at.cut,
                      .flags = tcp[13],
                      .window = mc_get16(tcp + 14),
                      .urgent = mc_get16(tcp + 18)};
    uint32_t end = p->at.payload - p->at.transport;
    for (uint32_t at = 20; at + 1 < end && tcp[at] != MC_OPTION_END;) {
        if (tcp[at] == MC_OPTION_NOP) {
            at++;
            continue;
        }
        if (tcp[at + 1] < 2 || at + tcp[at + 1] > end)
            break;
        read_option(s, tcp + at, (uint8_t)at);
        at += tcp[at + 1];
    }
}

uint32_t mc_segment_sack(const mc_segment *s, unsigned block, unsigned edge) {
    return mc_get32(mc_transport(s->packet) + s->sack_at + 2 + block * 8 + edge * 4);
}
