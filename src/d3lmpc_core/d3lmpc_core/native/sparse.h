/* Sparse matrices, and sets of places in a vector. */
#pragma once

#include "binding.h"
#include "scalars.h"

typedef struct {
    Layout rows;
    const Index *columns;
    const double *values;
} Matrix;

/* From SciPy's `csr_array`. Its indices must fit a vector of `columns` entries. */
Matrix bind_matrix(Kernel *kernel, const char *name, Size rows, Size columns);

/* Adds one row's product to `sum`, term by term, so no other row has a bearing on its rounding. */
static inline double add_row(double sum, const Matrix *matrix, Size row, const double *vector) {
    FOR_PART(k, matrix->rows, row) sum += matrix->values[k] * vector[matrix->columns[k]];
    return sum;
}

typedef struct {
    Layout layout;
    const Index *places;
} Sets;

/* From a `Largest` of numerics/kernels.py, with `count` sets in a vector of `length` entries. */
Sets bind_sets(Kernel *kernel, const char *name, Size count, Size length);

/* The largest within one set of `sizes`, which are not negative. */
static inline double largest_in(const Sets *sets, Size set, const double *sizes) {
    Peak peak = {0};
    FOR_PART(k, sets->layout, set) raise_peak(&peak, sizes[sets->places[k]]);
    return height(peak);
}
