/* Scratchpads, and the descriptors of their native fields. */
#include "python/glue.h"

static uint8_t *allocate(Py_ssize_t size) { return PyMem_Calloc((size_t)size + 1, 1); }

mc_py_scratchpad *mc_py_scratchpad_over(PyTypeObject *type, uint8_t *memory, Py_ssize_t size) {
    mc_py_scratchpad *self = (mc_py_scratchpad *)type->tp_alloc(type, 0);
    if (self) {
        self->memory = memory;
        self->size = size;
    }
    return self;
}

void mc_py_scratchpad_detach(mc_py_scratchpad *self) {
    if ((self->own = allocate(self->size)))
        memcpy(self->own, self->memory, (size_t)self->size);
    else
        self->size = 0; /* every field now raises */
    self->memory = self->own;
}

static int init(mc_py_scratchpad *self, PyObject *args, PyObject *keywords) {
    (void)keywords;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "n", &size))
        return -1;
    if (self->memory || size < 0)
        return 0;
    if (!(self->memory = self->own = allocate(size))) {
        PyErr_NoMemory();
        return -1;
    }
    self->size = size;
    return 0;
}

static int traverse(mc_py_scratchpad *self, visitproc visit, void *arg) {
    Py_VISIT(self->objects);
    return 0;
}

static int clear(mc_py_scratchpad *self) {
    Py_CLEAR(self->objects);
    return 0;
}

static void dealloc(mc_py_scratchpad *self) {
    PyMem_Free(self->own);
    mc_py_dealloc((PyObject *)self);
}

static PyObject *objects(mc_py_scratchpad *self, void *unused) {
    (void)unused;
    if (!self->objects)
        self->objects = PyDict_New();
    return Py_XNewRef(self->objects);
}

PyTypeObject mc_py_scratchpad_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Scratchpad",
    .tp_basicsize = sizeof(mc_py_scratchpad),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)init,
    .tp_traverse = (traverseproc)traverse,
    .tp_clear = (inquiry)clear,
    .tp_dealloc = (destructor)dealloc,
    .tp_getset = (PyGetSetDef[]){{.name = "_objects", .get = (getter)objects}, {0}},
};

/* `kind` is u, i, f, ? or s, for unsigned, signed, double, bool and bytes. */
typedef struct {
    PyObject_HEAD
    PyObject *label;
    Py_ssize_t offset, size;
    int kind;
} field;

static PyObject *field_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    field *self = (field *)type->tp_alloc(type, 0);
    PyObject *label;
    if (self && PyArg_ParseTuple(args, "UCnn", &label, &self->kind, &self->offset, &self->size))
        self->label = Py_NewRef(label);
    else
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void field_dealloc(field *self) {
    Py_XDECREF(self->label);
    Py_TYPE(self)->tp_free(self);
}

static uint8_t *locate(const field *self, PyObject *owner) {
    const mc_py_scratchpad *pad = (const mc_py_scratchpad *)owner;
    if (PyObject_TypeCheck(owner, &mc_py_scratchpad_type) && self->offset + self->size <= pad->size)
        return pad->memory + self->offset;
    PyErr_Format(PyExc_TypeError, "this object has no field %U", self->label);
    return NULL;
}

/* Fields are aligned to their size. */
static uint64_t load(const uint8_t *at, Py_ssize_t size) {
    return size == 8   ? *(const uint64_t *)at
           : size == 4 ? *(const uint32_t *)at
           : size == 2 ? *(const uint16_t *)at
                       : *at;
}

static void store(uint8_t *at, Py_ssize_t size, uint64_t value) {
    switch (size) {
    case 8: *(uint64_t *)at = value; break;
    case 4: *(uint32_t *)at = (uint32_t)value; break;
    case 2: *(uint16_t *)at = (uint16_t)value; break;
    default: *at = (uint8_t)value;
    }
}

static PyObject *field_get(field *self, PyObject *owner, PyObject *type) {
    (void)type;
    if (!owner)
        return Py_NewRef(self);
    const uint8_t *at = locate(self, owner);
    if (!at)
        return NULL;
    if (self->kind == 's')
        return PyBytes_FromStringAndSize((const char *)at, self->size);
    uint64_t bits = load(at, self->size);
    double real;
    switch (self->kind) {
    case 'u': return PyLong_FromUnsignedLongLong(bits);
    case 'i': return PyLong_FromLongLong(self->size == 4 ? (int32_t)bits : (int64_t)bits);
    case 'f': return memcpy(&real, &bits, sizeof real), PyFloat_FromDouble(real);
    default: return PyBool_FromLong(bits != 0);
    }
}

static bool to_bits(const field *self, PyObject *value, uint64_t *bits) {
    if (self->kind == '?') {
        *bits = PyObject_IsTrue(value) > 0;
    } else if (self->kind == 'f') {
        double real = PyFloat_AsDouble(value);
        memcpy(bits, &real, sizeof real);
    } else if ((value = PyNumber_Index(value))) {
        *bits = self->kind == 'u' ? PyLong_AsUnsignedLongLong(value)
                                  : (uint64_t)PyLong_AsLongLong(value);
        Py_DECREF(value);
        if (self->size < 8 &&
            (self->kind == 'u' ? *bits >> 8 * self->size : (int64_t)*bits != (int32_t)*bits))
            return false;
    }
    return !PyErr_Occurred();
}

static int field_set(field *self, PyObject *owner, PyObject *value) {
    if (!value) {
        PyErr_Format(PyExc_AttributeError, "the field %U cannot be deleted", self->label);
        return -1;
    }
    uint64_t bits = 0;
    Py_buffer bytes = {0};
    bool fits = self->kind == 's'
                    ? !PyObject_GetBuffer(value, &bytes, PyBUF_SIMPLE) && bytes.len <= self->size
                    : to_bits(self, value, &bits);
    uint8_t *at = fits ? locate(self, owner) : NULL;
    if (at && self->kind == 's')
        memcpy(memset(at, 0, (size_t)self->size), bytes.buf, (size_t)bytes.len);
    else if (at)
        store(at, self->size, bits);
    PyBuffer_Release(&bytes);
    if (!fits && (!PyErr_Occurred() || PyErr_ExceptionMatches(PyExc_Exception))) {
        PyErr_Clear();
        PyErr_Format(PyExc_ValueError, "%.80R does not fit the field %U", value, self->label);
    }
    return at ? 0 : -1;
}

PyTypeObject mc_py_field_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "middleclick._glue.Field",
    .tp_basicsize = sizeof(field),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = field_new,
    .tp_dealloc = (destructor)field_dealloc,
    .tp_descr_get = (descrgetfunc)field_get,
    .tp_descr_set = (descrsetfunc)field_set,
};
