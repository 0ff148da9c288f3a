#include "row_step.h"

/* Multipliers grow without bound while a limit cannot be held, so the warm start caps them. */
static const double MULTIPLIER_CAP = 30.0;

PyObject *row_step_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    RowStep *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    if (!(self->rule = bind_kernel(k, "rule", stopping_new))) return finish_binding(k);
    Size members = self->rule->members;
    self->rows = bind_layout(k, "rows", members);
    Size rows = self->rows.size;
    self->rates = bind_rates(k, members, rows);
    self->weight = bind_floats(k, "weight", rows);
    self->shrink = bind_floats(k, "shrink", rows);
    self->relaxation = bind_floats(k, "relaxation", rows);
    self->leeway = bind_floats(k, "leeway", rows);
    self->low = bind_floats(k, "low", rows);
    self->high = bind_floats(k, "high", rows);
    self->w = bind_floats(k, "w", rows);
    self->z = bind_floats(k, "z", rows);
    self->pull = bind_floats(k, "pull", rows);
    self->multipliers = bind_floats(k, "multipliers", rows);
    self->earlier_gap = bind_floats(k, "earlier_gap", rows);
    self->point = bind_floats(k, "point", rows);
    self->gaps = bind_floats(k, "gaps", members);
    self->unsettled = bind_floats(k, "unsettled", members);
    self->t = allocate(k, rows, sizeof(double));
    self->wanted = allocate(k, rows, sizeof(double));
    self->nearest = allocate(k, rows, sizeof(double));
    for (Size i = 0; self->leeway && i < rows; i++) self->any_soft |= self->leeway[i] > 0;
    return finish_binding(k);
}

static bool project_onto_cone(RowStep *self, Size m, double *z, PyObject *project) {
    FOR_PART(i, self->rows, m) self->point[i] = z[i];
    PyObject *result = PyObject_CallFunction(project, "n", m);
    if (!result) return false;
    Py_DECREF(result);
    FOR_PART(i, self->rows, m) z[i] = self->point[i];
    return true;
}

/* Takes a member's `z`, which is `wanted` clipped to the box, on to the nearest admissible rows. */
static bool refine(RowStep *self, Size m, const double *wanted, double *z, PyObject *project) {
    confine_rates(&self->rates, m, wanted, self->low, self->high, z);
    if (self->any_soft) {
        FOR_PART(i, self->rows, m) {
            if (self->leeway[i] > 0) z[i] += self->leeway[i] * (wanted[i] - z[i]);
        }
    }
    return !project || project_onto_cone(self, m, z, project);
}

static bool confine(RowStep *self, Size m, const double *wanted, double *z, PyObject *project) {
    FOR_PART(i, self->rows, m) z[i] = clip(wanted[i], self->low[i], self->high[i]);
    return refine(self, m, wanted, z, project);
}

bool advance_member(RowStep *self, Size m, PyObject *project) {
    const double *w = self->w, *low = self->low, *high = self->high;
    double *z = self->z, *t = self->t, *wanted = self->wanted;
    bool fresh = self->fresh;
    if (fresh && !confine(self, m, w, z, project)) return false;
    Peak gaps = {0};
    FOR_PART(i, self->rows, m) {
        double gap = w[i] - z[i];
        raise_peak(&gaps, fabs(gap));
        if (fresh) {
            /* Guess the multipliers as the cost's gradient, plus those that the limits had. */
            self->earlier_gap[i] = gap;
            t[i] = w[i] + self->weight[i] * z[i] + self->multipliers[i];
        } else {
            t[i] += self->relaxation[i] * gap;
        }
        wanted[i] = t[i] * self->shrink[i];
        z[i] = clip(wanted[i], low[i], high[i]);
    }
    self->gaps[m] = height(gaps);
    if (!refine(self, m, wanted, z, project)) return false;
    if (!self->rule->done[m]) FOR_PART(i, self->rows, m) self->pull[i] = 2 * z[i] - t[i] - w[i];
    return true;
}

/* Keeps the limits' share of the multipliers, unless any has overflowed. */
static PyObject *start(RowStep *self, NO_ARGUMENTS) {
    double *multipliers = self->multipliers;
    Size rows = self->rows.size;
    bool finite = true;
    for (Size i = 0; i < rows; i++) multipliers[i] = self->t[i] - self->z[i] / self->shrink[i];
    for (Size m = 0; m < self->rows.parts; m++) {
        double cap = MULTIPLIER_CAP * self->rule->scale[m];
        FOR_PART(i, self->rows, m) {
            finite &= fabs(multipliers[i]) < INFINITY;
            multipliers[i] = clip(multipliers[i], -cap, cap);
        }
    }
    for (Size i = 0; !finite && i < rows; i++) multipliers[i] = self->z[i] = self->t[i] = 0.0;
    self->fresh = true;
    Py_RETURN_NONE;
}

static PyObject *advance(RowStep *self, PyObject *project) {
    if (project == Py_None) project = NULL;
    for (Size m = 0; m < self->rows.parts; m++)
        if (advances(self, m) && !advance_member(self, m, project)) return NULL;
    self->fresh = false;
    Py_RETURN_NONE;
}

/* How far z is from the admissible point nearest to w. This goes to zero even on an infeasible
 * problem, but not while a multiplier unwinds. */
static PyObject *measure_unsettled(RowStep *self, PyObject *project) {
    if (project == Py_None) project = NULL;
    for (Size m = 0; m < self->rows.parts; m++) {
        if (self->rule->done[m]) continue;
        if (!confine(self, m, self->w, self->nearest, project)) return NULL;
        Peak distance = {0};
        FOR_PART(i, self->rows, m) {
            double nearest = self->leeway[i] > 0 ? self->w[i] : self->nearest[i];
            raise_peak(&distance, fabs(nearest - self->z[i]));
        }
        self->unsettled[m] = height(distance);
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(RowStep, row_step, METHOD(start, METH_NOARGS), METHOD(advance, METH_O),
            METHOD(measure_unsettled, METH_O));
