#define _GNU_SOURCE
#include "live/sampler.h"

#include <signal.h>

#define INTERVAL (4 * MC_MILLISECOND)

static void sample(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    if (info->si_code != SI_TIMER)
        return;
    mc_board *board = info->si_value.sival_ptr;
    board->vnfs[board->running].nanoseconds += INTERVAL * (1 + (uint64_t)info->si_overrun);
}

bool mc_sampler_start(timer_t *timer, mc_board *board) {
    struct sigaction action = {.sa_sigaction = sample, .sa_flags = SA_SIGINFO | SA_RESTART};
    struct sigevent event = {
        .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGPROF, .sigev_value.sival_ptr = board};
    struct itimerspec every = {{.tv_nsec = INTERVAL}, {.tv_nsec = INTERVAL}};
    return !sigaction(SIGPROF, &action, NULL) &&
           !timer_create(CLOCK_THREAD_CPUTIME_ID, &event, timer) &&
           !timer_settime(*timer, 0, &every, NULL);
}
