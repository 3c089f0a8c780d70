#include "tests/check.h"

#define SEEDS 100

int main(void) {
    int passed = 0;
#define RUN(name)                                                                                  \
    for (uint64_t seed = 0; seed < SEEDS; seed++)                                                  \
        name(&(rng){seed});                                                                        \
    passed++;
    TESTS(RUN)
    printf("native: %d passed, 0 failed\n", passed);
}
