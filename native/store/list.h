/* A doubly linked ring of nodes that are embedded in their owners. A zeroed node is in no list. */
#ifndef MC_LIST_H
#define MC_LIST_H

#include <stddef.h>

typedef struct mc_list {
    struct mc_list *next, *previous;
} mc_list;

static inline void mc_list_init(mc_list *list) { list->next = list->previous = list; }

static inline mc_list *mc_list_first(const mc_list *list) {
    return list->next == list ? NULL : list->next;
}

static inline void mc_list_remove(mc_list *node) {
    if (!node->next)
        return;
    node->next->previous = node->previous;
    node->previous->next = node->next;
    node->next = NULL;
}

/* Moves the node from any list that it is in. */
static inline void mc_list_append(mc_list *list, mc_list *node) {
    mc_list_remove(node);
    *node = (mc_list){list, list->previous};
    list->previous->next = node;
    list->previous = node;
}

#endif
