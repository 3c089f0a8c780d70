/* Python packet VNFs, as a VNF of the public C interface: their batches and their packets. */
#include "python/glue.h"

typedef struct {
    PyObject_HEAD
    mc_py_session *session;
    mc_call *call;
    mc_packet *native; /* NULL once `process` has returned */
    bool dropped;
} packet;

typedef struct {
    PyObject_HEAD
    mc_py_session *session;
    PyObject *packets; /* a tuple */
} batch;

static packet *packet_of(const batch *b) { return (packet *)PyTuple_GET_ITEM(b->packets, 0); }

static batch *new_batch(const mc_py_binding *binding) {
    PyObject *p = binding->span_type->tp_alloc(binding->span_type, 0);
    batch *b = p ? (batch *)binding->stream_type->tp_alloc(binding->stream_type, 0) : NULL;
    if (b && !(b->packets = PyTuple_Pack(1, p)))
        Py_CLEAR(b);
    Py_XDECREF(p);
    return b;
}

static batch *take_batch(mc_py_session *session, mc_call *call, mc_packet *native) {
    mc_py_binding *binding = session->binding;
    batch *b = binding->spare_batch ? (batch *)binding->spare_batch : new_batch(binding);
    binding->spare_batch = NULL;
    if (b) {
        packet *p = packet_of(b);
        b->session = (mc_py_session *)Py_NewRef(session);
        p->session = (mc_py_session *)Py_NewRef(session);
        p->call = call;
        p->native = native;
        p->dropped = false;
    }
    return b;
}

/* What the VNF has kept stays expired. */
static void give_batch(mc_py_binding *binding, batch *b) {
    if (Py_REFCNT(b) > 1 || Py_REFCNT(b->packets) > 1 || Py_REFCNT(packet_of(b)) > 1) {
        Py_DECREF(b);
        return;
    }
    Py_CLEAR(b->session);
    Py_CLEAR(packet_of(b)->session);
    Py_XSETREF(binding->spare_batch, (PyObject *)b);
}

/* A session whose VNF has raised is `closing`: the VNF is not called for it again. */
static mc_verdict process(mc_call *call, mc_packet *native, void *state) {
    const mc_py_options *options = call->self;
    mc_py_binding *binding = options->binding;
    PyGILState_STATE gil = PyGILState_Ensure();
    mc_verdict verdict = binding->access == MC_READ ? MC_PASS : MC_DROP;
    mc_py_session *session =
        binding->host->fatal ? NULL : mc_py_session_enter(binding, options->flow_of(call), state);
    batch *b = session && !session->closing ? take_batch(session, call, native) : NULL;
    PyObject *result = NULL;
    if (b) {
        packet *p = packet_of(b);
        result = PyObject_CallOneArg(binding->process, (PyObject *)b);
        p->native = NULL;
        if (result)
            verdict = p->dropped ? MC_DROP : MC_PASS;
        session->closing = !result;
    }
    if (!result && PyErr_Occurred())
        mc_py_fail(binding, session);
    Py_XDECREF(result);
    if (b)
        give_batch(binding, b);
    if (session)
        mc_py_session_leave(session, state);
    PyGILState_Release(gil);
    return verdict;
}

static void close_session(mc_call *call, void *state) {
    const mc_py_options *options = call->self;
    mc_py_close(options->binding, options->flow_of(call), state);
}

const mc_vnf_class mc_py_packet_class = {MC_VNF_ABI, .process = process, .close = close_session};

static PyObject *batch_iterate(batch *self) { return PyObject_GetIter(self->packets); }
static Py_ssize_t batch_length(batch *self) { return PyTuple_GET_SIZE(self->packets); }
static PyObject *batch_item(batch *self, Py_ssize_t i) {
    return Py_XNewRef(PyTuple_GetItem(self->packets, i));
}

static PyObject *batch_state(batch *self, void *unused) {
    return mc_py_session_state(self->session, unused);
}

static int batch_traverse(batch *self, visitproc visit, void *arg) {
    Py_VISIT(self->session);
    Py_VISIT(self->packets);
    return 0;
}

static int batch_clear(batch *self) {
    Py_CLEAR(self->session);
    Py_CLEAR(self->packets);
    return 0;
}

PyTypeObject mc_py_batch_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Batch",
    .tp_basicsize = sizeof(batch),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)batch_traverse,
    .tp_clear = (inquiry)batch_clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_iter = (getiterfunc)batch_iterate,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)batch_length,
                                           .sq_item = (ssizeargfunc)batch_item},
    .tp_members =
        (PyMemberDef[]){{"_session", T_OBJECT, offsetof(batch, session), READONLY, NULL}, {0}},
    .tp_getset = (PyGetSetDef[]){{.name = "state", .get = (getter)batch_state}, {0}},
};

/* NULL, with the error set, if the packet has gone or the VNF lacks the access. */
static mc_packet *usable(packet *self, mc_access needed, const char *action) {
    if (!self->native)
        Py_XDECREF(PyObject_CallMethod((PyObject *)self, "_expire", NULL));
    else if (self->session->binding->access < (int)needed)
        Py_XDECREF(PyObject_CallMethod((PyObject *)self->session, "require", "is", needed, action));
    else
        return self->native;
    return NULL;
}

static Py_ssize_t length(packet *self) {
    const mc_packet *p = usable(self, MC_READ, NULL);
    return p ? (Py_ssize_t)p->frame.len + p->frame.missing : -1;
}

