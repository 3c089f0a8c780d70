#include "python/glue.h"

static int enter(void) { return (int)PyGILState_Ensure(); }
static void leave(int gil) { PyGILState_Release((PyGILState_STATE)gil); }

static const mc_host host = {mc_py_start, mc_py_resume, mc_py_notice, mc_py_forget, mc_py_close,
                             mc_py_emit,  mc_py_edited, enter,        leave};

void mc_py_dealloc(PyObject *self) {
    PyObject_GC_UnTrack(self);
    Py_TYPE(self)->tp_clear(self);
    Py_TYPE(self)->tp_free(self);
}

PyMODINIT_FUNC PyInit__glue(void) {
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "middleclick._glue",
                                     .m_size = -1};
    PyTypeObject *types[] = {&mc_py_host_type,       &mc_py_binding_type, &mc_py_session_type,
                             &mc_py_scratchpad_type, &mc_py_field_type,   &mc_py_stream_type,
                             &mc_py_waiter_type,     &mc_py_span_type,    &mc_py_batch_type,
                             &mc_py_packet_type};
    PyObject *module = PyModule_Create(&definition);
    bool failed = !module || PyModule_AddIntConstant(module, "HOST", (long)&host) ||
                  PyModule_AddIntConstant(module, "PACKET_CLASS", (long)&mc_py_packet_class);
    for (size_t i = 0; !failed && i < sizeof types / sizeof *types; i++)
        failed = PyModule_AddType(module, types[i]);
    if (failed)
        Py_CLEAR(module);
    return module;
}
