/* An Aho-Corasick automaton decides; a vector scan for the literals' first two bytes skips the
 * text in which the automaton would stay at its root. */
#include "match/literals.h"

#include <stdlib.h>
#include <string.h>

#define TABLE_LIMIT ((size_t)256 << 20)

typedef struct {
    uint32_t matched; /* the longest literal that ends here */
    uint32_t open;    /* the longest suffix that more text could extend into a literal */
} state;

struct mc_literals {
    uint8_t column[256]; /* bytes that no literal holds share a column */
    size_t columns;
    uint32_t *next;
    state *states;
    /* For the first and second byte, by low and high nibble: a bit for each of 8 groups of
     * literals that allows the nibble there. */
    uint8_t nibbles[2][2][16];
};

static void add_to_scan(mc_literals *set, const uint8_t *literal, size_t len, uint8_t group) {
    for (size_t i = 0; i < 2; i++)
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            if (i >= len || (literal[i] & 15) == nibble)
                set->nibbles[i][0][nibble] |= group;
            if (i >= len || literal[i] >> 4 == nibble)
                set->nibbles[i][1][nibble] |= group;
        }
}

static void build_trie(mc_literals *set, const uint8_t *text, const size_t *lens, size_t count) {
    uint32_t states = 1;
    for (size_t i = 0; i < count; text += lens[i++]) {
        uint32_t at = 0;
        for (uint32_t depth = 0; depth < lens[i]; depth++) {
            uint32_t *edge = &set->next[at * set->columns + set->column[text[depth]]];
            set->states[at].open = depth;
            at = *edge ? *edge : (*edge = states++);
        }
        set->states[at].matched = (uint32_t)lens[i];
        add_to_scan(set, text, lens[i], (uint8_t)(1u << i % 8));
    }
}

/* Breadth first, each state inherits from its longest proper suffix. */
static bool link_suffixes(mc_literals *set, size_t states) {
    struct {
        uint32_t state, suffix;
    } *queue = calloc(states, sizeof *queue);
    if (!queue)
        return false;
    for (size_t head = 0, tail = 1; head < tail; head++) {
        uint32_t at = queue[head].state, suffix = queue[head].suffix;
        if (!set->states[at].matched)
            set->states[at].matched = set->states[suffix].matched;
        if (!set->states[at].open)
            set->states[at].open = set->states[suffix].open;
        for (size_t c = 0; c < set->columns; c++) {
            uint32_t *edge = &set->next[at * set->columns + c];
            uint32_t fallback = at ? set->next[suffix * set->columns + c] : 0;
            if (*edge) {
                queue[tail].state = *edge;
                queue[tail++].suffix = fallback;
            } else {
                *edge = fallback;
            }
        }
    }
    free(queue);
    return true;
}

mc_literals *mc_literals_new(const uint8_t *text, const size_t *lens, size_t count) {
    mc_literals *set = calloc(1, sizeof *set);
    if (!set)
        return NULL;
    size_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += lens[i];
    bool used[256] = {0};
    for (size_t i = 0; i < total; i++)
        used[text[i]] = true;
    for (size_t byte = 0; byte < 256; byte++)
        if (used[byte])
            set->column[byte] = (uint8_t)set->columns++;
    for (size_t byte = 0; byte < 256; byte++)
        if (!used[byte])
            set->column[byte] = (uint8_t)set->columns;
    set->columns++;

    if (total < TABLE_LIMIT / sizeof *set->next / set->columns &&
        (set->next = calloc((total + 1) * set->columns, sizeof *set->next)) &&
        (set->states = calloc(total + 1, sizeof *set->states))) {
        build_trie(set, text, lens, count);
        if (link_suffixes(set, total + 1))
            return set;
    }
    mc_literals_free(set);
    return NULL;
}

void mc_literals_free(mc_literals *set) {
    free(set->next);
    free(set->states);
    free(set);
}

/* A skipper returns an offset, from `at` on, before which no literal starts. */
typedef size_t skipper(const mc_literals *set, const uint8_t *text, size_t at, size_t len);

static size_t skip_portable(const mc_literals *set, const uint8_t *text, size_t at, size_t len) {
    while (at < len && !set->next[set->column[text[at]]])
        at++;
    return at;
}

static inline __attribute__((always_inline)) mc_match find(const mc_literals *set,
                                                           const uint8_t *text, size_t len,
                                                           bool final, skipper *skip) {
    mc_match best = {len, 0};
    uint32_t at = 0;
    for (size_t i = 0; i < len;) {
        if (!at && (i = skip(set, text, i, len)) == len)
            break;
        at = set->next[at * set->columns + set->column[text[i++]]];
        state s = set->states[at];
        if (s.matched && i - s.matched <= best.start)
            best = (mc_match){i - s.matched, s.matched};
        if (best.len && i - s.open > best.start)
            return best;
    }
    return final ? best : (mc_match){len - set->states[at].open, 0};
}

mc_match mc_literals_find_portable(const mc_literals *set, const uint8_t *text, size_t len,
                                   bool final) {
    return find(set, text, len, final, skip_portable);
}

#ifdef __x86_64__
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))

AVX2 static inline __m256i groups(const uint8_t nibbles[2][16], const uint8_t *text) {
    __m256i bytes = _mm256_loadu_si256((const __m256i *)text), mask = _mm256_set1_epi8(15);
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)nibbles[0]));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)nibbles[1]));
    return _mm256_and_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, mask)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16(bytes, 4), mask)));
}

AVX2 static size_t skip_avx2(const mc_literals *set, const uint8_t *text, size_t at, size_t len) {
    /* Most text has few of the first bytes, and can be passed over on that test alone. */
    for (; at + 64 <= len; at += 64) {
        __m256i any = _mm256_or_si256(groups(set->nibbles[0], text + at),
                                      groups(set->nibbles[0], text + at + 32));
        if (!_mm256_testz_si256(any, any))
            break;
    }
    for (; at + 33 <= len; at += 32) {
        __m256i both = _mm256_and_si256(groups(set->nibbles[0], text + at),
                                        groups(set->nibbles[1], text + at + 1));
        uint32_t hits =
            ~(uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(both, _mm256_setzero_si256()));
        if (hits)
            return at + (size_t)__builtin_ctz(hits);
    }
    return skip_portable(set, text, at, len);
}

AVX2 static mc_match find_avx2(const mc_literals *set, const uint8_t *text, size_t len,
                               bool final) {
    return find(set, text, len, final, skip_avx2);
}
#endif

mc_match mc_literals_find(const mc_literals *set, const uint8_t *text, size_t len, bool final) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2"))
        return find_avx2(set, text, len, final);
#endif
    return mc_literals_find_portable(set, text, len, final);
}
