/* Runs a stream VNF's coroutine from one await to the next. */
#include "python/glue.h"

/* How often a VNF is told that its stream has ended before it is stopped, so that a loop such as
 * `while True: await stream.read(4)` ends too. */
#define READS_AT_END 16
/* How often in a row it may call read(0). */
#define STANDING_READS 100000

static uint64_t fail(mc_py_stream *self) {
    return mc_py_fail(self->session->binding, self->session);
}

static void forget_edits(mc_py_stream *self) {
    for (int i = 0; i < MC_PY_EDITS; i++)
        Py_CLEAR(self->edits[i]);
}

/* Makes the stream's session the running one. False if no VNF may run any more. */
static bool enter(mc_py_stream *self) {
    mc_py_host *host = self->session->binding->host;
    Py_XSETREF(host->session, Py_NewRef(self->session));
    return !host->fatal;
}

static uint64_t step(mc_py_stream *self) {
    PyObject *yielded;
    PySendResult result = PyIter_Send(self->coroutine, Py_None, &yielded);
    Py_CLEAR(self->waiter);
    if (result != PYGEN_NEXT) {
        Py_XDECREF(yielded);
        Py_CLEAR(self->coroutine);
        return result == PYGEN_RETURN ? MC_WANT_NOTHING : fail(self);
    }
    mc_py_waiter *waiter = Py_IS_TYPE(yielded, &mc_py_waiter_type) ? (mc_py_waiter *)yielded : NULL;
    if (waiter && waiter->stream == self)
        return (self->waiter = waiter)->want;
    if (waiter)
        waiter->suspended = false;
    Py_DECREF(yielded);
    Py_XDECREF(PyObject_CallMethod((PyObject *)self, "_refuse_await", "(O)", self->coroutine));
    return fail(self);
}

static uint64_t leave(const mc_py_stream *self, uint64_t want, PyGILState_STATE gil) {
    if (self && self->session->closing)
        want = MC_WANT_CLOSE;
    PyGILState_Release(gil);
    return want;
}

uint64_t mc_py_start(void *vnf, mc_flow *flow, void **slot, mc_reader *reader, bool from_client,
                     void **stream) {
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_binding *binding = vnf;
    if (binding->host->fatal)
        return leave(NULL, MC_WANT_FAILED, gil);
    mc_py_session *session = mc_py_session_enter(binding, flow, slot);
    PyTypeObject *type = binding->stream_type;
    mc_py_stream *self = *stream = session ? type->tp_alloc(type, 0) : NULL;
    if (!self)
        return leave(NULL, mc_py_fail(binding, NULL), gil);
    self->session = (mc_py_session *)Py_NewRef(session);
    self->reader = reader;
    self->from_client = from_client;
    self->coroutine = PyObject_CallOneArg(binding->process, (PyObject *)self);
    return leave(self, self->coroutine ? step(self) : fail(self), gil);
}

static mc_slice slice(PyObject *bytes) {
    if (!bytes)
        return (mc_slice){0};
    return (mc_slice){(const uint8_t *)PyBytes_AS_STRING(bytes), (size_t)PyBytes_GET_SIZE(bytes)};
}

static void commit(const mc_py_stream *self, mc_span *span) {
    span->after = slice(self->edits[MC_PY_AFTER]);
    if (!span->passed) {
        span->before = slice(self->edits[MC_PY_BEFORE]);
        span->body = slice(self->edits[MC_PY_BODY]);
    }
}

static bool make_span(mc_py_stream *self, const mc_span *span) {
    if (span->passed) {
        PyObject *told = PyObject_CallMethod((PyObject *)self, "_report_late", "Lnn",
                                             (long long)span->offset, span->len, span->passed);
        if (!told)
            return false;
        Py_DECREF(told);
    }
    self->empties = span->len ? 0 : self->empties + 1;
    self->ends += !span->len && self->waiter->want != MC_WANT_COUNT;
    if (self->empties > STANDING_READS) {
        PyErr_SetString(PyExc_RuntimeError, "the VNF keeps calling read(0), and gets no further");
        return false;
    }
    if (!span->len && self->waiter->iterating)
        return true;
    PyTypeObject *type = self->session->binding->span_type;
    if ((self->span = type->tp_alloc(type, 0)))
        ((mc_py_span *)self->span)->stream = (mc_py_stream *)Py_NewRef(self);
    return self->span;
}

uint64_t mc_py_resume(void *stream, mc_span *span) {
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_stream *self = stream;
    forget_edits(self);
    if (!enter(self))
        return leave(self, MC_WANT_FAILED, gil);
    self->native = span;
    uint64_t want = make_span(self, span) ? step(self) : fail(self);
    Py_CLEAR(self->span);
    if (want != MC_WANT_FAILED)
        commit(self, span);
    if (want != MC_WANT_FAILED && self->ends >= READS_AT_END)
        want = MC_WANT_NOTHING;
    return leave(self, want, gil);
}

uint64_t mc_py_notice(void *stream, mc_notice what, int64_t value) {
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_stream *self = stream;
    if (!self || !enter(self))
        return leave(self, MC_WANT_FAILED, gil);
    Py_XDECREF(PyObject_CallMethod(stream, "_notice", "iL", what, (long long)value));
    return leave(self, PyErr_Occurred() ? fail(self) : MC_WANT_NOTHING, gil);
}

void mc_py_edited(void *stream, const mc_span *span, mc_slice around) {
    enum { CONTEXT = 40 };
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_stream *self = stream;
    const char *old = span->len ? (const char *)span->data : "";
    size_t at = span->len ? (size_t)(span->data - around.data) : 0;
    Py_ssize_t before = (Py_ssize_t)MC_MIN(at, CONTEXT);
    Py_ssize_t after = span->len ? (Py_ssize_t)MC_MIN(around.len - at - span->len, CONTEXT) : 0;
    mc_slice body = span->body.data ? span->body : (mc_slice){(const uint8_t *)old, span->len};
    Py_XDECREF(PyObject_CallMethod(
        (PyObject *)self->session->binding->host, "edited", "OLy#y#y#(y#y#y#)", self,
        (long long)span->offset, old - before, before, old, (Py_ssize_t)span->len, old + span->len,
        after, span->before.data, (Py_ssize_t)span->before.len, body.data, (Py_ssize_t)body.len,
        span->after.data, (Py_ssize_t)span->after.len));
    if (PyErr_Occurred())
        mc_py_fail(self->session->binding, NULL);
    PyGILState_Release(gil);
}

void mc_py_forget(void *stream) {
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_stream *self = stream;
    if (self->coroutine) {
        enter(self);
        Py_XDECREF(PyObject_CallMethod(self->coroutine, "close", NULL));
        if (PyErr_Occurred())
            fail(self);
    }
    self->reader = NULL;
    Py_CLEAR(self->coroutine);
    Py_CLEAR(self->waiter);
    forget_edits(self);
    Py_DECREF(self);
    PyGILState_Release(gil);
}
