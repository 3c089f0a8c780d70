#include "io/symbols.h"

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool mc_symbols(const char *library, const char *prefix, const char *names, void *functions) {
    const char *without = getenv("MIDDLECLICK_WITHOUT");
    void *handle =
        without && strstr(without, library) ? NULL : dlopen(library, RTLD_NOW | RTLD_LOCAL);
    for (char *to = functions; handle && *names; to += sizeof(void *)) {
        char name[80];
        int len = (int)strcspn(names, " ");
        snprintf(name, sizeof name, "%s%.*s", prefix, len, names);
        void *function = dlsym(handle, name);
        if (!function)
            return false;
        memcpy(to, &function, sizeof function);
        names += len + (names[len] == ' ');
    }
    return handle;
}
