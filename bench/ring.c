/* Packets through one worker process and back: `ring LEAST MOST COUNT in-place|copy`, with sizes
 * from LEAST to MOST. It prints how many a second. tenants.py builds and runs it.
 *
 * Either way the master copies each packet in and out and checks its number, and the worker reads
 * its first bytes. The baseline is two one-way queues made of the same buffers: the worker copies
 * from one to the other, and the master never looks at the first again. */
#define _GNU_SOURCE
#include "ring/ring.h"

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "io/clock.h"
#include "middleclick.h"

#define BATCH 64
#define LONGEST 2048
#define SIZES 4096

static uint32_t sizes[SIZES];

static void pin(int which) {
    cpu_set_t allowed, own;
    sched_getaffinity(0, sizeof allowed, &allowed);
    CPU_ZERO(&own);
    for (int core = 0; core < CPU_SETSIZE; core++)
        if (CPU_ISSET(core, &allowed) && !which--)
            CPU_SET(core, &own);
    sched_setaffinity(0, sizeof own, &own);
}

static void work(mc_worker *w, uint32_t count, bool copies) {
    for (uint32_t done = 0; done < count;) {
        mc_slot *slot;
        int batch = 0;
        for (; batch < BATCH && (slot = mc_worker_next(w)); batch++) {
            if (mc_get32(mc_slot_bytes(slot)) != done++)
                exit(1);
            if (copies) {
                mc_slot *copy = mc_worker_add(w, slot->len);
                copy->after = 0;
                memcpy(mc_slot_bytes(copy), mc_slot_bytes(slot), slot->len);
            }
            w->settled = w->primary.start;
        }
        if (batch)
            mc_worker_publish(w);
        else if (!mc_worker_spin(w))
            mc_worker_wait(w, -1);
    }
}

static void lead(mc_master *m, int bell, uint32_t count, bool copies) {
    static uint8_t in[LONGEST], out[LONGEST];
    for (uint32_t given = 0, back = 0; back < count;) {
        mc_slot *slot, copy;
        uint32_t before = given + back;
        for (int i = 0; i < BATCH && given < count &&
                        (slot = mc_master_put(m, sizes[given % SIZES], MC_TENANT_BUFFER));
             i++)
            mc_put32(memcpy(mc_slot_bytes(slot), in, slot->len), given++);
        mc_master_notify(m);
        if (!mc_master_look(m))
            exit(1);
        if (copies)
            m->primary.start = m->done;
        for (const uint8_t *bytes; mc_master_take(m, &copy, &bytes) != MC_TOOK_NOTHING;)
            if (copy.len != sizes[back % SIZES] || mc_get32(memcpy(out, bytes, copy.len)) != back++)
                exit(1);
        mc_master_release(m);
        if (given + back == before && !mc_master_spin(m) && mc_master_arm(m) &&
            (poll(&(struct pollfd){.fd = bell, .events = POLLIN}, 1, 10000) < 1 ||
             read(bell, out, 64) < 1))
            exit(1);
    }
}

int main(int argc, char **argv) {
    if (argc != 5)
        return 2;
    int least = atoi(argv[1]), most = atoi(argv[2]);
    if (least < 4 || most < least || most > LONGEST)
        return 2;
    for (size_t i = 0; i < SIZES; i++)
        sizes[i] = (uint32_t)(least + rand() % (most - least + 1));
    uint32_t count = (uint32_t)atol(argv[3]);
    bool copies = !strcmp(argv[4], "copy");
    int bell[2], status;
    void *memory =
        mmap(NULL, MC_TENANT_MEMORY, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED || pipe2(bell, O_NONBLOCK))
        return 1;
    if (!fork()) {
        mc_worker w;
        alarm(60);
        pin(1);
        mc_worker_init(&w, memory, MC_TENANT_BUFFER, bell[1]);
        work(&w, count, copies);
        return 0;
    }
    mc_master m;
    pin(0);
    mc_master_init(&m, memory, MC_TENANT_BUFFER);
    int64_t start = mc_clock(CLOCK_MONOTONIC);
    lead(&m, bell[0], count, copies);
    printf("%.0f\n", count * 1e9 / (double)(mc_clock(CLOCK_MONOTONIC) - start));
    return wait(&status) < 0 || status;
}
