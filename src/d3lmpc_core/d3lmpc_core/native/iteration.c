/* The methods of the `fast` solver's kernel, each over all members. See iteration.h. */
#include "iteration.h"

#include <string.h>

/* Multipliers grow without bound while limits contradict each other, and are slow to unwind. */
static bool may_diverge(const Iteration *self, Size m) {
    const Member *member = self->members + m;
    if (member->relaxed || !member->qp.count) return member->relaxed;
    double cap = self->tuning.multiplier_cap * self->rule->scale[m];
    FOR_PART(i, self->rows, m) {
        bool large = fabs(self->multipliers[i]) * self->reach[i] > cap;
        if (large && self->follows[i] && self->relaxable[i]) return true;
    }
    return false;
}

/* Momentum is unstable where the columns follow slowly, unless the rows look that far ahead. That
 * in turn takes shorter steps. */
static void expect_lag(Iteration *self, Size m, double lag) {
    Member *member = self->members + m;
    if (lag == member->lag) return;
    member->lag = lag;
    member->qp.stiffness = 1 + 2 * (lag - self->tuning.least_lag);
    refactor(&member->qp);
}

/* v is a small correction that changes slowly, so it starts better as it was than shifted. */
static PyObject *start(Iteration *self, NO_ARGUMENTS) {
    Stopping *rule = self->rule;
    const Tuning *tuning = &self->tuning;
    for (Size m = 0; m < rule->members; m++) {
        Member *member = self->members + m;
        double scale = rule->scale[m], usual = self->usual[m], sum = 0.0;
        FOR_PART(j, self->columns, m) sum += self->v[j];
        for (Size k = 0; k < member->qp.count; k++)
            sum += member->qp.multipliers[member->qp.active[k]];
        bool warm = scale <= tuning->leap * usual && isfinite(sum) && !rule->done[m] &&
                    !may_diverge(self, m);
        FOR_PART(j, self->columns, m) self->earlier_v[j] = warm ? self->v[j] : 0.0;
        if (!warm) {
            FOR_PART(i, self->rows, m) self->multipliers[i] = 0.0;
            harden(self, m);
        }
        if (isfinite(scale)) usual = smaller(scale, tuning->usual_growth * usual);
        self->usual[m] = larger(usual, self->data_scale[m] / tuning->leap);
        rule->scale[m] = member->gain = member->objection = 0.0;
        expect_lag(self, m, tuning->least_lag);
        member->age = 0;
        member->certified = member->relays = false;
    }
    start_stopping(rule);
    self->last_search = 0;
    memset(self->board, 0, self->board_size * sizeof(double));
    memcpy(self->v, self->earlier_v, self->columns.size * sizeof(double));
    for (Size m = 0; m < rule->members; m++)
        self->heard_data_scale[m] = rule->done[m] ? 0.0 : self->data_scale[m];
    Py_RETURN_NONE;
}

/* An absent partner posts no size. Without its cost, the columns may be as slow as they like. */
static double bound_on_lag(const Iteration *self, Size m) {
    const Sets *partners = &self->rule->partners;
    bool all = true;
    FOR_PART(k, partners->layout, m) all &= self->heard_data_scale[partners->places[k]] != 0;
    return all ? self->most_lag[m] : INFINITY;
}

static inline void place_rows(Iteration *self, Size m) {
    Size shift = self->rows.starts[m] - self->shared.starts[m];
    Size end_of_shared = self->shared.starts[m + 1] + shift;
    for (Size i = self->rows.starts[m]; i < end_of_shared; i++)
        self->fixed[i] = self->held[i] - self->origin[i];
    multiply_part(&self->forced, m, self->initial, self->fixed + shift, self->fixed + shift);
    for (Size i = end_of_shared; i < self->rows.starts[m + 1]; i++) self->origin[i] = 0.0;
    add_up_sums(self, m, self->origin);
}

VECTORISED static void take_bounds(Iteration *self) {
    double *restrict low = self->low, *restrict high = self->high;
    const double *given_low = self->given_low, *given_high = self->given_high;
    const double *origin = self->origin;
    const Flag *movable = self->movable;
    for (Size i = 0, rows = self->rows.size; i < rows; i++) {
        double least = given_low[i] - origin[i], most = given_high[i] - origin[i];
        low[i] = movable[i] ? least : -INFINITY;
        high[i] = movable[i] ? most : INFINITY;
    }
    for (Size m = 0; m < self->rows.parts; m++) {
        LocalQp *qp = &self->members[m].qp;
        bool lapsed = false;
        for (Size k = 0; k < qp->count; k++) {
            Size row = qp->active[k];
            /* Between equal bounds, a multiplier may have changed its sign. */
            if (qp->multipliers[row] * qp->side[row] < 0) qp->side[row] *= -1;
            lapsed |= !isfinite(bound_on(qp, row, qp->side[row]));
        }
        if (lapsed) refactor(qp);
    }
    memcpy(self->y, self->multipliers, self->rows.size * sizeof(double));
}

static PyObject *place(Iteration *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->rows.parts; m++) {
        place_rows(self, m);
        self->members[m].most_lag = bound_on_lag(self, m);
        if (!self->rule->done[m]) continue;
        /* An absent member still has a plan to show. */
        predict_rows(self, m);
        FOR_PART(i, self->rows, m) self->z[i] = self->w[i];
    }
    take_bounds(self);
    Py_RETURN_NONE;
}

