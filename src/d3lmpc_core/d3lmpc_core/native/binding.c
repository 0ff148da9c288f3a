#include "binding.h"

#include <string.h>

void *start_binding(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    if (PyTuple_Size(positional) || !keywords)
        return PyErr_Format(PyExc_TypeError, "%s takes its arguments by keyword", type->tp_name);
    Kernel *kernel = (Kernel *)type->tp_alloc(type, 0);
    if (kernel) {
        kernel->held = PyList_New(0);
        kernel->state = PyList_New(0);
        kernel->arguments = PyDict_Copy(keywords);
    }
    return kernel;
}

PyObject *finish_binding(Kernel *kernel) {
    if (PyErr_Occurred()) Py_CLEAR(kernel);
    return (PyObject *)kernel;
}

void release_kernel(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    Py_XDECREF(((Kernel *)self)->held);
    Py_XDECREF(((Kernel *)self)->state);
    Py_XDECREF(((Kernel *)self)->arguments);
    type->tp_free(self);
    Py_DECREF(type);
}

PyObject *get_arguments(Kernel *self, NO_ARGUMENTS) {
    return Py_BuildValue("()N", PyDict_Copy(self->arguments));
}

PyObject *get_state(Kernel *self, NO_ARGUMENTS) {
    return PyObject_CallMethod((PyObject *)&PyBytes_Type, "join", "yO", "", self->state);
}

PyObject *set_state(Kernel *self, PyObject *state) {
    char *source;
    Size given, size = 0, parts = PyList_GET_SIZE(self->state);
    if (PyBytes_AsStringAndSize(state, &source, &given)) return NULL;
    for (Size k = 0; k < parts; k++)
        size += PyMemoryView_GET_BUFFER(PyList_GET_ITEM(self->state, k))->len;
    if (given != size) return PyErr_Format(PyExc_ValueError, "the state is of another kernel");
    for (Size k = 0; k < parts; k++) {
        const Py_buffer *part = PyMemoryView_GET_BUFFER(PyList_GET_ITEM(self->state, k));
        memcpy(part->buf, source, part->len);
        source += part->len;
    }
    Py_RETURN_NONE;
}

void require(bool condition, const char *name, const char *what) {
    if (!condition && !PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "%s %s", name, what);
}

/* Hands a new reference over to the kernel. False if there is none. */
static bool hold(Kernel *kernel, PyObject *object) {
    bool held = object && PyList_Append(kernel->held, object) == 0;
    Py_XDECREF(object);
    return held;
}

/* Returns a new reference. */
static PyObject *argument(Kernel *kernel, const char *name) {
    if (PyErr_Occurred()) return NULL;
    const char *dot = strchr(name, '.');
    char key[64];
    snprintf(key, sizeof key, "%.*s", (int)strcspn(name, "."), name);
    PyObject *value = PyDict_GetItemString(kernel->arguments, key);
    if (!value) return PyErr_Format(PyExc_TypeError, "the argument %s is missing", key);
    if (!dot) return Py_NewRef(value);
    /* Interned, or Python's cache of attributes would keep a copy of the name from each binding. */
    PyObject *attribute = PyUnicode_InternFromString(dot + 1);
    value = attribute ? PyObject_GetAttr(value, attribute) : NULL;
    Py_XDECREF(attribute);
    return value;
}

/* Returns a new reference to a memoryview, which keeps the array where it is. */
static PyObject *view_of(Kernel *kernel, const char *name) {
    PyObject *value = argument(kernel, name);
    PyObject *view = value ? PyMemoryView_FromObject(value) : NULL;
    Py_XDECREF(value);
    if (view && !PyBuffer_IsContiguous(PyMemoryView_GET_BUFFER(view), 'C')) {
        require(false, name, "is not contiguous");
        Py_CLEAR(view);
    }
    return view;
}

/* `codes` are those of the struct module that the entries may have. */
static void check(const Py_buffer *buffer, const char *name, const char *codes, Size length) {
    const char *format = buffer->format;
    bool fits = strlen(format) == 1 && strchr(codes, format[0]);
    require(fits, name, "has the wrong type");
    if (!fits) return;
    require(buffer->len / buffer->itemsize == length, name, "has the wrong length");
    require(!length || (uintptr_t)buffer->buf % buffer->itemsize == 0, name, "is not aligned");
}

static void *bind_array(Kernel *kernel, const char *name, const char *codes, Size each,
                        Size length) {
    PyObject *view = view_of(kernel, name);
    if (!hold(kernel, view)) return NULL;
    const Py_buffer *buffer = PyMemoryView_GET_BUFFER(view);
    require(buffer->itemsize == each, name, "has the wrong type");
    check(buffer, name, codes, length);
    require(!buffer->readonly, name, "is read-only");
    return PyErr_Occurred() ? NULL : buffer->buf;
}

double *bind_floats(Kernel *kernel, const char *name, Size length) {
    return bind_array(kernel, name, "d", sizeof(double), length);
}

