/* A master and a worker on two threads, for ThreadSanitizer. The buffers are tiny, so they are
 * often full, empty and wrapping. Neither side has a timeout of its own: a lost wake-up ends the
 * test. */
#define _GNU_SOURCE
#include "ring/ring.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <unistd.h>

#include "tests/check.h"

#define SLOTS 20000
#define PATIENCE_MS 20000

typedef struct {
    uint32_t number; /* of the primary slot; of a new one, of the primary slot that it precedes */
    uint32_t serial; /* of a new one */
} tag;

typedef struct {
    mc_worker end;
    rng random;
    uint32_t longest, made;
} worker;

static void fill(mc_slot *slot, tag t, uint8_t salt) {
    memcpy(slot->label, &t, sizeof t);
    memset(mc_slot_bytes(slot), (uint8_t)(t.number + salt), slot->len);
}

static tag verify(const mc_slot *slot, const uint8_t *bytes, uint8_t salt) {
    tag t;
    memcpy(&t, slot->label, sizeof t);
    for (uint32_t i = 0; i < slot->len; i++)
        CHECK(bytes[i] == (uint8_t)(t.number + salt));
    return t;
}

static void add_some(worker *w, uint32_t before) {
    while (!pick(&w->random, 3))
        fill(mc_worker_add(&w->end, pick(&w->random, w->longest)), (tag){before, w->made++}, 2);
}

static void *work(void *given) {
    worker *w = given;
    for (uint32_t number = 0; number < SLOTS;) {
        mc_slot *slot = mc_worker_next(&w->end);
        if (!slot) {
            add_some(w, number); /* unprompted */
            mc_worker_publish(&w->end);
            if (pick(&w->random, 2) || !mc_worker_spin(&w->end))
                mc_worker_wait(&w->end, -1);
            continue;
        }
        tag t = verify(slot, mc_slot_bytes(slot), 0);
        CHECK(t.number == number);
        add_some(w, number++);
        fill(slot, t, 1);
        slot->dropped = t.number % 5 == 0;
        w->end.settled = w->end.primary.start;
        if (number == SLOTS || !pick(&w->random, 4))
            mc_worker_publish(&w->end);
    }
    return NULL;
}

static void run(uint64_t seed, size_t size) {
    void *memory = aligned_alloc(MC_RING_HEAD, MC_RING_HEAD + 2 * MC_MAX(size, MC_RING_HEAD));
    int bell[2];
    CHECK(memory && !pipe2(bell, O_NONBLOCK));
    memset(memory, 0, MC_RING_HEAD);
    mc_master m;
    worker w = {.random = {seed}, .longest = (uint32_t)(size / 2 - sizeof(mc_slot))};
    rng *r = &(rng){~seed};
    mc_master_init(&m, memory, size);
    m.primary.turn = size >> pick(r, 3);
    mc_worker_init(&w.end, memory, size, bell[1]);
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, work, &w));

    uint32_t given = 0, back = 0, new = 0;
    while (back < SLOTS) {
        mc_slot *slot, copy;
        for (uint32_t burst = 1 + pick(r, 9);
             burst-- && given < SLOTS &&
             (slot = mc_master_put(&m, pick(r, pick(r, 2) ? 100 : w.longest), size));)
            fill(slot, (tag){given++, 0}, 0);
        mc_master_notify(&m);
        CHECK(mc_master_look(&m));
        const uint8_t *bytes;
        mc_took took;
        bool any = false;
        while ((took = mc_master_take(&m, &copy, &bytes)) != MC_TOOK_NOTHING) {
            CHECK(took != MC_TOOK_NONSENSE);
            tag t = verify(&copy, bytes, took == MC_TOOK_NEW ? 2 : 1);
            CHECK(t.number == back);
            CHECK(took == MC_TOOK_NEW ? t.serial == new++
                                      : (took == MC_TOOK_DROPPED) == (back++ % 5 == 0));
            any = true;
        }
        mc_master_release(&m);
        if (!any && mc_master_arm(&m)) {
            CHECK(poll(&(struct pollfd){.fd = bell[0], .events = POLLIN}, 1, PATIENCE_MS) == 1);
            CHECK(read(bell[0], (char[64]){0}, 64) > 0);
        }
    }
    CHECK(!pthread_join(thread, NULL));
    CHECK(new == w.made && new > SLOTS / 4);
    close(bell[0]);
    close(bell[1]);
    free(memory);
}

int main(void) {
    int passed = 0;
    for (size_t size = 512; size <= 8192; size *= 2, passed++)
        run(size, size);
    printf("ring: %d passed, 0 failed\n", passed);
}
