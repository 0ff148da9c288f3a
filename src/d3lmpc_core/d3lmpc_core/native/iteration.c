/* The products of the `fast` solver, whose rounds are in solvers/fast/iteration.py.
 *
 *     once a step:     fixed = P x
 *     row owner i:     w_i = fixed_i + N_i v,    then the row step, which gives the pull
 *     column owner j:  v_j += N_j' pull / D_j
 */
#include <string.h>

#include "row_step.h"

/* A step whose signals were so many times their usual size may have answered a glitch. */
static const double LEAP = 20.0;
/* The usual size grows by at most this factor in a step. */
static const double USUAL_GROWTH = 5.0;

typedef struct {
    Kernel kernel;
    RowStep *row_step;
    Stopping *rule;
    Layout columns;
    /* P, N and N'/D. */
    Matrix forced, free, step;
    /* The board, and three of its fields. The members' entries come first in each. */
    Size board_size;
    double *board, *v;
    const double *initial, *pulls;
    double *fixed, *earlier_v;
    /* For each row: the factors from a signal to the row, and from the row to the cost's unit. */
    const double *row_scale, *in_cost_units;
    /* For each member: the size of its signals in the data, and lately. */
    const double *data_scale;
    double *usual;
    /* The rows of the planned states and inputs, and their values. */
    Size planned;
    const Index *planned_rows;
    double *plan;
} Iteration;

static PyObject *iteration_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    Iteration *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    if (!(self->row_step = bind_kernel(k, "row_step", row_step_new))) return finish_binding(k);
    self->rule = self->row_step->rule;
    Size members = self->rule->members, rows = self->row_step->rows.size;
    Size initial = length_of(k, "initial"), v = length_of(k, "v"), pulls = length_of(k, "pulls");
    self->columns = bind_layout(k, "columns", members);
    require(v >= self->columns.size, "v", "lacks some members");
    self->forced = bind_matrix(k, "forced", self->row_step->rows, initial);
    self->free = bind_matrix(k, "free", self->row_step->rows, v);
    self->step = bind_matrix(k, "step", self->columns, pulls);
    self->board_size = length_of(k, "board");
    self->board = bind_floats(k, "board", self->board_size);
    self->v = bind_floats(k, "v", v);
    self->initial = bind_floats(k, "initial", initial);
    self->pulls = bind_floats(k, "pulls", pulls);
    self->fixed = bind_floats(k, "fixed", rows);
    self->row_scale = bind_floats(k, "row_scale", rows);
    self->in_cost_units = bind_floats(k, "in_cost_units", rows);
    self->data_scale = bind_floats(k, "data_scale", members);
    self->usual = bind_floats(k, "usual", members);
    self->planned = length_of(k, "plan");
    self->planned_rows = bind_indices(k, "planned_rows", self->planned, rows);
    self->plan = bind_floats(k, "plan", self->planned);
    self->earlier_v = allocate(k, self->columns.size, sizeof(double));
    return finish_binding(k);
}

/* v is a small correction that changes slowly, so it starts better as it was than shifted. After a
 * leap it starts from zero, and a scale of zero makes the member lose its multipliers too. */
static PyObject *choose_warm_start(Iteration *self, NO_ARGUMENTS) {
    double *scale = self->rule->scale, sum = 0.0;
    for (Size m = 0; m < self->rule->members; m++) {
        double usual = self->usual[m];
        bool warm = scale[m] <= LEAP * usual, kept = warm && !self->rule->done[m];
        self->usual[m] = larger(smaller(scale[m], USUAL_GROWTH * usual), self->data_scale[m] / LEAP);
        if (!warm) scale[m] = 0.0;
        FOR_PART(j, self->columns, m) sum += self->earlier_v[j] = self->v[j] * kept;
    }
    if (!isfinite(sum)) memset(self->earlier_v, 0, self->columns.size * sizeof(double));
    Py_RETURN_NONE;
}

static PyObject *clear_board(Iteration *self, NO_ARGUMENTS) {
    memset(self->rule->scale, 0, self->rule->members * sizeof(double));
    memset(self->board, 0, self->board_size * sizeof(double));
    memcpy(self->v, self->earlier_v, self->columns.size * sizeof(double));
    Py_RETURN_NONE;
}

static PyObject *force(Iteration *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->rule->members; m++)
        multiply_part(&self->forced, m, self->initial, NULL, self->fixed);
    Py_RETURN_NONE;
}

static PyObject *advance_rows(Iteration *self, NO_ARGUMENTS) {
    RowStep *step = self->row_step;
    for (Size m = 0; m < step->rows.parts; m++) {
        if (!advances(step, m)) continue;
        multiply_part(&self->free, m, self->v, self->fixed, step->w);
        advance_member(step, m, NULL);
        self->rule->residual[m] = step->gaps[m];
    }
    step->fresh = false;
    Py_RETURN_NONE;
}

static PyObject *advance_columns(Iteration *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->rule->members; m++)
        if (!self->rule->done[m]) multiply_part(&self->step, m, self->pulls, self->v, self->v);
    Py_RETURN_NONE;
}

/* Tells the stopping rule the size of each member's own signals. */
static PyObject *witness(Iteration *self, NO_ARGUMENTS) {
    const RowStep *step = self->row_step;
    for (Size m = 0; m < step->rows.parts; m++) {
        if (self->rule->done[m]) continue;
        Peak forced = {0}, planned = {0};
        FOR_PART(i, step->rows, m) {
            raise_peak(&forced, fabs(self->fixed[i]) * self->in_cost_units[i]);
            raise_peak(&planned, fabs(step->z[i]) * self->in_cost_units[i]);
        }
        double size = larger(height(forced), height(planned));
        self->rule->scale[m] = larger(self->rule->scale[m], size);
    }
    Py_RETURN_NONE;
}

static PyObject *write_plan(Iteration *self, NO_ARGUMENTS) {
    for (Size k = 0; k < self->planned; k++) {
        Size i = self->planned_rows[k];
        self->plan[k] = self->row_step->z[i] / self->row_scale[i];
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(Iteration, iteration, METHOD(choose_warm_start, METH_NOARGS),
            METHOD(clear_board, METH_NOARGS), METHOD(force, METH_NOARGS),
            METHOD(advance_rows, METH_NOARGS), METHOD(advance_columns, METH_NOARGS),
            METHOD(witness, METH_NOARGS), METHOD(write_plan, METH_NOARGS));
