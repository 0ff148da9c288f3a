/* The row and dual steps of the `fast` solver. With t = z + λ:
 *
 *     t += α (w - z),    z = confine(t / (1 + weight)),    pull = z - λ - w = 2z - t - w
 */
#pragma once

#include "rates.h"
#include "stopping.h"

typedef struct {
    Kernel kernel;
    Stopping *rule;
    Layout rows;
    Rates rates;
    /* Until the first iteration of a step is over. */
    bool fresh;
    bool any_soft;
    /* `shrink` is 1 / (1 + weight), and `leeway` the share of an excess that a soft row keeps. */
    const double *weight, *shrink, *relaxation, *leeway, *low, *high;
    double *w, *z, *t, *pull, *multipliers, *earlier_gap, *wanted, *nearest;
    /* For each member: its largest |w - z| before the step, and how far it is from settled. */
    double *gaps, *unsettled;
    /* Rows that also lie in a cone pass through `point`, for Python to project. */
    double *point;
} RowStep;

PyObject *row_step_new(PyTypeObject *type, PyObject *positional, PyObject *keywords);

/* Those that have stopped keep their z and t. The absent need theirs once, for the next step. */
static inline bool advances(const RowStep *self, Size member) {
    return self->fresh || !self->rule->done[member];
}

/* Follows a member's `w`. Fails, and returns false, only if `project` raises. It may be NULL. */
bool advance_member(RowStep *self, Size member, PyObject *project);
