/* Sparse matrices, and sets of places in a vector. */
#pragma once

#include "binding.h"
#include "scalars.h"

/* Neighbouring rows have much the same columns. So they are kept in panels of LANES rows, padded
 * with zeros, which share each look-up in the vector. No panel spans two parts. */
enum { LANES = 4 };

typedef struct {
    Layout rows;
    /* The first panel of each part, and the first column of each panel. */
    const Index *panels, *starts;
    /* The panels' columns, with LANES values for each. */
    const Index *columns;
    const double *values;
} Matrix;

/* Copies SciPy's `csr_array`. Its indices must fit a vector of `columns` entries. */
Matrix bind_matrix(Kernel *kernel, const char *name, Layout rows, Size columns);

/* result = offset + matrix · vector in the rows of one part. `offset` may be `result`, or NULL.
 * Each row is summed from left to right, so no other row has a bearing on its rounding. */
void multiply_part(const Matrix *matrix, Size part, const double *vector, const double *offset,
                   double *result);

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
