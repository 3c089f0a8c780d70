/* The host, its bindings, and their sessions. */
#include "python/glue.h"

static int host_traverse(mc_py_host *self, visitproc visit, void *arg) {
    Py_VISIT(self->session);
    Py_VISIT(self->fatal);
    return 0;
}

static int host_clear(mc_py_host *self) {
    Py_CLEAR(self->session);
    Py_CLEAR(self->fatal);
    return 0;
}

PyTypeObject mc_py_host_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Host",
    .tp_basicsize = sizeof(mc_py_host),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_traverse = (traverseproc)host_traverse,
    .tp_clear = (inquiry)host_clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_members = (PyMemberDef[]){{"session", T_OBJECT, offsetof(mc_py_host, session), 0, NULL},
                                  {"fatal", T_OBJECT, offsetof(mc_py_host, fatal), 0, NULL},
                                  {0}},
};

/* The references that a binding owns. */
#define BINDING_REFERENCES(self)                                                                   \
    {(PyObject **)&self->host,                                                                     \
     &self->vnf,                                                                                   \
     &self->process,                                                                               \
     (PyObject **)&self->session_type,                                                             \
     (PyObject **)&self->stream_type,                                                              \
     (PyObject **)&self->span_type,                                                                \
     (PyObject **)&self->state_type,                                                               \
     &self->spare_batch,                                                                           \
     &self->spare_session,                                                                         \
     &self->given,                                                                                 \
     &self->literals}

static PyObject *binding_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    mc_py_binding b = {0}, *self;
    if (!PyArg_ParseTuple(args, "O!OOO!O!O!O!nipi", &mc_py_host_type, &b.host, &b.vnf, &b.process,
                          &PyType_Type, &b.session_type, &PyType_Type, &b.stream_type, &PyType_Type,
                          &b.span_type, &PyType_Type, &b.state_type, &b.state_size, &b.access,
                          &b.wants_close, &b.label) ||
        !(self = (mc_py_binding *)type->tp_alloc(type, 0)))
        return NULL;
    b.ob_base = self->ob_base;
    *self = b;
    PyObject **references[] = BINDING_REFERENCES(self);
    for (size_t i = 0; i < sizeof references / sizeof *references; i++)
        Py_XINCREF(*references[i]);
    return (PyObject *)self;
}

static int binding_traverse(mc_py_binding *self, visitproc visit, void *arg) {
    PyObject **references[] = BINDING_REFERENCES(self);
    for (size_t i = 0; i < sizeof references / sizeof *references; i++)
        Py_VISIT(*references[i]);
    return 0;
}

static int binding_clear(mc_py_binding *self) {
    PyObject **references[] = BINDING_REFERENCES(self);
    for (size_t i = 0; i < sizeof references / sizeof *references; i++)
        Py_CLEAR(*references[i]);
    return 0;
}

PyTypeObject mc_py_binding_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Binding",
    .tp_basicsize = sizeof(mc_py_binding),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = binding_new,
    .tp_traverse = (traverseproc)binding_traverse,
    .tp_clear = (inquiry)binding_clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_members =
        (PyMemberDef[]){{"host", T_OBJECT, offsetof(mc_py_binding, host), READONLY, NULL},
                        {"vnf", T_OBJECT, offsetof(mc_py_binding, vnf), READONLY, NULL},
                        {"label", T_INT, offsetof(mc_py_binding, label), READONLY, NULL},
                        {"access", T_INT, offsetof(mc_py_binding, access), READONLY, NULL},
                        {0}},
};

mc_py_session *mc_py_session_enter(mc_py_binding *binding, mc_flow *flow, void **slot) {
    mc_py_session *self = *slot;
    if (!self) {
        self = (mc_py_session *)(binding->spare_session
                                     ? binding->spare_session
                                     : binding->session_type->tp_alloc(binding->session_type, 0));
        if (!(*slot = self))
            return NULL;
        if (!binding->spare_session)
            self->binding = (mc_py_binding *)Py_NewRef(binding);
        binding->spare_session = NULL;
        self->flow = flow;
        self->memory = (uint8_t *)(slot + 1);
        if (self->state)
            self->state->memory = self->memory;
    }
    Py_XSETREF(binding->host->session, Py_NewRef(self));
    return self;
}

/* Once a session has made its Flow, that refers to the scratchpad too. */
static bool is_plain(const mc_py_scratchpad *state) {
    const PyTypeObject *type = Py_TYPE(state);
    return Py_REFCNT(state) == 1 && !state->objects && !type->tp_dictoffset &&
           !type->tp_weaklistoffset && type->tp_basicsize == sizeof *state;
}

