#include "sparse.h"

#include <stdlib.h>

static int by_value(const void *a, const void *b) { return *(const Index *)a - *(const Index *)b; }

/* Writes the different ones among some columns in rising order, and returns their number. `places`
 * has an entry for every column. It then tells where each is, and need not be cleared. */
static Size gather_columns(const Index *columns, Size count, Index *gathered, Index *places) {
    Size found = 0;
    for (Size k = 0; k < count; k++) {
        Index column = columns[k];
        if (places[column] < found && gathered[places[column]] == column) continue;
        places[column] = (Index)found;
        gathered[found++] = column;
    }
    qsort(gathered, found, sizeof(Index), by_value);
    for (Size k = 0; k < found; k++) places[gathered[k]] = (Index)k;
    return found;
}

static Size end_of_panel(Layout rows, Size part, Size top) {
    return Py_MIN(top + LANES, rows.starts[part + 1]);
}

static Matrix in_panels(Kernel *kernel, Layout rows, Layout entries, const Index *indices,
                        const double *data, Index *gathered, Index *places) {
    Index *panels = allocate(kernel, rows.parts + 1, sizeof(Index));
    Index *starts = allocate(kernel, rows.size / LANES + rows.parts + 1, sizeof(Index));
    if (!starts) return (Matrix){0};
    Size count = 0;
    for (Size part = 0; part < rows.parts; part++) {
        for (Size top = rows.starts[part]; top < rows.starts[part + 1]; top += LANES, count++) {
            Size first = entries.starts[top], last = entries.starts[end_of_panel(rows, part, top)];
            Size found = gather_columns(indices + first, last - first, gathered, places);
            starts[count + 1] = (Index)(starts[count] + found);
        }
        panels[part + 1] = (Index)count;
    }

    Index *columns = allocate(kernel, starts[count], sizeof(Index));
    double *values = allocate(kernel, starts[count], LANES * sizeof(double));
    if (!values) return (Matrix){0};
    for (Size part = 0; part < rows.parts; part++) {
        for (Size p = panels[part], top = rows.starts[part]; p < panels[part + 1]; p++) {
            Size end = end_of_panel(rows, part, top), first = entries.starts[top];
            gather_columns(indices + first, entries.starts[end] - first, columns + starts[p], places);
            for (Size lane = 0; top < end; top++, lane++) {
                FOR_PART(k, entries, top)
                    values[((Size)starts[p] + places[indices[k]]) * LANES + lane] += data[k];
            }
        }
    }
    return (Matrix){rows, panels, starts, columns, values};
}

Matrix bind_matrix(Kernel *kernel, const char *name, Layout rows, Size columns) {
    char indptr[64], indices[64], data[64];
    snprintf(indptr, sizeof indptr, "%s.indptr", name);
    snprintf(indices, sizeof indices, "%s.indices", name);
    snprintf(data, sizeof data, "%s.data", name);
    if (PyErr_Occurred()) return (Matrix){0};
    /* What this stand-in binds is needed only until the panels are filled. */
    Kernel briefly = {.held = PyList_New(0), .arguments = kernel->arguments};
    Size count = length_of(&briefly, data);
    Layout entries = bind_starts(&briefly, indptr, rows.size, rows.size + 1, count);
    const Index *given_columns = bind_indices(&briefly, indices, count, columns);
    const double *given_values = bind_floats(&briefly, data, count);
    Index *gathered = allocate(&briefly, columns, sizeof(Index));
    Index *places = allocate(&briefly, columns, sizeof(Index));
    Matrix matrix = in_panels(kernel, rows, entries, given_columns, given_values, gathered, places);
    Py_XDECREF(briefly.held);
    return matrix;
}

/* One row's sum without the padding, which would make NaN of an infinity that the row ignores. */
Py_NO_INLINE static double sum_without_zeros(const Matrix *matrix, Size panel, Size lane,
                                             const double *vector) {
    double sum = 0.0;
    for (Size k = matrix->starts[panel]; k < matrix->starts[panel + 1]; k++) {
        double value = matrix->values[k * LANES + lane];
        if (value != 0) sum += value * vector[matrix->columns[k]];
    }
    return sum;
}

VECTORISED void multiply_part(const Matrix *matrix, Size part, const double *vector,
                              const double *offset, double *result) {
    Size row = matrix->rows.starts[part], end = matrix->rows.starts[part + 1];
    for (Size panel = matrix->panels[part]; row < end; panel++) {
        double sums[LANES] = {0};
        for (Size k = matrix->starts[panel]; k < matrix->starts[panel + 1]; k++) {
            double entry = vector[matrix->columns[k]];
            for (Size lane = 0; lane < LANES; lane++)
                sums[lane] += matrix->values[k * LANES + lane] * entry;
        }
        for (Size lane = 0; lane < LANES && row < end; lane++, row++) {
            double sum = sums[lane];
            if (isnan(sum)) sum = sum_without_zeros(matrix, panel, lane, vector);
            result[row] = offset ? offset[row] + sum : sum;
        }
    }
}

Sets bind_sets(Kernel *kernel, const char *name, Size count, Size length) {
    char places[64];
    snprintf(places, sizeof places, "%s.places", name);
    Layout layout = bind_layout(kernel, name, count);
    return (Sets){layout, bind_indices(kernel, places, layout.size, length)};
}

typedef struct {
    Kernel kernel;
    /* All rows form one part. */
    Index ends[2];
    Matrix matrix;
    const double *vector;
    double *result;
} Product;

static PyObject *product_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    Product *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    Size rows = length_of(k, "result"), columns = length_of(k, "vector");
    self->ends[1] = (Index)rows;
    self->matrix = bind_matrix(k, "matrix", (Layout){1, rows, self->ends}, columns);
    self->vector = bind_floats(k, "vector", columns);
    self->result = bind_floats(k, "result", rows);
    return finish_binding(k);
}

static PyObject *multiply(Product *self, NO_ARGUMENTS) {
    multiply_part(&self->matrix, 0, self->vector, NULL, self->result);
    Py_RETURN_NONE;
}

KERNEL_TYPE(Product, product, METHOD(multiply, METH_NOARGS));
