/* System libraries that are used where they are installed. */
#ifndef MC_SYMBOLS_H
#define MC_SYMBOLS_H

#include <stdbool.h>
#include <stddef.h>

/* Fills `functions`, a struct of function pointers, from the space-separated `names`, which all
 * start with `prefix`. False if the library or one of them is missing, or if the environment
 * variable MIDDLECLICK_WITHOUT names the library. A library stays loaded. */
bool mc_symbols(const char *library, const char *prefix, const char *names, void *functions);

#endif
