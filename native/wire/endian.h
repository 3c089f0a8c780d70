/* Unaligned loads and stores in network byte order. */
#ifndef MC_ENDIAN_H
#define MC_ENDIAN_H

#include <stdint.h>

static inline uint16_t mc_get16(const uint8_t *p) { return (uint16_t)(p[0] << 8 | p[1]); }
static inline uint32_t mc_get32(const uint8_t *p) {
    return (uint32_t)mc_get16(p) << 16 | mc_get16(p + 2);
}

static inline void mc_put16(uint8_t *p, uint32_t value) {
    p[0] = (uint8_t)(value >> 8);
    p[1] = (uint8_t)value;
}

static inline void mc_put32(uint8_t *p, uint32_t value) {
    mc_put16(p, value >> 16);
    mc_put16(p + 2, value);
}

#endif
