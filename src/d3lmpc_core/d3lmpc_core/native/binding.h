/* What every kernel is made of. A kernel is a Python object that binds its arrays once, by keyword,
 * and whose methods then work on them in place.
 *
 * Binding checks every type, length and index. Numbers and flags stay shared with Python, but
 * whatever says where to read or write is copied, so no later change can lead out of bounds. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

typedef Py_ssize_t Size;
typedef int32_t Index;
typedef unsigned char Flag; /* an entry of a NumPy mask */

/* Part k of a stacked vector has the entries from starts[k] up to starts[k + 1]. */
typedef struct {
    Size parts, size;
    const Index *starts;
} Layout;

#define FOR_PART(i, layout, k) \
    for (Size i = (layout).starts[k], i##_end = (layout).starts[(k) + 1]; i < i##_end; i++)

/* `held` keeps the kernel's memory alive, and `state` lists the parts of it that change. The same
 * `arguments` and a copy of that state make a kernel that goes on exactly as this one would. */
typedef struct {
    PyObject_HEAD
    PyObject *held, *state, *arguments;
} Kernel;

/* After a failure, the bind functions do nothing and return zeros, so `finish_binding` alone needs
 * checking. It returns the kernel, or NULL with the first error. */
void *start_binding(PyTypeObject *type, PyObject *positional, PyObject *keywords);
PyObject *finish_binding(Kernel *kernel);
void require(bool condition, const char *name, const char *what);

/* A name such as "free.data" means an attribute of an argument. */
double bind_number(Kernel *kernel, const char *name);
/* Fills a struct of doubles from the attributes `fields` of the argument `settings`. */
void bind_settings(Kernel *kernel, const char *fields, void *settings);
Size bind_size(Kernel *kernel, const char *name);
Size length_of(Kernel *kernel, const char *name);
double *bind_floats(Kernel *kernel, const char *name, Size length);
int64_t *bind_counts(Kernel *kernel, const char *name, Size length);
Flag *bind_flags(Kernel *kernel, const char *name, Size length);
const Index *bind_indices(Kernel *kernel, const char *name, Size length, Size bound);
/* The starts of `parts` parts and their end, from the `given` first of them and the total size. */
Layout bind_starts(Kernel *kernel, const char *name, Size parts, Size given, Size size);
/* From a `Layout` of numerics/arrays.py, with so many parts unless that is ANY. */
Layout bind_layout(Kernel *kernel, const char *name, Size parts);
/* Another kernel, of the type that `create` makes. */
void *bind_kernel(Kernel *kernel, const char *name, newfunc create);
/* Zeroed memory that lives as long as the kernel. */
void *allocate(Kernel *kernel, Size count, size_t each);
/* Counts memory of the kernel as state, so it must hold no pointer. */
void *as_state(Kernel *kernel, void *memory, Size bytes);
#define NEW_STATE(k, n, Type) as_state(k, allocate(k, n, sizeof(Type)), (n) * sizeof(Type))

/* A struct of doubles, and their names for `bind_settings`. */
#define SETTINGS(Name, ...)                      \
    typedef struct { double __VA_ARGS__; } Name; \
    static const char Name##_fields[] = #__VA_ARGS__

enum { ANY = -1 };

void release_kernel(PyObject *self);
PyObject *get_arguments(Kernel *self, PyObject *nothing);
PyObject *get_state(Kernel *self, PyObject *nothing);
PyObject *set_state(Kernel *self, PyObject *state);

#define NAMED(name, function, flags) {name, (PyCFunction)(void (*)(void))function, flags, NULL}
#define METHOD(name, flags) NAMED(#name, name, flags)
#define NO_ARGUMENTS PyObject *Py_UNUSED(nothing)

/* Defines `prefix_spec` for the struct `Name`, which `prefix_new` binds. */
#define KERNEL_TYPE(Name, prefix, ...)                                                           \
    static PyMethodDef methods[] = {                                                             \
        __VA_ARGS__, NAMED("__getnewargs_ex__", get_arguments, METH_NOARGS),                     \
        NAMED("__getstate__", get_state, METH_NOARGS), NAMED("__setstate__", set_state, METH_O), \
        {NULL, NULL, 0, NULL}};                                                                  \
    static PyType_Slot slots[] = {                                                               \
        {Py_tp_new, prefix##_new}, {Py_tp_dealloc, release_kernel}, {Py_tp_methods, methods},    \
        {0, NULL}};                                                                              \
    PyType_Spec prefix##_spec = {"d3lmpc_core._native." #Name, sizeof(Name), 0,                  \
                                 Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots}