static PyObject *to_bytes(packet *self, PyObject *unused) {
    (void)unused;
    const mc_packet *p = usable(self, MC_READ, NULL);
    return p ? PyBytes_FromStringAndSize((const char *)p->frame.data, p->frame.len) : NULL;
}

static PyObject *drop(packet *self, PyObject *unused) {
    (void)unused;
    if (!usable(self, MC_FILTER, "drop()"))
        return NULL;
    self->dropped = true;
    Py_RETURN_NONE;
}

static PyObject *facts(packet *self, PyObject *unused) {
    (void)unused;
    const mc_packet *p = usable(self, MC_READ, NULL);
    if (!p)
        return NULL;
    const mc_layout *at = &p->at;
    bool headed = at->version && !at->later_fragment;
    return Py_BuildValue("(iiiIiIiiLii)", p->frame.link, at->version, at->protocol, at->network,
                         headed ? (int)at->transport : -1, at->destination, at->vlan[0],
                         mc_is_whole(p), (long long)p->frame.time, p->frame.from == MC_INSIDE,
                         p->from_client);
}

static PyObject *read_bytes(packet *self, PyObject *args) {
    Py_ssize_t at, len;
    const mc_packet *p =
        PyArg_ParseTuple(args, "nn", &at, &len) ? usable(self, MC_READ, NULL) : NULL;
    if (p && (at < 0 || len < 0 || at + len > p->frame.len))
        Py_RETURN_NONE;
    return p ? PyBytes_FromStringAndSize((const char *)p->frame.data + at, len) : NULL;
}

static PyObject *write_bytes(packet *self, PyObject *args) {
    Py_ssize_t at, len;
    const char *bytes;
    mc_packet *p = PyArg_ParseTuple(args, "ny#", &at, &bytes, &len)
                       ? usable(self, MC_WRITE, "change of a header")
                       : NULL;
    return p ? PyBool_FromLong(at >= 0 && at <= p->frame.len &&
                               self->call->api->write(p, p->frame.data + at, bytes, (size_t)len))
             : NULL;
}

static PyObject *payload(packet *self, PyObject *unused) {
    (void)unused;
    const mc_packet *p = usable(self, MC_READ, NULL);
    if (!p)
        return NULL;
    uint32_t start = mc_is_whole(p)  ? p->at.payload
                     : p->at.version ? p->at.transport
                                     : p->at.network;
    uint32_t end = p->at.version ? p->at.end : p->frame.len;
    start = MC_MIN(start, end);
    return PyBytes_FromStringAndSize((const char *)p->frame.data + start, end - start);
}

static PyObject *set_payload(packet *self, PyObject *bytes) {
    size_t len = (size_t)PyBytes_Size(bytes);
    mc_packet *p = PyErr_Occurred() ? NULL : usable(self, MC_READ, NULL);
    if (!p ||
        !usable(self, len == mc_payload_len(p) ? MC_WRITE : MC_RESIZE, "change of the payload"))
        return NULL;
    return PyBool_FromLong(
        self->call->api->set_payload(self->call, p, PyBytes_AS_STRING(bytes), len));
}

static PyObject *send_frame(packet *self, PyObject *args) {
    Py_ssize_t len;
    const char *bytes;
    int back;
    const mc_packet *p = PyArg_ParseTuple(args, "y#p", &bytes, &len, &back)
                             ? usable(self, MC_RESIZE, "send()")
                             : NULL;
    if (!p)
        return NULL;
    mc_frame frame = {.data = (uint8_t *)bytes,
                      .len = (uint32_t)MC_MIN(len, UINT32_MAX),
                      .link = p->frame.link,
                      .interface = p->frame.interface,
                      .from = (uint8_t)(p->frame.from ^ back)};
    return PyBool_FromLong(self->call->api->send(self->call, &frame, false));
}

static PyObject *reply(packet *self, PyObject *bytes) {
    size_t len = (size_t)PyBytes_Size(bytes);
    const mc_packet *p = PyErr_Occurred() ? NULL : usable(self, MC_RESIZE, "reply()");
    return p ? PyBool_FromLong(self->call->api->reply(self->call, p, PyBytes_AS_STRING(bytes), len))
             : NULL;
}

static int traverse(packet *self, visitproc visit, void *arg) {
    Py_VISIT(self->session);
    return 0;
}

static int clear(packet *self) {
    Py_CLEAR(self->session);
    return 0;
}

PyTypeObject mc_py_packet_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Packet",
    .tp_basicsize = sizeof(packet),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_traverse = (traverseproc)traverse,
    .tp_clear = (inquiry)clear,
    .tp_dealloc = mc_py_dealloc,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)length},
    .tp_members =
        (PyMemberDef[]){{"_session", T_OBJECT, offsetof(packet, session), READONLY, NULL}, {0}},
    .tp_methods = (PyMethodDef[]){{"__bytes__", (PyCFunction)to_bytes, METH_NOARGS, NULL},
                                  {"drop", (PyCFunction)drop, METH_NOARGS, "It goes no further."},
                                  {"_facts", (PyCFunction)facts, METH_NOARGS, NULL},
                                  {"_read", (PyCFunction)read_bytes, METH_VARARGS, NULL},
                                  {"_write", (PyCFunction)write_bytes, METH_VARARGS, NULL},
                                  {"_payload", (PyCFunction)payload, METH_NOARGS, NULL},
                                  {"_set_payload", (PyCFunction)set_payload, METH_O, NULL},
                                  {"_send", (PyCFunction)send_frame, METH_VARARGS, NULL},
                                  {"_reply", (PyCFunction)reply, METH_O, NULL},
                                  {0}},
};
