/* Binds and checks the arrays of the `fast` solver's kernel. See iteration.h. */
#include "iteration.h"

#include <stddef.h>

static void bind_board(Iteration *self) {
    Kernel *k = &self->kernel;
    Size initial = length_of(k, "initial"), v = length_of(k, "v");
    Size gradients = length_of(k, "gradients");
    require(v >= self->columns.size, "v", "lacks some members");
    require(gradients >= self->shared.size, "gradients", "lacks some members");
    self->forced = bind_matrix(k, "forced", self->shared, initial);
    self->free = bind_matrix(k, "free", self->shared, v);
    self->step = bind_matrix(k, "step", self->columns, gradients);
    self->board_size = length_of(k, "board");
    self->board = bind_floats(k, "board", self->board_size);
    self->initial = bind_floats(k, "initial", initial);
    self->v = bind_floats(k, "v", v);
    self->gradients = bind_floats(k, "gradients", gradients);
    self->uphill = bind_floats(k, "uphill", self->rule->heard);
    self->lagging = bind_floats(k, "lagging", self->rule->heard);
    self->surplus = bind_floats(k, "surplus", self->rule->heard);
    self->objection = bind_floats(k, "objection", self->rule->heard);
    self->leader = bind_floats(k, "leader", self->rule->heard);
    self->extent = bind_floats(k, "extent", self->rule->heard);
    self->heard_data_scale = bind_floats(k, "heard_data_scale", self->rule->heard);
}

static void bind_rows(Iteration *self) {
    Kernel *k = &self->kernel;
    Size rows = self->rows.size, terms = length_of(k, "sums.data");
    self->sums = bind_starts(k, "sums.indptr", rows, rows + 1, terms);
    self->terms = bind_indices(k, "sums.indices", terms, rows);
    self->factors = bind_floats(k, "sums.data", terms);
    self->weight = bind_floats(k, "weight", rows);
    self->price = bind_floats(k, "price", rows);
    self->given_low = bind_floats(k, "low", rows);
    self->given_high = bind_floats(k, "high", rows);
    self->penalty = bind_floats(k, "penalty", rows);
    self->movable = bind_flags(k, "movable", rows);
    self->relaxable = bind_flags(k, "relaxable", rows);
    self->held = bind_floats(k, "held", rows);
    self->origin = bind_floats(k, "origin", rows);
    self->reach = bind_floats(k, "reach", rows);
    self->per_reach = bind_floats(k, "per_reach", rows);
    self->per_span = bind_floats(k, "per_span", rows);
    self->in_cost_units = bind_floats(k, "in_cost_units", rows);
    self->fixed = bind_floats(k, "fixed", rows);
    self->w = bind_floats(k, "w", rows);
    self->force = bind_floats(k, "force", rows);
    self->excess = bind_floats(k, "excess", rows);
    double **own[] = {&self->low,         &self->high,    &self->earlier_w,
                      &self->z,           &self->y,       &self->softness,
                      &self->centre,      &self->ray,     &self->y_at_search,
                      &self->multipliers, &self->earlier_multipliers};
    for (size_t j = 0; j < sizeof own / sizeof *own; j++)
        *own[j] = NEW_STATE(k, rows, double);
    self->follows = NEW_STATE(k, rows, Flag);
}

/* `metrics` holds each member's square matrix, one after another. */
static void bind_members(Iteration *self) {
    Kernel *k = &self->kernel;
    Layout rows = self->rows;
    Size squares = 0, most = 0;
    for (Size m = 0; !PyErr_Occurred() && m < rows.parts; m++) {
        Size size = rows.starts[m + 1] - rows.starts[m];
        require(size >= self->shared.starts[m + 1] - self->shared.starts[m], "rows",
                "lacks some that are shared");
        for (Size i = rows.starts[m]; i < rows.starts[m + 1]; i++) {
            FOR_PART(j, self->sums, i)
                require(self->terms[j] >= rows.starts[m] && self->terms[j] < i, "sums",
                        "has a term that is no earlier row of the same member");
        }
        squares += size * size;
        most = Py_MAX(most, size);
    }
    const double *metric = bind_floats(k, "metrics", squares);
    double *factors = NEW_STATE(k, (squares + rows.size) / 2, double);
    double *work = NEW_STATE(k, 2 * most, double);
    Index *active = NEW_STATE(k, rows.size, Index);
    signed char *side = NEW_STATE(k, rows.size, signed char);
    self->scratch = NEW_STATE(k, most, double);
    self->members = allocate(k, rows.parts, sizeof(Member));
    for (Size m = 0; self->members && m < rows.parts; m++) {
        Size first = rows.starts[m], size = rows.starts[m + 1] - first;
        self->members[m].qp = (LocalQp){
            .size = size,
            .metric = metric,
            .stiffness = 1.0,
            .softness = self->softness + first,
            .low = self->low + first,
            .high = self->high + first,
            .reach = self->reach + first,
            .multipliers = self->multipliers + first,
            .side = side + first,
            .active = active + first,
            .factors = factors,
            .work = work,
        };
        metric += size * size;
        factors += size * (size + 1) / 2;
        harden(self, m);
        as_state(k, &self->members[m].qp.count, sizeof(Member) - offsetof(Member, qp.count));
    }
}

PyObject *iteration_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    Iteration *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    if (!(self->rule = bind_kernel(k, "rule", stopping_new))) return finish_binding(k);
    Size members = self->rule->members;
    bind_settings(k, Tuning_fields, &self->tuning);
    self->interval = bind_size(k, "settings.interval");
    require(self->interval > 0, "settings.interval", "is not positive");
    self->rows = bind_layout(k, "rows", members);
    self->shared = bind_layout(k, "shared", members);
    self->columns = bind_layout(k, "columns", members);
    bind_board(self);
    bind_rows(self);
    bind_members(self);
    self->usual = bind_floats(k, "usual", members);
    self->data_scale = bind_floats(k, "data_scale", members);
    self->ranks = bind_floats(k, "ranks", members);
    self->most_lag = bind_floats(k, "most_lag", members);
    self->divisors = bind_floats(k, "divisors", self->columns.size);
    self->planned = length_of(k, "plan");
    self->planned_rows = bind_indices(k, "planned_rows", self->planned, self->rows.size);
    self->plan = bind_floats(k, "plan", self->planned);
    self->earlier_v = NEW_STATE(k, self->columns.size, double);
    self->v_at_search = NEW_STATE(k, self->columns.size, double);
    return finish_binding(k);
}
