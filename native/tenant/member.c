#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "tenant/tenancy.h"

/* The most that one member gets to say before the next has its turn. */
#define TURN_SLOTS 256
#define TURN_BYTES ((size_t)1 << 20)
/* With so much waiting in all rings together, each may have only a little. */
#define CROWDED ((uint64_t)256 << 20)
#define SHARE_WHEN_CROWDED ((uint64_t)128 << 10)
#define LEAVING_PATIENCE MC_SECOND

/* A ring that is never empty would in time touch all of its memory. */
static void count_members(mc_tenancy *t, int more) {
    t->member_count += (size_t)more;
    t->turn = MC_MAX(CROWDED / MC_MAX(t->member_count, 1), 2 * SHARE_WHEN_CROWDED);
}

mc_member *mc_member_new(mc_seat *seat, uint64_t name, int fd, int bell, const uint8_t *orders,
                         size_t len) {
    mc_tenancy *t = seat->tenancy;
    mc_member *m = calloc(1, sizeof *m);
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = m};
    void *memory = m ? mc_map_ring(fd) : NULL;
    if (!memory || epoll_ctl(t->bells, EPOLL_CTL_ADD, bell, &event)) {
        if (memory)
            munmap(memory, MC_TENANT_MEMORY);
        free(m);
        return NULL;
    }
    *m = (mc_member){.seat = seat, .name = name, .bell = bell, .credit = MC_MESSAGE_BURST};
    mc_master_init(&m->ring, memory, MC_TENANT_BUFFER);
    mc_list_init(&m->ties);
    mc_list_append(&t->members, &m->among_all);
    count_members(t, 1);
    mc_master_arm(&m->ring);
    if (!mc_member_tell(m, MC_SLOT_ORDERS, 0, orders, len))
        mc_member_end(m, "has more settings than fit into its ring");
    mc_master_notify(&m->ring);
    mc_list_remove(&m->among_due);
    return m;
}

/* What was there has its TCP connections to the end, and gets no others. */
void mc_member_take_seat(mc_member *m) {
    mc_member *old = m->seat->member;
    m->seat->member = m;
    for (mc_list *node = old ? old->ties.next : NULL; old && node != &old->ties;) {
        mc_tie *tie = MC_OWNER(node, mc_tie, of_member);
        node = node->next;
        if (tie->flow->key.protocol != MC_TCP)
            mc_tie_free(tie);
    }
}

void mc_member_dismiss(mc_member *m) {
    mc_tenancy *t = m->seat->tenancy;
    m->dismissed = true;
    if (m->state >= MC_MEMBER_LEAVING)
        return;
    if (m->seat->member == m)
        m->seat->member = NULL;
    mc_member_tell(m, MC_SLOT_FINISH, t->now, NULL, 0);
    m->state = MC_MEMBER_LEAVING;
    m->stalled = 0;
}

mc_member_status mc_member_status_of(const mc_member *m) {
    return (mc_member_status){m->state, m->fault, m->dismissed, m->tie_count};
}

void mc_member_reported(const mc_member *m, uint64_t *counters) {
    memcpy(counters, m->ring.head->notes + offsetof(mc_notes, count), sizeof(mc_counters));
}

int64_t mc_member_patience(const mc_member *m) {
    return m->state == MC_MEMBER_STARTING  ? MC_TENANT_LOAD_SECONDS * MC_SECOND
           : m->state == MC_MEMBER_LEAVING ? LEAVING_PATIENCE
                                           : m->seat->terms.patience;
}

static mc_slot *put_in_ring(mc_member *m, uint32_t len, uint64_t limit) {
    mc_tenancy *t = m->seat->tenancy;
    uint64_t before = mc_master_backlog(&m->ring);
    m->ring.primary.turn = t->turn;
    mc_slot *slot = mc_master_put(&m->ring, len, limit);
    t->backlog += mc_master_backlog(&m->ring) - before;
    return slot;
}

static mc_slot *put_in_overflow(mc_member *m, uint32_t len) {
    mc_bytes *b = &m->overflow;
    if (!mc_bytes_reserve(b, b->len + mc_slot_size(len)))
        return NULL;
    mc_slot *slot = (mc_slot *)(b->data + b->len);
    b->len += mc_slot_size(slot->len = len);
    return slot;
}

