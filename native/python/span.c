/* Spans. One is usable only while it is its stream's current span; its bytes are the engine's. */
#include "python/glue.h"

/* NULL, with the error set, if the span has expired. */
static const mc_span *current(mc_py_span *self) {
    if (self->stream->span == (PyObject *)self)
        return self->stream->native;
    Py_XDECREF(PyObject_CallMethod((PyObject *)self, "_expire", NULL));
    return NULL;
}

static Py_ssize_t length(mc_py_span *self) {
    const mc_span *span = current(self);
    return span ? (Py_ssize_t)span->len : -1;
}

static PyObject *to_bytes(mc_py_span *self, PyObject *unused) {
    (void)unused;
    const mc_span *span = current(self);
    return span ? PyBytes_FromStringAndSize((const char *)span->data, (Py_ssize_t)span->len) : NULL;
}

static PyObject *offset(mc_py_span *self, void *unused) {
    (void)unused;
    const mc_span *span = current(self);
    return span ? PyLong_FromLongLong(span->offset) : NULL;
}

static PyObject *late(mc_py_span *self, void *unused) {
    (void)unused;
    const mc_span *span = current(self);
    return span ? PyBool_FromLong(span->passed > 0) : NULL;
}

/* Without an `action` to name, the access is not checked: a context repairs its own framing. */
static PyObject *edit(mc_py_span *self, int part, PyObject *data, const char *action) {
    data = PyBytes_CheckExact(data)
               ? Py_NewRef(data)
               : PyObject_CallMethod((PyObject *)self, "_as_bytes", "Os", data, action);
    const mc_span *span = data ? current(self) : NULL;
    if (!span) {
        Py_XDECREF(data);
        return NULL;
    }
    mc_py_stream *stream = self->stream;
    size_t old_len = part == MC_PY_BODY ? span->len : 0;
    int needed = (size_t)PyBytes_GET_SIZE(data) == old_len ? MC_WRITE : MC_RESIZE;
    if (action && stream->session->binding->access < needed) {
        Py_DECREF(data);
        return PyObject_CallMethod((PyObject *)stream->session, "require", "is", needed, action);
    }
    if (part == MC_PY_BODY || !stream->edits[part])
        Py_XSETREF(stream->edits[part], data);
    else
        PyBytes_ConcatAndDel(&stream->edits[part], data);
    return stream->edits[part] ? Py_NewRef(Py_None) : NULL;
}

static PyObject *replace(mc_py_span *self, PyObject *data) {
    return edit(self, MC_PY_BODY, data, "replace()");
}

static PyObject *reframe(mc_py_span *self, PyObject *args) {
    PyObject *data;
    int after;
    if (!PyArg_ParseTuple(args, "Sp", &data, &after))
        return NULL;
    return edit(self, after ? MC_PY_AFTER : MC_PY_BODY, data, NULL);
}

static PyObject *remove_span(mc_py_span *self, PyObject *unused) {
    (void)unused;
    PyObject *nothing = PyBytes_FromStringAndSize("", 0);
    PyObject *result = nothing ? edit(self, MC_PY_BODY, nothing, "remove()") : NULL;
    Py_XDECREF(nothing);
    return result;
}

static PyObject *insert_before(mc_py_span *self, PyObject *data) {
    return edit(self, MC_PY_BEFORE, data, "insert_before()");
}

static PyObject *insert_after(mc_py_span *self, PyObject *data) {
    return edit(self, MC_PY_AFTER, data, "insert_after()");
}

static int traverse(mc_py_span *self, visitproc visit, void *arg) {
    Py_VISIT(self->stream);
    return 0;
}

static int clear(mc_py_span *self) {
    Py_CLEAR(self->stream);
    return 0;
}

PyTypeObject mc_py_span_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Span",
    .tp_basicsize = sizeof(mc_py_span),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)traverse,
    .tp_clear = (inquiry)clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)length},
    .tp_methods =
        (PyMethodDef[]){
            {"__bytes__", (PyCFunction)to_bytes, METH_NOARGS, NULL},
            {"replace", (PyCFunction)replace, METH_O, "Sends these bytes in place of the span."},
            {"_reframe", (PyCFunction)reframe, METH_VARARGS, NULL},
            {"remove", (PyCFunction)remove_span, METH_NOARGS, "Sends nothing in its place."},
            {"insert_before", (PyCFunction)insert_before, METH_O, "Sends these bytes before it."},
            {"insert_after", (PyCFunction)insert_after, METH_O, "Sends these bytes after it."},
            {0}},
    .tp_members =
        (PyMemberDef[]){{"_stream", T_OBJECT, offsetof(mc_py_span, stream), READONLY, NULL}, {0}},
    .tp_getset = (PyGetSetDef[]){{.name = "offset", .get = (getter)offset},
                                 {.name = "late", .get = (getter)late},
                                 {0}},
};
