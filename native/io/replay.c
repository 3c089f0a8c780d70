/* The driver for captures. It reads rather than maps its input, so files and pipes are alike,
 * frames can be edited in place, and a file that shrinks meanwhile is an error and not a SIGBUS. */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/engine.h"
#include "io/capture.h"
#include "io/merge.h"
#include "io/sorter.h"
#include "io/survey.h"
#include "io/transmit.h"

/* Small enough to stay in the cache between the read, the engine and the write. */
#define CHUNK ((size_t)128 << 10)
#define CHUNKS_PER_STEP 32
#define WAIT_MS 100

struct mc_replay {
    mc_sink sink;
    mc_engine *engine;
    int in, out;
    mc_capture capture;
    mc_bytes input, output;
    size_t needed;     /* by the partial record that `input` holds */
    uint64_t position; /* of that record in the file */
    bool at_end, write_failed;
    mc_packet batch[MC_BATCH];
    size_t count;
    int64_t offset, end; /* what is left to read, if `end` is not 0 */
    bool fed, fed_end;
    mc_survey survey;
    mc_transmitter transmitter; /* in use if its target has a speed */
    /* For one of several workers. */
    mc_sorter *sorter;
    int64_t clock, own_clock;  /* the latest time of all frames, and of those that the engine got */
    uint64_t records, settled; /* read so far, and when the engine last caught up */
    uint64_t causes[MC_BATCH];
};

/* Returns where the stamp is. */
static size_t stamp(mc_replay *r, uint64_t len) {
    const mc_engine *e = r->engine;
    size_t at = r->output.len;
    mc_stamp s = {e->now, e->at_hand ? r->causes[e->at_hand - r->batch] : r->settled, len};
    r->write_failed |= !mc_bytes_append(&r->output, &s, sizeof s);
    return at;
}

static void send_frame(mc_sink *sink, const mc_packet *p) {
    mc_replay *r = (mc_replay *)sink;
    if (r->out >= 0 && !mc_capture_write(&r->capture, &p->frame, &r->output))
        r->write_failed = true;
    if (r->transmitter.target.speed)
        mc_transmitter_add(&r->transmitter, &p->frame);
}

static void send_stamped(mc_sink *sink, const mc_packet *p) {
    mc_replay *r = (mc_replay *)sink;
    size_t at = stamp(r, 0);
    send_frame(sink, p);
    uint64_t len = r->output.len - at - sizeof(mc_stamp);
    if (!r->write_failed)
        memcpy(r->output.data + at + offsetof(mc_stamp, len), &len, sizeof len);
}

static void flush_nothing(mc_sink *sink) { (void)sink; }

mc_replay *mc_replay_new(mc_engine *e, int in, int out, bool resizes) {
    mc_replay *r = calloc(1, sizeof *r);
    mc_sorter_rule rule = mc_sorter_by_worker(&e->config.split, false);
    if (!r ||
        (e->config.split.workers > 1 && !(r->sorter = mc_sorter_new(&rule, e->config.seed)))) {
        free(r);
        return NULL;
    }
    r->sink = (mc_sink){.send = r->sorter && out >= 0 ? send_stamped : send_frame,
                        .flush = flush_nothing};
    r->engine = e;
    r->in = in;
    r->out = out;
    r->capture.widen = resizes;
    e->sink = &r->sink;
    e->gathers_late = true;
    return r;
}

void mc_replay_limit(mc_replay *r, int64_t start, int64_t end) {
    r->offset = start;
    r->end = end;
}

bool mc_replay_feed(mc_replay *r, const uint8_t *data, size_t len) {
    r->fed = true;
    r->fed_end = !len;
    return mc_bytes_append(&r->input, data, len);
}

void mc_replay_send_to(mc_replay *r, const mc_target *target) { r->transmitter.target = *target; }

mc_oddities mc_replay_oddities(const mc_replay *r) { return r->survey.found; }

static void run_batch(mc_replay *r) {
    if (!r->count)
        return;
    mc_engine_process(r->engine, r->batch, r->count);
    r->settled = r->causes[r->count - 1];
    r->count = 0;
}

/* Runs what waits, and lets the time pass that other workers' frames have shown. */
static void catch_up(mc_replay *r) {
    run_batch(r);
    if (r->engine->gather)
        mc_engine_advance(r->engine, r->engine->now);
    if (!r->sorter)
        return;
    mc_engine_advance(r->engine, r->own_clock = r->clock);
    r->settled = r->records;
}

static void take_own(mc_replay *r, const mc_frame *frame) {
    if (frame->time < r->clock && r->own_clock < r->clock) {
        run_batch(r);
        mc_engine_advance(r->engine, r->clock);
    }
    r->own_clock = r->clock;
    r->causes[r->count] = r->records;
    r->batch[r->count++].frame = *frame;
}

static void take_kept(mc_replay *r, int64_t now) {
    uint32_t worker;
    for (const mc_frame *kept; (kept = mc_sorter_next(r->sorter, now, &worker));) {
        run_batch(r);
        if (worker == r->engine->config.split.own)
            take_own(r, kept);
        run_batch(r);
    }
}