void mc_member_refill(mc_member *m) {
    while (m->overflow_at < m->overflow.len) {
        mc_slot *kept = (mc_slot *)(m->overflow.data + m->overflow_at);
        mc_slot *slot = put_in_ring(m, kept->len, MC_TENANT_BUFFER);
        if (!slot)
            return;
        mc_label label = mc_slot_label(kept);
        mc_slot_fill(slot, &label, mc_slot_bytes(kept), kept->len);
        m->overflow_at += mc_slot_size(kept->len);
    }
    mc_bytes_free(&m->overflow);
    m->overflow_at = 0;
}

static bool put(mc_member *m, const mc_label *label, const void *bytes, size_t len,
                uint64_t limit) {
    mc_tenancy *t = m->seat->tenancy;
    if (len > MC_TENANT_FRAME || m->state >= MC_MEMBER_LEAVING)
        return false;
    mc_slot *slot = m->overflow.len ? NULL : put_in_ring(m, (uint32_t)len, limit);
    if (!slot && !(t->config.lockstep && (slot = put_in_overflow(m, (uint32_t)len))))
        return false;
    mc_slot_fill(slot, label, bytes, len);
    mc_turns_queue(m, label->kind == MC_SLOT_COPY && m->seat->terms.access > MC_READ);
    return true;
}

bool mc_member_tell(mc_member *m, mc_slot_kind kind, int64_t time, const void *bytes, size_t len) {
    return put(m, &(mc_label){.time = time, .kind = (uint8_t)kind}, bytes, len, MC_TENANT_BUFFER);
}

static void note_link(mc_member *m, uint16_t link) {
    for (size_t i = 0; i < m->link_count; i++)
        if (m->links[i] == link)
            return;
    if (m->link_count < MC_MOST_LINKS)
        m->links[m->link_count++] = link;
}

bool mc_member_give(mc_member *m, const mc_packet *p, mc_slot_kind kind, uint32_t flow_id) {
    mc_tenancy *t = m->seat->tenancy;
    mc_label label = mc_label_of(p, kind, flow_id);
    label.draining = t->draining;
    /* Orders always find room, and others' broadcasts leave it for the tenant's own frames. */
    uint64_t limit = t->backlog > CROWDED || (kind == MC_SLOT_COPY && !flow_id)
                         ? SHARE_WHEN_CROWDED
                         : MC_TENANT_BUFFER - MC_RING_HEAD;
    bool booked = kind == MC_SLOT_FRAME && mc_has_ledger(m);
    if ((booked && !mc_ledger_reserve(&m->ledger)) ||
        !put(m, &label, p->frame.data, p->frame.len, limit))
        return false;
    if (booked)
        mc_ledger_give(&m->ledger, mc_ledger_terms_of(m), p);
    note_link(m, p->frame.link);
    m->in_flight += kind == MC_SLOT_FRAME;
    m->seat->count.given++;
    return true;
}

static void hear(mc_member *m, const uint8_t *text, uint32_t len) {
    mc_tenancy *t = m->seat->tenancy;
    int64_t price = t->config.lockstep ? 0 : 1 + len / 512;
    t->spent += 1024;
    if (len <= MC_TENANT_FRAME && m->credit >= price) {
        m->credit -= price;
        t->config.hear(m->name, text, len);
    } else if (t->stage_count) {
        mc_tenancy_count(t)->events_lost++;
    }
}

static void take(mc_member *m, mc_took took, const mc_slot *slot, const uint8_t *bytes) {
    mc_tenancy *t = m->seat->tenancy;
    mc_seat_counts *count = &m->seat->count;
    uint8_t kind = mc_slot_label(slot).kind;
    if (took == MC_TOOK_NEW && kind == MC_SLOT_MESSAGE) {
        hear(m, bytes, slot->len);
        return;
    }
    /* Only frames that were handed over come back. The rest of the primary slots are just done. */
    if (!t->stage_count || (took != MC_TOOK_NEW && (kind != MC_SLOT_FRAME || !m->in_flight)))
        return;
    m->in_flight -= took != MC_TOOK_NEW;
    if (took == MC_TOOK_DROPPED) {
        count->kept++;
        mc_tenancy_count(t)->kept_by_tenant++;
    } else if (m->state != MC_MEMBER_STARTING && mc_customs_clear(m, slot, bytes)) {
        count->returned += took == MC_TOOK_BACK;
        count->made += took == MC_TOOK_NEW;
    } else {
        count->refused++;
        mc_tenancy_count(t)->dropped_beyond_grant++;
    }
    if (took != MC_TOOK_NEW && mc_has_ledger(m))
        mc_ledger_answer(&m->ledger);
}

