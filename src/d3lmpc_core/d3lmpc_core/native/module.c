/* d3lmpc_core._native: the arithmetic that runs at every step. _native.pyi has its interface. */
#include "binding.h"

extern PyType_Spec product_spec, stopping_spec, iteration_spec, regressors_spec, validator_spec,
    actuators_spec, observer_spec, limiter_spec, loop_monitor_spec;

static int add_types(PyObject *module) {
    PyType_Spec *specs[] = {&product_spec,   &stopping_spec,  &iteration_spec, &regressors_spec,
                            &validator_spec, &actuators_spec, &observer_spec,  &limiter_spec,
                            &loop_monitor_spec};
    for (size_t k = 0; k < sizeof specs / sizeof *specs; k++) {
        PyObject *type = PyType_FromSpec(specs[k]);
        int failed = !type || PyModule_AddType(module, (PyTypeObject *)type);
        Py_XDECREF(type);
        if (failed) return -1;
    }
    return 0;
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, add_types}, {0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "d3lmpc_core._native",
                                 .m_slots = slots};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