static void take_share(mc_replay *r, mc_frame frame) {
    uint32_t worker;
    r->records++;
    r->clock = MC_MAX(r->clock, frame.time);
    mc_sorting sorting = mc_sorter_sort(r->sorter, &frame, r->clock, &worker);
    take_kept(r, r->clock);
    if (sorting == MC_SORTED && worker == r->engine->config.split.own)
        take_own(r, &frame);
}

static void copy_record(mc_replay *r, const uint8_t *data, size_t size) {
    r->settled = ++r->records;
    if (r->out < 0 || r->engine->config.split.own)
        return;
    if (r->sorter)
        stamp(r, size);
    r->write_failed |= !mc_bytes_append(&r->output, data, size);
}

/* Runs all the whole records that have been read. */
static bool run_records(mc_replay *r, mc_error *error) {
    size_t at = 0, size;
    for (;; at += size) {
        uint8_t *data = r->input.data + at;
        size_t len = r->input.len - at;
        if (mc_capture_at_border(&r->capture, data, len))
            catch_up(r);
        else if (r->count == MC_BATCH)
            run_batch(r);
        mc_frame *frame = &r->batch[r->count].frame;
        mc_record record = mc_capture_read(&r->capture, data, len, &size, frame, error);
        if (record == MC_RECORD_PACKET)
            mc_survey_frame(&r->survey, frame);
        if (record == MC_RECORD_PACKET && r->sorter) {
            take_share(r, *frame);
        } else if (record == MC_RECORD_PACKET) {
            r->count++;
        } else if (record == MC_RECORD_OTHER) {
            copy_record(r, data, size);
        } else {
            catch_up(r);
            if (r->sorter && r->out >= 0)
                stamp(r, 0);
            r->needed = size;
            r->position += at;
            mc_bytes_remove(&r->input, 0, at);
            return record == MC_RECORD_PARTIAL;
        }
    }
}

static bool is_ready(int fd, short events, int wait_ms) {
    return poll(&(struct pollfd){.fd = fd, .events = events}, 1, wait_ms) > 0;
}

/* May leave output behind when interrupted, so that Python can see the signal. */
static bool write_output(mc_replay *r, mc_error *error) {
    error->output = true;
    if (r->write_failed)
        return mc_fail(error, 0, "no memory for a frame, or no interface of its link type");
    if (r->output.len) {
        ssize_t written = write(r->out, r->output.data, r->output.len);
        if (written >= 0)
            mc_bytes_remove(&r->output, 0, (size_t)written);
        else if (errno == EAGAIN)
            is_ready(r->out, POLLOUT, WAIT_MS);
        else if (errno != EINTR)
            return mc_fail(error, errno, "write");
    }
    error->output = false;
    return true;
}

static bool end_input(mc_replay *r, mc_error *error) {
    if (r->capture.format == MC_FORMAT_UNKNOWN)
        return mc_fail(error, 0, r->input.len ? "it is too short to be a capture" : "it is empty");
    r->at_end = true;
    if (r->sorter)
        take_kept(r, MC_NEVER);
    r->settled = ++r->records;
    mc_engine_finish(r->engine);
    return true;
}

static bool read_input(mc_replay *r, mc_error *error) {
    if (!mc_bytes_reserve(&r->input, MC_MAX(r->needed, r->input.len + CHUNK)))
        return mc_fail(error, ENOMEM, "read");
    uint8_t *to = r->input.data + r->input.len;
    ssize_t got = r->end ? pread(r->in, to, MC_MIN(CHUNK, (size_t)(r->end - r->offset)), r->offset)
                         : read(r->in, to, CHUNK);
    if (got < 0)
        return errno == EINTR || errno == EAGAIN || mc_fail(error, errno, "read");
    r->input.len += (size_t)got;
    r->offset += got;
    return got ? run_records(r, error) : end_input(r, error);
}

mc_step mc_replay_step(mc_replay *r, mc_error *error) {
    *error = (mc_error){0};
    for (int i = 0; i < CHUNKS_PER_STEP && !atomic_load(&r->engine->stopping); i++) {
        if (!write_output(r, error))
            return MC_STEP_FAILED;
        if ((error->target = r->transmitter.waiting.len &&
                             !mc_transmitter_run(&r->transmitter, &r->engine->count, error)))
            return MC_STEP_FAILED;
        if (r->output.len || r->transmitter.waiting.len)
            break;
        if (r->at_end) {
            if (r->input.len)
                mc_fail(error, 0, "it ends in the middle of a packet");
            return MC_STEP_DONE;
        }
        if (r->fed) {
            r->fed = false;
            if (!(r->fed_end ? end_input : run_records)(r, error))
                return MC_STEP_FAILED;
            continue;
        }
        if (r->in < 0)
            return MC_STEP_HUNGRY;
        if (!is_ready(r->in, POLLIN, i ? 0 : WAIT_MS))
            break;
        if (!read_input(r, error))
            return MC_STEP_FAILED;
    }
    return MC_STEP_MORE;
}

uint64_t mc_replay_position(const mc_replay *r) { return r->position; }

void mc_replay_free(mc_replay *r) {
    r->engine->sink = NULL;
    mc_sorter_free(r->sorter);
    mc_capture_free(&r->capture);
    mc_bytes_free(&r->transmitter.waiting);
    mc_bytes_free(&r->input);
    mc_bytes_free(&r->output);
    free(r);
}
