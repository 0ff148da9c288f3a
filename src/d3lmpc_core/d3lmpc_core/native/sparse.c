#include "sparse.h"

Matrix bind_matrix(Kernel *kernel, const char *name, Size rows, Size columns) {
    char indptr[64], indices[64], data[64];
    snprintf(indptr, sizeof indptr, "%s.indptr", name);
    snprintf(indices, sizeof indices, "%s.indices", name);
    snprintf(data, sizeof data, "%s.data", name);
    Size entries = length_of(kernel, data);
    Matrix matrix;
    matrix.rows = bind_starts(kernel, indptr, rows, rows + 1, entries);
    matrix.columns = bind_indices(kernel, indices, entries, columns);
    /* Copied like the indices, since SciPy may reorder both in place. */
    const double *shared = bind_floats(kernel, data, entries);
    double *values = allocate(kernel, entries, sizeof(double));
    for (Size k = 0; values && k < entries; k++) values[k] = shared[k];
    matrix.values = values;
    return matrix;
}

Sets bind_sets(Kernel *kernel, const char *name, Size count, Size length) {
    char places[64];
    snprintf(places, sizeof places, "%s.places", name);
    Layout layout = bind_layout(kernel, name, count);
    return (Sets){layout, bind_indices(kernel, places, layout.size, length)};
}

typedef struct {
    Kernel kernel;
    Matrix matrix;
    const double *vector;
    double *result;
} Product;

static PyObject *product_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    Product *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    Size rows = length_of(k, "result"), columns = length_of(k, "vector");
    self->matrix = bind_matrix(k, "matrix", rows, columns);
    self->vector = bind_floats(k, "vector", columns);
    self->result = bind_floats(k, "result", rows);
    return finish_binding(k);
}

static PyObject *multiply(Product *self, NO_ARGUMENTS) {
    for (Size i = 0; i < self->matrix.rows.parts; i++)
        self->result[i] = add_row(0.0, &self->matrix, i, self->vector);
    Py_RETURN_NONE;
}

KERNEL_TYPE(Product, product, METHOD(multiply, METH_NOARGS));
