/* Streams, and what a VNF awaits on them. */
#include "python/glue.h"

static PyObject *new_waiter(mc_py_stream *stream, uint64_t want, PyObject *literals,
                            bool iterating) {
    mc_py_waiter *self = (mc_py_waiter *)PyType_GenericAlloc(&mc_py_waiter_type, 0);
    if (self) {
        self->stream = (mc_py_stream *)Py_NewRef(stream);
        self->literals = Py_XNewRef(literals);
        self->want = want;
        self->iterating = iterating;
    }
    return (PyObject *)self;
}

/* Awaiting takes two sends: the first suspends the VNF, and the second has its span. */
static PySendResult waiter_send(mc_py_waiter *self, PyObject *unused, PyObject **result) {
    (void)unused;
    if ((self->suspended = !self->suspended)) {
        *result = Py_NewRef(self);
        return PYGEN_NEXT;
    }
    if ((*result = Py_XNewRef(self->stream->span)))
        return PYGEN_RETURN;
    PyErr_SetNone(PyExc_StopAsyncIteration);
    return PYGEN_ERROR;
}

static PyObject *waiter_next(mc_py_waiter *self) {
    PyObject *result;
    if (waiter_send(self, NULL, &result) != PYGEN_RETURN)
        return result;
    PyErr_SetObject(PyExc_StopIteration, result);
    Py_DECREF(result);
    return NULL;
}

static PyObject *waiter_iterate(mc_py_waiter *self) {
    if (self->iterating)
        return Py_NewRef(self);
    return PyErr_Format(PyExc_TypeError, "this gives one span: use await, not async for");
}

static int waiter_traverse(mc_py_waiter *self, visitproc visit, void *arg) {
    Py_VISIT(self->stream);
    return 0;
}

static int waiter_clear(mc_py_waiter *self) {
    Py_CLEAR(self->stream);
    Py_CLEAR(self->literals);
    return 0;
}

static PyObject *waiter_refuse_for(PyObject *self) {
    (void)self;
    return PyErr_Format(PyExc_TypeError, "a stream waits for its data: use async for, not for");
}

PyTypeObject mc_py_waiter_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Waiter",
    .tp_basicsize = sizeof(mc_py_waiter),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)waiter_traverse,
    .tp_clear = (inquiry)waiter_clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_iter = waiter_refuse_for,
    .tp_iternext = (iternextfunc)waiter_next,
    .tp_as_async = &(PyAsyncMethods){.am_await = PyObject_SelfIter,
                                     .am_aiter = (unaryfunc)waiter_iterate,
                                     .am_anext = PyObject_SelfIter,
                                     .am_send = (sendfunc)waiter_send},
};

static bool same_items(PyObject *a, PyObject *b) {
    return a && PyTuple_GET_SIZE(a) == PyTuple_GET_SIZE(b) &&
           !memcmp(PySequence_Fast_ITEMS(a), PySequence_Fast_ITEMS(b),
                   (size_t)PyTuple_GET_SIZE(a) * sizeof a);
}

static bool cannot_change(PyObject *items) {
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(items); i++)
        if (!PyBytes_CheckExact(PyTuple_GET_ITEM(items, i)) &&
            strcmp(Py_TYPE(PyTuple_GET_ITEM(items, i))->tp_name, "re.Pattern"))
            return false;
    return true;
}

static PyObject *search(mc_py_stream *self, mc_want want, PyObject *given, bool iterating) {
    mc_py_binding *b = self->session->binding;
    if (!same_items(b->given, given)) {
        PyObject *literals = PyObject_CallMethod((PyObject *)self, "_compile", "(O)", given);
        PyObject *address = literals ? PyObject_GetAttrString(literals, "address") : NULL;
        if (!address) {
            Py_XDECREF(literals);
            return NULL;
        }
        b->automaton = PyLong_AsUnsignedLongLong(address);
        Py_DECREF(address);
        Py_XSETREF(b->literals, literals);
        Py_XSETREF(b->given, cannot_change(given) ? Py_NewRef(given) : NULL);
    }
    return new_waiter(self, want | b->automaton, b->literals, iterating);
}

static PyObject *find(mc_py_stream *self, PyObject *literals) {
    return search(self, MC_WANT_MATCH, literals, true);
}

static PyObject *until(mc_py_stream *self, PyObject *args) {
    PyObject *separators;
    int iterating;
    if (!PyArg_ParseTuple(args, "O!p", &PyTuple_Type, &separators, &iterating))
        return NULL;
    return search(self, MC_WANT_UNTIL, separators, iterating);
}

static PyObject *count(mc_py_stream *self, PyObject *n) {
    uint64_t len = PyLong_AsUnsignedLongLong(n);
    return PyErr_Occurred() ? NULL : new_waiter(self, MC_WANT_COUNT | len << 3, NULL, false);
}

static PyObject *iterate(mc_py_stream *self) { return new_waiter(self, MC_WANT_ANY, NULL, true); }

static PyObject *state(mc_py_stream *self, void *unused) {
    return mc_py_session_state(self->session, unused);
}

static PyObject *reader(mc_py_stream *self, void *unused) {
    (void)unused;
    return PyLong_FromVoidPtr(self->reader);
}

static int traverse(mc_py_stream *self, visitproc visit, void *arg) {
    Py_VISIT(self->session);
    Py_VISIT(self->coroutine);
    Py_VISIT(self->waiter);
    return 0;
}

static int clear(mc_py_stream *self) {
    Py_CLEAR(self->coroutine);
    Py_CLEAR(self->waiter);
    Py_CLEAR(self->session);
    for (int i = 0; i < MC_PY_EDITS; i++)
        Py_CLEAR(self->edits[i]);
    return 0;
}

PyTypeObject mc_py_stream_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Stream",
    .tp_basicsize = sizeof(mc_py_stream),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)traverse,
    .tp_clear = (inquiry)clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_iter = waiter_refuse_for,
    .tp_as_async = &(PyAsyncMethods){.am_aiter = (unaryfunc)iterate},
    .tp_methods = (PyMethodDef[]){{"find", (PyCFunction)find, METH_VARARGS,
                                   "The matches of any of the patterns, leftmost first."},
                                  {"_until", (PyCFunction)until, METH_VARARGS, NULL},
                                  {"_count", (PyCFunction)count, METH_O, NULL},
                                  {0}},
    .tp_members =
        (PyMemberDef[]){
            {"from_client", T_BOOL, offsetof(mc_py_stream, from_client), READONLY, NULL},
            {"_session", T_OBJECT, offsetof(mc_py_stream, session), READONLY, NULL},
            {0}},
    .tp_getset = (PyGetSetDef[]){{.name = "state", .get = (getter)state},
                                 {.name = "_reader", .get = (getter)reader},
                                 {0}},
};