static PyObject *predict(Iteration *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->rows.parts; m++)
        if (!self->rule->done[m]) predict_rows(self, m);
    Py_RETURN_NONE;
}

static void step_rows(Iteration *self) {
    Stopping *rule = self->rule;
    const Tuning *tuning = &self->tuning;
    double pause = larger(self->interval, tuning->search_share * self->last_search);
    self->revising = rule->count && rule->count % self->interval == 0;
    self->searching = rule->count >= self->last_search + pause;
    double spread = square(rule->count / (rule->count + tuning->spreading));
    for (Size m = 0; m < self->rows.parts; m++) {
        if (self->rule->done[m]) continue;
        predict_rows(self, m);
        solve_rows(self, m);
        /* The partners' residuals are still those of the last iteration. */
        double around = rule->count ? largest_in(&rule->partners, m, rule->heard_residuals) : 0.0;
        rule->residual[m] = larger(rule->residual[m], spread * around);
    }
    if (self->searching) self->last_search = rule->count;
    post_residuals(rule);
}

/* Adapts the momentum to what the member and its partners have posted. Rounding must not decide,
 * or the result would depend on the order of a sum. */
static void hear_progress(Iteration *self, Size m) {
    Member *member = self->members + m;
    const Tuning *tuning = &self->tuning;
    double rounding = square(1e-3 * self->rule->tolerance * self->rule->scale[m]);
    double lag = member->lag, uphill = sum_around(self, m, self->uphill);
    if (lag < member->most_lag && sum_around(self, m, self->lagging) > rounding)
        lag = smaller(lag * tuning->lag_growth, member->most_lag);
    else if (self->revising)
        lag = larger(lag / tuning->lag_growth, tuning->least_lag);
    if (self->rule->count >= tuning->long_step)
        lag = larger(lag, smaller(tuning->long_step_lag, member->most_lag));
    expect_lag(self, m, lag);
    /* The first steps after a restart still undo the last overshoot. */
    if (member->age > 2 && uphill > rounding) member->age = 0;
    member->quiet = uphill == 0;
}

/* True once all have stopped. */
static bool step_columns(Iteration *self) {
    Stopping *rule = self->rule;
    for (Size m = 0; m < rule->members; m++) {
        if (rule->done[m]) continue;
        hear_evidence(self, m);
        hear_progress(self, m);
    }
    if (decide_stopping(rule)) return true;
    for (Size m = 0; m < rule->members; m++)
        if (!rule->done[m]) multiply_part(&self->step, m, self->gradients, self->v, self->v);
    return false;
}

static PyObject *advance_rows(Iteration *self, NO_ARGUMENTS) {
    step_rows(self);
    Py_RETURN_NONE;
}

static PyObject *advance_columns(Iteration *self, NO_ARGUMENTS) {
    return PyBool_FromLong(step_columns(self));
}

static PyObject *iterate(Iteration *self, PyObject *argument) {
    Size count = PyNumber_AsSsize_t(argument, NULL);
    if (count == -1 && PyErr_Occurred()) return NULL;
    for (; count > 0; count--) {
        step_rows(self);
        if (step_columns(self)) Py_RETURN_TRUE;
    }
    Py_RETURN_FALSE;
}

static PyObject *write_plan(Iteration *self, NO_ARGUMENTS) {
    const double *z = self->z, *low = self->low, *high = self->high, *origin = self->origin;
    for (Size k = 0; k < self->planned; k++) {
        Size i = self->planned_rows[k];
        double within = clip(z[i], low[i], high[i]);
        self->plan[k] = origin[i] + (self->follows[i] ? within : z[i]);
    }
    Py_RETURN_NONE;
}

/* Only a hard limit that is relaxed, or that no input moves, is known to be out of reach. */
static PyObject *write_excess(Iteration *self, PyObject *argument) {
    double least = PyFloat_AsDouble(argument);
    if (least == -1 && PyErr_Occurred()) return NULL;
    bool any = false;
    memset(self->excess, 0, self->rows.size * sizeof(double));
    for (Size m = 0; m < self->rows.parts; m++) {
        double scale = self->rule->scale[m], tolerance = self->rule->tolerance * scale;
        if (!self->rule->iterations[m]) continue;
        FOR_PART(i, self->rows, m) {
            if ((self->follows[i] && self->movable[i]) || self->penalty[i] != INFINITY) continue;
            double z = self->origin[i] + self->z[i];
            double excess = z - clip(z, self->given_low[i], self->given_high[i]);
            if (excess == 0) continue;
            excess *= strictness(self, i, scale) / tolerance;
            if (!(fabs(excess) > least)) continue;
            self->excess[i] = excess;
            any = true;
        }
    }
    return PyBool_FromLong(any);
}

static PyObject *metrics_changed(Iteration *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->rows.parts; m++) harden(self, m);
    Py_RETURN_NONE;
}

KERNEL_TYPE(Iteration, iteration, METHOD(start, METH_NOARGS), METHOD(place, METH_NOARGS),
            METHOD(predict, METH_NOARGS), METHOD(advance_rows, METH_NOARGS),
            METHOD(advance_columns, METH_NOARGS), METHOD(iterate, METH_O),
            METHOD(write_plan, METH_NOARGS), METHOD(write_excess, METH_O),
            METHOD(metrics_changed, METH_NOARGS));