int64_t *bind_counts(Kernel *kernel, const char *name, Size length) {
    return bind_array(kernel, name, "lq", sizeof(int64_t), length);
}

Flag *bind_flags(Kernel *kernel, const char *name, Size length) {
    return bind_array(kernel, name, "?", sizeof(Flag), length);
}

double bind_number(Kernel *kernel, const char *name) {
    PyObject *value = argument(kernel, name);
    double number = value ? PyFloat_AsDouble(value) : 0.0;
    Py_XDECREF(value);
    return number;
}

void bind_settings(Kernel *kernel, const char *fields, void *settings) {
    for (char *place = settings; *fields; place += sizeof(double)) {
        char name[64];
        int length = (int)strcspn(fields, ",");
        snprintf(name, sizeof name, "settings.%.*s", length, fields);
        memcpy(place, &(double){bind_number(kernel, name)}, sizeof(double));
        fields += length + strspn(fields + length, ", ");
    }
}

/* Every size fits an Index, with room for the end of a layout. */
static Size checked_size(Size size, const char *name) {
    require(size >= 0 && size < INT32_MAX, name, "is negative or too large");
    return PyErr_Occurred() ? 0 : size;
}

Size bind_size(Kernel *kernel, const char *name) {
    PyObject *value = argument(kernel, name);
    Size size = value ? PyNumber_AsSsize_t(value, NULL) : 0;
    Py_XDECREF(value);
    return checked_size(size, name);
}

Size length_of(Kernel *kernel, const char *name) {
    PyObject *view = view_of(kernel, name);
    if (!view) return 0;
    const Py_buffer *buffer = PyMemoryView_GET_BUFFER(view);
    Size length = buffer->len ? buffer->len / buffer->itemsize : 0;
    Py_DECREF(view);
    return checked_size(length, name);
}

static void free_capsule(PyObject *capsule) { PyMem_Free(PyCapsule_GetPointer(capsule, NULL)); }

void *allocate(Kernel *kernel, Size count, size_t each) {
    if (PyErr_Occurred()) return NULL;
    void *memory = PyMem_Calloc(count, each);
    if (!memory) return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(memory, NULL, free_capsule);
    if (!capsule) PyMem_Free(memory);
    return hold(kernel, capsule) ? memory : NULL;
}

void *as_state(Kernel *kernel, void *memory, Size bytes) {
    PyObject *view = memory ? PyMemoryView_FromMemory(memory, bytes, PyBUF_WRITE) : NULL;
    bool listed = view && PyList_Append(kernel->state, view) == 0;
    Py_XDECREF(view);
    return listed ? memory : NULL;
}

/* The copy has room for one more. */
static Index *copy_indices(Kernel *kernel, const char *name, Size length, Size bound) {
    PyObject *view = view_of(kernel, name);
    if (!view) return NULL;
    const Py_buffer *buffer = PyMemoryView_GET_BUFFER(view);
    check(buffer, name, "ilq", length);
    Index *indices = allocate(kernel, length + 1, sizeof(Index));
    bool within = true;
    for (Size i = 0; indices && i < length; i++) {
        int64_t index = buffer->itemsize == 8 ? ((const int64_t *)buffer->buf)[i]
                                              : ((const int32_t *)buffer->buf)[i];
        within &= index >= 0 && index < bound && index < INT32_MAX;
        indices[i] = (Index)index;
    }
    Py_DECREF(view);
    require(within, name, "has an index out of range");
    return PyErr_Occurred() ? NULL : indices;
}

const Index *bind_indices(Kernel *kernel, const char *name, Size length, Size bound) {
    return copy_indices(kernel, name, length, bound);
}

Layout bind_starts(Kernel *kernel, const char *name, Size parts, Size given, Size size) {
    Index *starts = copy_indices(kernel, name, given, size + 1);
    if (!starts) return (Layout){0};
    starts[given] = (Index)size;
    bool rising = starts[0] == 0 && starts[parts] == size;
    for (Size k = 0; k < parts; k++) rising &= starts[k] <= starts[k + 1];
    require(rising, name, "does not rise from zero to the size");
    return rising ? (Layout){parts, size, starts} : (Layout){0};
}

Layout bind_layout(Kernel *kernel, const char *name, Size parts) {
    char starts[64], size[64];
    snprintf(starts, sizeof starts, "%s.starts", name);
    snprintf(size, sizeof size, "%s.size", name);
    if (parts == ANY) parts = length_of(kernel, starts);
    return bind_starts(kernel, starts, parts, parts, bind_size(kernel, size));
}

void *bind_kernel(Kernel *kernel, const char *name, newfunc create) {
    PyObject *other = argument(kernel, name);
    if (!hold(kernel, other)) return NULL;
    require(Py_TYPE(other)->tp_new == create, name, "is not the right kind of kernel");
    return PyErr_Occurred() ? NULL : other;
}
