#include "match/patterns.h"

#include <stdlib.h>

#include "io/error.h"
#include "io/symbols.h"
#include "match/prefilter.h"
#include "store/bytes.h"

/* With fewer literals than this, their own vector scan is as fast. */
#define PREFILTER_FROM 12
#define EXPRESSIONS_PER_GROUP 64
#define JIT_STACK ((size_t)8 << 20)

enum { PARTIAL_HARD = 0x20, JIT_COMPLETE = 1, JIT_PARTIAL_HARD = 4, NO_MATCH = -1, PARTIAL = -2 };

/* The compiled code of expressions that are searched for together. */
typedef void *group;

struct mc_patterns {
    mc_literals *literals;
    mc_prefilter *prefilter;
    size_t longest, lookbehind;
    mc_bytes groups;
    struct {
        void *(*compile)(const uint8_t *, size_t, uint32_t, int *, size_t *, void *);
        int (*jit_compile)(void *, uint32_t);
        int (*match)(const void *, const uint8_t *, size_t, size_t, uint32_t, void *, void *);
        void *(*data_create)(uint32_t, void *);
        size_t *(*offsets)(void *);
        void *(*context_create)(void *);
        void *(*stack_create)(size_t, size_t, void *);
        void (*stack_assign)(void *, void *, void *);
        int (*message)(int, char *, size_t);
        void (*code_free)(void *), (*data_free)(void *), (*context_free)(void *),
            (*stack_free)(void *);
    } pcre;
    void *data, *context, *stack;
};

static bool add_literals(mc_patterns *set, const uint8_t *text, const size_t *lens, size_t count) {
    const char **each = malloc(count * sizeof *each);
    for (size_t i = 0, at = 0; each && i < count; at += lens[i++]) {
        each[i] = (const char *)text + at;
        set->longest = MC_MAX(set->longest, lens[i]);
    }
    if (each && count >= PREFILTER_FROM)
        set->prefilter = mc_prefilter_new(each, lens, count);
    free(each);
    return (set->literals = mc_literals_new(text, lens, count));
}

/* A compiled pattern has a size limit, so a group that is refused is tried in halves. */
static bool add_group(mc_patterns *set, const mc_expression *given, size_t count, mc_error *error) {
    mc_bytes text = {0};
    group g = NULL;
    bool joined = true;
    for (size_t i = 0; i < count; i++) {
        joined &= mc_bytes_append(&text, i ? "|" : "(?|", i ? 1 : 3) &&
                  mc_bytes_append(&text, given[i].pattern, strlen(given[i].pattern));
        set->lookbehind = MC_MAX(set->lookbehind, given[i].lookbehind);
    }
    int code = 0;
    if (joined && mc_bytes_append(&text, ")", 1))
        g = set->pcre.compile(text.data, text.len, 0, &code, &(size_t){0}, NULL);
    mc_bytes_free(&text);
    if (!g && count > 1)
        return add_group(set, given, count / 2, error) &&
               add_group(set, given + count / 2, count - count / 2, error);
    if (!g || !mc_bytes_reserve(&set->groups, set->groups.len + sizeof g)) {
        set->pcre.code_free(g);
        set->pcre.message(code, error->text, sizeof error->text);
        return false;
    }
    set->pcre.jit_compile(g, JIT_COMPLETE | JIT_PARTIAL_HARD);
    return mc_bytes_append(&set->groups, &g, sizeof g);
}

static bool add_expressions(mc_patterns *set, const mc_expression *given, size_t count,
                            mc_error *error) {
    if (!mc_symbols("libpcre2-8.so.0", "pcre2_",
                    "compile_8 jit_compile_8 match_8 match_data_create_8 get_ovector_pointer_8 "
                    "match_context_create_8 jit_stack_create_8 jit_stack_assign_8 "
                    "get_error_message_8 code_free_8 match_data_free_8 match_context_free_8 "
                    "jit_stack_free_8",
                    &set->pcre))
        return mc_fail(error, 0, "regular expressions need PCRE2; install libpcre2-8-0");
    if (!(set->data = set->pcre.data_create(1, NULL)) ||
        !(set->context = set->pcre.context_create(NULL)))
        return mc_fail(error, 0, "there is not enough memory");
    set->stack = set->pcre.stack_create(32768, JIT_STACK, NULL);
    set->pcre.stack_assign(set->context, NULL, set->stack);
    for (size_t at = 0; at < count; at += EXPRESSIONS_PER_GROUP)
        if (!add_group(set, given + at, MC_MIN(count - at, EXPRESSIONS_PER_GROUP), error))
            return false;
    return true;
}

mc_patterns *mc_patterns_new(const uint8_t *text, const size_t *lens, size_t count,
                             const mc_expression *expressions, size_t expression_count,
                             mc_error *error) {
    mc_patterns *set = calloc(1, sizeof *set);
    if (!set || (count && !add_literals(set, text, lens, count)))
        mc_fail(error, 0, "the literals are too many for one search");
    else if (!expression_count || add_expressions(set, expressions, expression_count, error))
        return set;
    mc_patterns_free(set);
    return NULL;
}

void mc_patterns_free(mc_patterns *set) {
    if (!set)
        return;
    for (size_t i = 0; i < set->groups.len / sizeof(group); i++)
        set->pcre.code_free(((group *)set->groups.data)[i]);
    if (set->data) {
        set->pcre.data_free(set->data);
        set->pcre.context_free(set->context);
        set->pcre.stack_free(set->stack);
    }
    if (set->literals)
        mc_literals_free(set->literals);
    mc_prefilter_free(set->prefilter);
    mc_bytes_free(&set->groups);
    free(set);
}

size_t mc_patterns_lookbehind(const mc_patterns *set) { return set->lookbehind; }

/* How much of the text no match can start in, if none is longer than `reach`. */
static size_t passable(const mc_prefilter *f, const uint8_t *text, size_t len, size_t reach) {
    size_t end = f && len > reach ? mc_prefilter_first_end(f, text, len) : 0;
    return end - MC_MIN(end, reach);
}

static mc_match find_group(const mc_patterns *set, group g, const uint8_t *text, size_t from,
                           size_t len, bool final) {
    int result =
        set->pcre.match(g, text, len, from, final ? 0 : PARTIAL_HARD, set->data, set->context);
    const size_t *offsets = set->pcre.offsets(set->data);
    if (result >= 0 || result == PARTIAL)
        return (mc_match){offsets[0] - from, result >= 0 ? offsets[1] - offsets[0] : 0};
    return result == NO_MATCH ? (mc_match){len - from, 0} : (mc_match){0, MC_SEARCH_FAILED};
}

mc_match mc_patterns_find(const mc_patterns *set, const uint8_t *text, size_t from, size_t len,
                          bool final) {
    mc_match best = {len - from, 0};
    if (set->literals) {
        size_t skipped = passable(set->prefilter, text + from, len - from, set->longest);
        best = mc_literals_find(set->literals, text + from + skipped, len - from - skipped, final);
        best.start += skipped;
    }
    for (size_t i = 0; i < set->groups.len / sizeof(group) && best.start; i++) {
        mc_match found = find_group(set, ((group *)set->groups.data)[i], text, from, len, final);
        if (found.start < best.start)
            best = found;
    }
    return best;
}
