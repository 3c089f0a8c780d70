#include "wire/checksum.h"

#include <arpa/inet.h>
#include <string.h>

static uint16_t fold(uint64_t sum) {
    sum = (sum & 0xffffffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return (uint16_t)((sum & 0xffff) + (sum >> 16));
}

/* Sums in the machine's byte order; swapping once at the end gives the same (RFC 1071, 2.B). */
static uint64_t add_words(uint64_t sum, const uint8_t *data, size_t len) {
    for (uint32_t word; len >= 4; data += 4, len -= 4) {
        memcpy(&word, data, 4);
        sum += word;
    }
    if (len >= 2)
        sum += htons(mc_get16(data));
    return len & 1 ? sum + htons((uint16_t)(data[len - 1] << 8)) : sum;
}

uint16_t mc_sum_portable(const uint8_t *data, size_t len) {
    return ntohs(fold(add_words(0, data, len)));
}

#ifdef __x86_64__
#include <immintrin.h>

__attribute__((target("avx2"))) static uint16_t sum_avx2(const uint8_t *data, size_t len) {
    __m256i both = _mm256_setzero_si256(), high = both;
#pragma GCC unroll 4
    for (; len >= 32; data += 32, len -= 32) {
        __m256i words = _mm256_loadu_si256((const __m256i *)data);
        both = _mm256_add_epi64(both, words);
        high = _mm256_add_epi64(high, _mm256_srli_epi64(words, 32));
    }
    /* `both` is low + (high << 32), and loses only bits of the second term when it wraps. */
    __m256i low = _mm256_sub_epi64(both, _mm256_slli_epi64(high, 32));
    uint64_t lanes[4];
    _mm256_storeu_si256((__m256i *)lanes, _mm256_add_epi64(low, high));
    return ntohs(fold(add_words(lanes[0] + lanes[1] + lanes[2] + lanes[3], data, len)));
}
#endif

uint16_t mc_sum(const uint8_t *data, size_t len) {
#ifdef __x86_64__
    if (len >= 64 && __builtin_cpu_supports("avx2"))
        return sum_avx2(data, len);
#endif
    return mc_sum_portable(data, len);
}

void mc_sum_replace(uint8_t *field, uint8_t *at, const uint8_t *bytes, size_t len) {
    uint64_t sum = (uint16_t)~mc_get16(field);
    bool changed = false;
    for (size_t i = 0; i < len; i += 2) {
        uint16_t old = mc_get16(at + i), new = mc_get16(bytes + i);
        sum += (uint16_t)~old + new;
        changed |= old != new;
        mc_put16(at + i, new);
    }
    if (changed)
        mc_put16(field, (uint16_t)~fold(sum));
}

/* Where the transport header keeps an Internet checksum; 0 if it has none. */
static uint32_t field_offset(const mc_packet *p) {
    return p->at.protocol == MC_TCP ? 16 : p->at.protocol == MC_UDP ? 6 : mc_is_icmp(p) ? 2 : 0;
}

static uint16_t pseudo_header(const mc_packet *p, uint32_t len) {
    if (p->at.protocol == MC_ICMP)
        return 0;
    uint64_t addresses = p->at.version == 4
                             ? add_words(0, mc_source(p), 8)
                             : add_words(add_words(0, mc_source(p), 16), mc_destination(p), 16);
    return fold((uint64_t)ntohs(fold(addresses)) + p->at.protocol + len);
}

mc_check mc_packet_check(mc_packet *p) {
    const uint8_t *ip = mc_network(p);
    if (p->at.version == 4 && mc_sum(ip, p->at.transport - p->at.network) != 0xffff)
        return mc_get16(ip + 10) ? MC_CHECK_BAD : MC_CHECK_UNKNOWN;
    if (p->at.cut)
        return MC_CHECK_UNKNOWN;
    if (p->frame.sum != MC_SUM_UNCHECKED || !field_offset(p))
        return MC_CHECK_GOOD;
    uint32_t len = p->at.end - p->at.transport;
    uint16_t pseudo = pseudo_header(p, len), field = mc_get16(mc_transport(p) + field_offset(p));
    if (p->at.protocol == MC_UDP && p->at.version == 4 && !field)
        return MC_CHECK_GOOD; /* the sender computed none (RFC 768) */
    if (fold((uint64_t)pseudo + mc_sum(mc_transport(p), len)) == 0xffff) {
        p->frame.sum = MC_SUM_VERIFIED;
        return MC_CHECK_GOOD;
    }
    bool unfinished = !field || field == pseudo || field == pseudo_header(p, 0);
    return unfinished ? MC_CHECK_UNKNOWN : MC_CHECK_BAD;
}

void mc_packet_seal_ip(mc_packet *p) {
    if (p->at.pppoe)
        mc_put16(mc_network(p) - 4, p->at.end + p->at.cut - p->at.network + 2);
    if (p->at.version != 4)
        return;
    uint8_t *ip = mc_network(p);
    mc_put16(ip + 10, 0);
    mc_put16(ip + 10, (uint16_t)~mc_sum(ip, p->at.transport - p->at.network));
}

/* The field holds the pseudo-header's sum. */
static void finish(mc_packet *p, uint32_t len) {
    uint16_t sum = (uint16_t)~mc_sum(mc_transport(p), len);
    mc_put16(mc_transport(p) + field_offset(p), sum || p->at.protocol != MC_UDP ? sum : 0xffff);
    p->frame.sum = MC_SUM_VERIFIED;
}

void mc_packet_seal(mc_packet *p, bool offload) {
    uint32_t total = p->at.end + p->at.cut - p->at.network - (p->at.version == 6 ? 40 : 0);
    mc_put16(mc_network(p) + (p->at.version == 4 ? 2 : 4), total <= 0xffff ? total : 0);
    p->at.overlong = false;
    mc_packet_seal_ip(p);
    if (!field_offset(p))
        return;

    uint8_t *header = mc_transport(p), *field = header + field_offset(p);
    uint32_t captured = p->at.end - p->at.transport, len = captured + p->at.cut;
    if (p->at.protocol == MC_UDP)
        mc_put16(header + 4, len);
    mc_put16(field, pseudo_header(p, len));
    if (offload && !mc_is_icmp(p) && !p->at.wrapping) {
        p->frame.sum = MC_SUM_PARTIAL;
        p->frame.sum_start = (uint16_t)p->at.transport;
        p->frame.sum_offset = (uint16_t)field_offset(p);
        return;
    }
    finish(p, captured);
}

void mc_packet_finish_sum(mc_packet *p) {
    if (!mc_is_whole(p) || p->at.cut || !field_offset(p) || mc_is_icmp(p))
        return;
    uint8_t *field = mc_transport(p) + field_offset(p);
    uint32_t len = p->at.end - p->at.transport;
    if (mc_get16(field) == pseudo_header(p, len))
        finish(p, len);
}

void mc_packet_spoil(mc_packet *p) {
    uint8_t *field = mc_transport(p) + field_offset(p);
    if (field_offset(p))
        mc_put16(field, mc_get16(field) == 0x5555 ? 0x3333 : 0x5555);
    p->frame.sum = MC_SUM_UNCHECKED;
}

static bool overlaps(size_t at, size_t len, size_t start, size_t end) {
    return at < end && start < at + len;
}

static void adjust(uint8_t *field, uint16_t gain) {
    mc_put16(field, (uint16_t)~fold((uint16_t)~mc_get16(field) + (uint64_t)gain));
}

/* A partial checksum covers the pseudo-header alone, and is not inverted. */
static void adjust_transport(mc_packet *p, uint16_t gain, bool in_pseudo_header) {
    uint8_t *field = mc_transport(p) + field_offset(p);
    if (p->frame.sum == MC_SUM_PARTIAL) {
        if (in_pseudo_header)
            mc_put16(field, fold((uint64_t)mc_get16(field) + gain));
    } else if (p->at.protocol != MC_UDP || mc_get16(field)) {
        adjust(field, gain);
        if (p->at.protocol == MC_UDP && !mc_get16(field))
            mc_put16(field, 0xffff);
    }
}

bool mc_packet_write(mc_packet *p, size_t at, const void *bytes, size_t len) {
    if (at > p->frame.len || len > p->frame.len - at)
        return false;
    uint8_t *to = p->frame.data + at;
    if (!p->at.version || at + len <= p->at.network || !memcmp(to, bytes, len))
        return memmove(to, bytes, len);
    size_t sum = p->at.transport + field_offset(p), address = mc_address_len(p);
    size_t source = (size_t)(mc_source(p) - p->frame.data), destination = p->at.destination;
    bool summed = field_offset(p) && !p->at.later_fragment && sum + 2 <= p->at.end;
    bool in_ip = at < p->at.transport, ipv4 = p->at.version == 4;
    bool in_address = (at >= source && at + len <= source + address) ||
                      (at >= destination && at + len <= destination + address);
    if (at < p->at.network || at + len > (in_ip ? p->at.transport : p->at.end) ||
        (summed && overlaps(at, len, sum, sum + 2)) ||
        (ipv4 && overlaps(at, len, p->at.network + 10, p->at.network + 12)) ||
        (!in_address && (overlaps(at, len, source, source + address) ||
                         overlaps(at, len, destination, destination + address))))
        return false;

    uint16_t gain = fold((uint64_t)mc_sum(bytes, len) + (uint16_t)~mc_sum(to, len));
    if ((at - p->at.network) % 2)
        gain = (uint16_t)(gain << 8 | gain >> 8);
    memmove(to, bytes, len);
    if (in_ip && ipv4)
        adjust(mc_network(p) + 10, gain);
    if (summed && (!in_ip || (in_address && p->at.protocol != MC_ICMP)))
        adjust_transport(p, gain, in_ip);
    return true;
}
