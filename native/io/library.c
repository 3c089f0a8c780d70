/* Loads a VNF's shared library, which then stays for the life of the process. */
#include <dlfcn.h>

#include "io/error.h"

const mc_vnf_class *mc_vnf_load(const char *path, const char *symbol, uint32_t *state_size,
                                mc_error *error) {
    void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    const mc_vnf_class *class = library ? dlsym(library, symbol) : NULL;
    if (!library)
        mc_fail(error, 0, "%s", dlerror());
    else if (!class)
        mc_fail(error, 0, "it exports no %s; declare that with MC_EXPORT", symbol);
    else if (class->abi != MC_VNF_ABI || !class->process)
        mc_fail(error, 0, "%s is not a VNF for this version; compile it again", symbol);
    else
        return *state_size = class->state_size, class;
    return NULL;
}
