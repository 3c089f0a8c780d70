#include "tests/harness.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len) {
    harness_tenant(data, len);
    return 0;
}
