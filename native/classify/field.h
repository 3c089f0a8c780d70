/* Reads the header field that a filter names. */
#ifndef MC_FIELD_H
#define MC_FIELD_H

#include "classify/classifier.h"

static inline uint64_t mc_field_read(const mc_field *f, const mc_packet *p) {
    uint64_t at = f->offset;
    switch (f->kind) {
    case MC_FIELD_ETHERTYPE: return p->at.ethertype;
    case MC_FIELD_PROTOCOL: return p->at.version ? p->at.protocol : MC_FIELD_ABSENT;
    case MC_FIELD_LATER_FRAGMENT: return p->at.later_fragment;
    case MC_FIELD_VLAN: return p->at.vlan[f->offset & 1];
    case MC_FIELD_LENGTH: return (uint64_t)p->frame.len + p->frame.missing;
    case MC_FIELD_TRANSPORT:
        if (!p->at.version)
            return MC_FIELD_ABSENT;
        at += p->at.transport;
        break;
    case MC_FIELD_NETWORK: at += p->at.network; break;
    case MC_FIELD_ETHERNET:
        if (p->frame.link != MC_LINK_ETHERNET)
            return MC_FIELD_ABSENT;
        break;
    }
    if (at + f->size > p->frame.len)
        return MC_FIELD_ABSENT;
    const uint8_t *bytes = p->frame.data + at;
    return f->mask & (f->size == 4 ? mc_get32(bytes) : f->size == 2 ? mc_get16(bytes) : *bytes);
}

#endif
