/* The module middleclick._glue: the objects that a VNF touches on every span, and the engine's
 * `mc_host`. Written in Python, these cost more per connection than the whole engine. All that is
 * rare, such as error messages and events, is left to their Python subclasses.
 *
 * An FCB holds a reference to its Session, and each reader one to its Stream. */
#ifndef MC_GLUE_H
#define MC_GLUE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#include "middleclick.h"

typedef struct {
    PyObject_HEAD
    PyObject *session; /* whose VNF is running, or NULL */
    PyObject *fatal;   /* an exception that ends the run, or NULL; no VNF is called after it */
} mc_py_host;

/* One VNF in one engine. */
typedef struct {
    PyObject_HEAD
    mc_py_host *host;
    PyObject *vnf, *process;
    /* For a packet VNF, the second and third are those of its batches and packets. */
    PyTypeObject *session_type, *stream_type, *span_type, *state_type;
    Py_ssize_t state_size;
    int access, wants_close, label;
    /* The literals that it searched for last, which are usually the next ones too. */
    PyObject *given, *literals;
    uint64_t automaton;
    PyObject *spare_batch, *spare_session; /* that the VNF has let go of, or NULL */
} mc_py_binding;

typedef struct {
    PyObject_HEAD
    uint8_t *memory; /* in the FCB, or `own` */
    uint8_t *own;
    Py_ssize_t size;
    PyObject *objects; /* a dict, or NULL */
} mc_py_scratchpad;

typedef struct {
    PyObject_HEAD
    mc_py_binding *binding;
    mc_flow *flow; /* NULL once it has ended */
    uint8_t *memory;
    mc_py_scratchpad *state; /* made on first use */
    char closing;
} mc_py_session;

typedef struct {
    mc_py_binding *binding;
    mc_flow *(*flow_of)(const mc_call *call); /* mc_call_flow, which is in the other module */
} mc_py_options;

typedef struct mc_py_waiter mc_py_waiter;

enum { MC_PY_BEFORE, MC_PY_BODY, MC_PY_AFTER, MC_PY_EDITS };

typedef struct {
    PyObject_HEAD
    mc_py_session *session;
    mc_reader *reader;
    PyObject *coroutine;
    mc_py_waiter *waiter; /* what the coroutine awaits */
    /* While the VNF runs: its span, which is NULL at the end of an iteration. */
    PyObject *span;
    const mc_span *native;
    PyObject *edits[MC_PY_EDITS]; /* bytes; kept until the next call, for the engine to read */
    unsigned ends, empties;
    char from_client;
} mc_py_stream;

typedef struct {
    PyObject_HEAD
    mc_py_stream *stream;
} mc_py_span;

/* An awaitable for the next span of a stream, and an iterator of those. */
struct mc_py_waiter {
    PyObject_HEAD
    mc_py_stream *stream;
    PyObject *literals; /* keeps the automaton in `want` alive */
    uint64_t want;
    bool iterating, suspended;
};

extern PyTypeObject mc_py_host_type, mc_py_binding_type, mc_py_session_type, mc_py_scratchpad_type,
    mc_py_field_type, mc_py_stream_type, mc_py_waiter_type, mc_py_span_type, mc_py_batch_type,
    mc_py_packet_type;
/* Runs a Python packet VNF. Its options are an mc_py_options. */
extern const mc_vnf_class mc_py_packet_class;

/* Frees any of these objects through its `tp_clear`. */
void mc_py_dealloc(PyObject *self);

/* A new reference. `memory` must stay valid until the scratchpad is detached. */
mc_py_scratchpad *mc_py_scratchpad_over(PyTypeObject *type, uint8_t *memory, Py_ssize_t size);
/* Moves the values out of the FCB. */
void mc_py_scratchpad_detach(mc_py_scratchpad *self);

/* The session in an FCB's slot, made if there is none, and now the running one. Borrowed. */
mc_py_session *mc_py_session_enter(mc_py_binding *binding, mc_flow *flow, void **slot);
/* Empties the slot if the session has nothing that is not in the FCB. Its objects then serve the
 * next flow, and a million flows cost no million objects to miss the cache on. */
void mc_py_session_leave(mc_py_session *self, void **slot);
PyObject *mc_py_session_state(mc_py_session *self, void *unused);
/* Hands the pending exception to the session, or without one to the host. */
uint64_t mc_py_fail(mc_py_binding *binding, mc_py_session *session);

/* The functions of an mc_host. They take the GIL. */
uint64_t mc_py_start(void *binding, mc_flow *flow, void **session, mc_reader *reader,
                     bool from_client, void **stream);
uint64_t mc_py_resume(void *stream, mc_span *span);
uint64_t mc_py_notice(void *stream, mc_notice what, int64_t value);
void mc_py_edited(void *stream, const mc_span *span, mc_slice around);
void mc_py_forget(void *stream);
void mc_py_close(void *binding, mc_flow *flow, void **session);
void mc_py_emit(void *binding, mc_flow *flow, const char *event, const mc_value *values,
                size_t count);

#endif
