#ifndef MC_ERROR_H
#define MC_ERROR_H

#include <stdarg.h>
#include <stdio.h>

#include "middleclick.h"

/* Fills in the error. Returns false, for the caller to return in turn. */
__attribute__((format(printf, 3, 4))) static inline bool mc_fail(mc_error *error, int code,
                                                                 const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    error->code = code;
    vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    return false;
}

#endif
