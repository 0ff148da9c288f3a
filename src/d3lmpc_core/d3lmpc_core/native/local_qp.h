/* One subsystem's quadratic program in the multipliers λ of its rows, by a dual active-set method.
 *
 * Each row has a value that falls by (metric + diag(softness)) λ. At the solution every value is
 * within its bounds, at `high` where λ > 0 and at `low` where λ < 0. Every softness is positive, so
 * there is one solution even where the bounds contradict each other.
 *
 * The active set and its LDL' factors are kept from one solve to the next. */
#pragma once

#include "binding.h"

typedef struct {
    Size size;
    /* size × size, symmetric and positive semidefinite. */
    const double *metric;
    /* For each row. `reach` is the unit in which violations are compared. */
    const double *softness, *low, *high, *reach;
    double *multipliers;
    /* +1 for a row that is held at `high`, -1 at `low`, and 0 for the others. */
    signed char *side;
    /* The active rows, and for each its row of L, with its entry of D on the diagonal. */
    Index *active;
    double *factors;
    /* Room for 2 × size numbers. */
    double *work;
    /* How many rows are active, and a factor on the metric. */
    Size count;
    double stiffness;
} LocalQp;

/* `values` belong to the present multipliers, before and after. */
void solve_local_qp(LocalQp *qp, double *values);

/* Call this after a change of the metric or the softness. It lets go of rows that have lost their
 * bound or their multiplier. */
void refactor(LocalQp *qp);

/* values -= amount × one column of the metric */
static inline void subtract_column(const LocalQp *qp, Size row, double amount,
                                   double *restrict values) {
    const double *restrict column = qp->metric + row * qp->size;
    amount *= qp->stiffness;
    for (Size r = 0; r < qp->size; r++) values[r] -= amount * column[r];
}

static inline double bound_on(const LocalQp *qp, Size row, double sign) {
    return sign > 0 ? qp->high[row] : qp->low[row];
}