void mc_py_session_leave(mc_py_session *self, void **slot) {
    mc_py_binding *binding = self->binding;
    Py_CLEAR(binding->host->session);
    if (Py_REFCNT(self) > 1 || self->closing || (self->state && !is_plain(self->state)))
        return;
    *slot = NULL;
    Py_XSETREF(binding->spare_session, (PyObject *)self);
}

PyObject *mc_py_session_state(mc_py_session *self, void *unused) {
    (void)unused;
    if (!self->state && !self->flow)
        return PyObject_CallMethod((PyObject *)self, "check_alive", NULL);
    if (!self->state)
        self->state = mc_py_scratchpad_over(self->binding->state_type, self->memory,
                                            self->binding->state_size);
    return Py_XNewRef(self->state);
}

static PyObject *take_exception(void) {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

uint64_t mc_py_fail(mc_py_binding *binding, mc_py_session *session) {
    PyObject *error = take_exception();
    if (session) {
        Py_XDECREF(PyObject_CallMethod((PyObject *)session, "fail", "(O)", error));
        Py_SETREF(error, PyErr_Occurred() ? take_exception() : NULL);
    }
    if (error && !binding->host->fatal)
        binding->host->fatal = Py_NewRef(error);
    Py_XDECREF(error);
    return MC_WANT_FAILED;
}

void mc_py_close(void *vnf, mc_flow *flow, void **slot) {
    mc_py_binding *binding = vnf;
    if (!*slot && !binding->wants_close)
        return;
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_session *self = mc_py_session_enter(binding, flow, slot);
    if (self && binding->wants_close && !binding->host->fatal)
        Py_XDECREF(PyObject_CallMethod((PyObject *)self, "notify_close", NULL));
    if (PyErr_Occurred())
        mc_py_fail(binding, NULL);
    Py_CLEAR(binding->host->session);
    if (self) {
        self->flow = NULL;
        if (self->state)
            mc_py_scratchpad_detach(self->state);
        Py_DECREF(self);
    }
    *slot = NULL;
    PyGILState_Release(gil);
}

static PyObject *to_python(const mc_value *value) {
    switch (value->kind) {
    case MC_TIME: return PyFloat_FromDouble((double)value->number / MC_SECOND);
    case MC_TRUTH: return PyBool_FromLong(value->number != 0);
    case MC_TEXT: return PyBytes_FromString(value->text ? value->text : "");
    default: return PyLong_FromUnsignedLongLong(value->number);
    }
}

void mc_py_emit(void *vnf, mc_flow *flow, const char *event, const mc_value *values, size_t count) {
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_py_binding *binding = vnf;
    PyObject *fields = binding->host->fatal ? NULL : PyDict_New();
    for (size_t i = 0; fields && i < count; i++) {
        PyObject *value = to_python(&values[i]);
        if (!value || PyDict_SetItemString(fields, values[i].name, value))
            Py_CLEAR(fields);
        Py_XDECREF(value);
    }
    if (fields)
        Py_XDECREF(PyObject_CallMethod((PyObject *)binding->host, "emit_native", "OnyN", binding,
                                       (Py_ssize_t)flow, event, fields));
    if (PyErr_Occurred())
        mc_py_fail(binding, NULL);
    PyGILState_Release(gil);
}

static int traverse(mc_py_session *self, visitproc visit, void *arg) {
    Py_VISIT(self->binding);
    Py_VISIT(self->state);
    return 0;
}

static int clear(mc_py_session *self) {
    Py_CLEAR(self->state);
    Py_CLEAR(self->binding);
    return 0;
}

static PyObject *address(mc_py_session *self, void *unused) {
    (void)unused;
    return PyLong_FromVoidPtr(self->flow);
}

PyTypeObject mc_py_session_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Session",
    .tp_basicsize = sizeof(mc_py_session),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)traverse,
    .tp_clear = (inquiry)clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_members =
        (PyMemberDef[]){{"binding", T_OBJECT, offsetof(mc_py_session, binding), READONLY, NULL},
                        {"closing", T_BOOL, offsetof(mc_py_session, closing), 0, NULL},
                        {0}},
    .tp_getset = (PyGetSetDef[]){{.name = "state", .get = (getter)mc_py_session_state},
                                 {.name = "address", .get = (getter)address},
                                 {0}},
};