size_t mc_member_collect(mc_member *m, bool *more) {
    mc_tenancy *t = m->seat->tenancy;
    mc_master *ring = &m->ring;
    uint64_t start = ring->primary.start, backlog = mc_master_backlog(ring);
    size_t slots = 0, bytes = 0;
    mc_took took = mc_master_look(ring) ? MC_TOOK_BACK : MC_TOOK_NONSENSE;
    for (; took != MC_TOOK_NONSENSE && slots < TURN_SLOTS && bytes < TURN_BYTES; slots++) {
        mc_slot slot;
        const uint8_t *data;
        if ((took = mc_master_take(ring, &slot, &data)) == MC_TOOK_NOTHING ||
            took == MC_TOOK_NONSENSE)
            break;
        bytes += slot.len;
        take(m, took, &slot, data);
    }
    mc_master_release(ring);
    t->spent += bytes + slots * sizeof(mc_packet);
    t->backlog -= backlog - mc_master_backlog(ring);
    if (ring->primary.start != start && m->state != MC_MEMBER_LEAVING)
        m->stalled = 0;
    *more = took != MC_TOOK_NOTHING && took != MC_TOOK_NONSENSE;
    bool finished = !*more && !mc_master_backlog(ring);
    if (took == MC_TOOK_NONSENSE) {
        mc_member_end(m, "spoilt its ring");
    } else if (finished && m->state == MC_MEMBER_LEAVING) {
        mc_member_end(m, NULL);
    } else if (m->hung_up && (!*more || --m->credit < 0)) {
        mc_member_end(m, "");
    } else if (finished && m->state == MC_MEMBER_STARTING) {
        m->state = MC_MEMBER_SERVING;
        t->news = true;
    }
    return slots;
}

void mc_member_answer_bell(mc_member *m) {
    char rings[256];
    ssize_t got = read(m->bell, rings, sizeof rings);
    if (m->hung_up || got > 0 || (got < 0 && (errno == EAGAIN || errno == EINTR)))
        return;
    m->hung_up = true;
    m->credit = MC_MESSAGE_BURST; /* for its last words */
}

static void unlist(mc_member *m) {
    mc_tenancy *t = m->seat->tenancy;
    if (m->seat->member == m)
        m->seat->member = NULL;
    t->ahead = t->ahead == m ? NULL : t->ahead;
    for (size_t i = 0; i < MC_MOST_AWAKE; i++)
        t->awake[i] = t->awake[i] == m ? NULL : t->awake[i];
    mc_list_remove(&m->among_due);
    mc_list_remove(&m->among_loud);
    mc_lockstep_forget(m);
    epoll_ctl(t->bells, EPOLL_CTL_DEL, m->bell, NULL);
    t->backlog -= mc_master_backlog(&m->ring);
    mc_bytes_free(&m->overflow);
    mc_bytes_free(&m->ledger.prints);
}

void mc_member_end(mc_member *m, const char *fault) {
    mc_tenancy *t = m->seat->tenancy;
    m->state = MC_MEMBER_ENDED;
    m->fault = fault;
    t->news = true;
    unlist(m);
    m->seat->count.lost += m->in_flight;
    if (t->stage_count) {
        mc_tenancy_count(t)->dropped_tenant_down += m->in_flight;
        mc_tenancy_count(t)->tenant_failures += fault != NULL;
    }
    for (mc_list *node; (node = mc_list_first(&m->ties));) {
        mc_tie *tie = MC_OWNER(node, mc_tie, of_member);
        mc_engine *e = mc_tenancy_enter(t, tie->stage);
        mc_tie_sever(tie);
        if (!t->config.lockstep)
            mc_engine_settle(e);
    }
}

void mc_member_free(mc_member *m) {
    if (m->state != MC_MEMBER_ENDED)
        unlist(m);
    mc_list_remove(&m->among_all);
    count_members(m->seat->tenancy, -1);
    mc_slot *last = mc_master_put(&m->ring, 0, MC_TENANT_BUFFER);
    if (last)
        mc_slot_fill(last, &(mc_label){.kind = MC_SLOT_QUIT}, NULL, 0);
    mc_master_notify(&m->ring);
    munmap(m->ring.head, MC_TENANT_MEMORY);
    free(m);
}
