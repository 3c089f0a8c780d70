/* The code that has a vector form and a portable one. */
#include "match/literals.h"
#include "tests/check.h"
#include "wire/checksum.h"

void sums_match_the_definition(rng *r) {
    for (int round = 0; round < 30; round++) {
        size_t len = pick(r, round ? 300 : 70000);
        uint8_t *data = malloc(len + 1), *odd = data + 1, floor = pick(r, 2) ? 0xff : 0;
        uint32_t expected = 0;
        for (size_t i = 0; i < len; i++) {
            odd[i] = (uint8_t)(pick(r, 256) | floor);
            expected += (uint32_t)odd[i] << (i % 2 ? 0 : 8);
            expected = (expected & 0xffff) + (expected >> 16);
        }
        CHECK(mc_sum(odd, len) == expected && mc_sum_portable(odd, len) == expected);
        if (len >= 8) {
            mc_put16(odd, 0);
            mc_put16(odd, (uint16_t)~mc_sum(odd, len));
            mc_sum_replace(odd, odd + 4, (uint8_t[]){1, 2, (uint8_t)pick(r, 256), 4}, 4);
            CHECK(mc_sum(odd, len) == 0xffff && odd[5] == 2);
        }
        free(data);
    }
}

/* The first place where a literal is, or may yet be. */
static mc_match naive(const uint8_t *literals, const size_t *lens, size_t count,
                      const uint8_t *text, size_t len, bool final) {
    for (size_t at = 0; at < len; at++) {
        size_t longest = 0;
        const uint8_t *literal = literals;
        for (size_t i = 0; i < count; literal += lens[i++]) {
            if (memcmp(text + at, literal, MC_MIN(lens[i], len - at)))
                continue;
            if (lens[i] <= len - at)
                longest = MC_MAX(longest, lens[i]);
            else if (!final)
                return (mc_match){at, 0};
        }
        if (longest)
            return (mc_match){at, longest};
    }
    return (mc_match){len, 0};
}

void literals_match_a_naive_search(rng *r) {
    uint8_t literals[200], alphabet[4];
    size_t lens[20], count = 1 + pick(r, pick(r, 2) ? 20 : 2), total = 0;
    for (int i = 0; i < 4; i++)
        alphabet[i] = (uint8_t)pick(r, 256);
    for (size_t i = 0; i < count; i++)
        for (size_t end = total + (lens[i] = 1 + pick(r, 7)); total < end;)
            literals[total++] = alphabet[pick(r, 3)];
    mc_literals *set = mc_literals_new(literals, lens, count);
    for (int round = 0; round < 200; round++) {
        size_t len = 1 + pick(r, 300), plain = pick(r, len);
        uint8_t *text = malloc(len);
        for (size_t i = 0; i < len; i++)
            text[i] = alphabet[i < plain && pick(r, 50) ? 3 : pick(r, 4)];
        bool final = pick(r, 2);
        mc_match expected = naive(literals, lens, count, text, len, final);
        mc_match fast = mc_literals_find(set, text, len, final);
        mc_match slow = mc_literals_find_portable(set, text, len, final);
        CHECK(fast.start == expected.start && fast.len == expected.len);
        CHECK(slow.start == expected.start && slow.len == expected.len);
        free(text);
    }
    mc_literals_free(set);
}
