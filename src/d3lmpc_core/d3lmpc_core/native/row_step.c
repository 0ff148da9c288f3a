/* One member's row step. See iteration.h. */
#include <string.h>

#include "iteration.h"

void add_up_sums(const Iteration *self, Size m, double *values) {
    Size shared = self->shared.starts[m + 1] - self->shared.starts[m];
    for (Size i = self->rows.starts[m] + shared; i < self->rows.starts[m + 1]; i++) {
        FOR_PART(k, self->sums, i) values[i] += self->factors[k] * values[self->terms[k]];
    }
}

void predict_rows(Iteration *self, Size m) {
    Size shift = self->rows.starts[m] - self->shared.starts[m];
    multiply_part(&self->free, m, self->v, self->fixed + shift, self->w + shift);
    for (Size i = self->shared.starts[m + 1] + shift; i < self->rows.starts[m + 1]; i++)
        self->w[i] = self->fixed[i];
    add_up_sums(self, m, self->w);
}

/* Gives every limit the softness that was asked for. */
void harden(Iteration *self, Size m) {
    const Tuning *tuning = &self->tuning;
    FOR_PART(i, self->rows, m) {
        self->follows[i] = self->penalty[i] == INFINITY;
        self->centre[i] = 0.0;
        bool relaxable = self->follows[i] && self->relaxable[i];
        double least = relaxable ? tuning->limit_softness : tuning->input_softness;
        self->softness[i] = larger(least * square(self->reach[i]), 1 / self->penalty[i]);
    }
    self->members[m].relaxed = false;
    refactor(&self->members[m].qp);
}

/* Leaves in z the admissible rows: within the bounds where those are hard. */
static inline void solve_for_multipliers(Iteration *self, Size m) {
    LocalQp *qp = &self->members[m].qp;
    Size first = self->rows.starts[m];
    const double *y = self->y + first, *lambda = qp->multipliers, *softness = qp->softness;
    const double *centre = self->centre + first;
    const Flag *follows = self->follows + first;
    double *z = self->z + first;
    const double *w = self->w + first, *earlier_w = self->earlier_w + first;
    double lead = self->members[m].lag - self->tuning.least_lag;
    for (Size r = 0; r < qp->size; r++) {
        double expected = w[r] + lead * (w[r] - earlier_w[r]);
        z[r] = expected - softness[r] * (lambda[r] - (follows[r] ? y[r] : centre[r]));
    }
    for (Size r = 0; r < qp->size; r++)
        if (lambda[r] != y[r]) subtract_column(qp, r, lambda[r] - y[r], z);
    solve_local_qp(qp, z);
    for (Size r = 0; r < qp->size; r++)
        if (!follows[r]) z[r] += softness[r] * (lambda[r] - centre[r]);
}

/* Takes w for z, and says whether it is within the bounds. */
static inline bool admit(Iteration *self, Size m) {
    double *restrict z = self->z;
    int64_t outside = 0;
    FOR_PART(i, self->rows, m) {
        z[i] = self->w[i];
        outside |= (z[i] > self->high[i]) | (z[i] < self->low[i]);
    }
    return !outside;
}

/* Tells the stopping rule the size of the member's signals. Limits that press on a plan at rest
 * count too, up to the size in the data. */
static inline void measure_scale(Iteration *self, Size m, const double *values) {
    const LocalQp *qp = &self->members[m].qp;
    Peak size = {0}, force = {0};
    FOR_PART(i, self->rows, m) raise_peak(&size, fabs(values[i]) * self->in_cost_units[i]);
    for (Size k = 0; self->rule->count && k < qp->count; k++)
        raise_peak(&force, fabs(qp->multipliers[qp->active[k]]) * qp->reach[qp->active[k]]);
    raise_peak(&size, smaller(height(force), self->data_scale[m]));
    self->rule->scale[m] = larger(self->rule->scale[m], height(size));
}

/* Returns how far the step works against the momentum, which is negative while that helps. */
static inline double advance_multipliers(Iteration *self, Size m) {
    Member *member = self->members + m;
    const Tuning *tuning = &self->tuning;
    Size first = self->rows.starts[m];
    double *earlier = self->earlier_multipliers, *lambda = self->multipliers, uphill = 0.0;
    memcpy(earlier + first, lambda + first, member->qp.size * sizeof(double));
    do {
        solve_for_multipliers(self, m);
    } while (relax_own_contradiction(self, m));

    double momentum = tuning->most_momentum * member->age / (member->age + tuning->momentum_delay);
    bool constrained = member->qp.count > 0 || member->relaxed;
    FOR_PART(i, self->rows, m) {
        double change = lambda[i] - earlier[i];
        uphill += (self->z[i] - self->w[i]) * change;
        self->y[i] = lambda[i] + momentum * change;
        constrained |= change != 0;
    }
    member->constrained = constrained;
    return uphill;
}

/* How many more moves like the last the error is worth. Where no multiplier has changed, the
 * columns contract as fast as their lag allows. Otherwise slow convergence hides more. */
static inline double moves_to_come(const Iteration *self, Size m) {
    const Tuning *tuning = &self->tuning;
    double moves = clip(tuning->error_per_move * self->rule->count, 1.0, tuning->most_moves);
    const Member *member = self->members + m;
    return member->quiet && !member->constrained ? smaller(moves, member->most_lag - 1) : moves;
}

/* Posts the residual: the gap to the admissible rows, or the error that their last move suggests.
 * Also posts how far the columns' last move exceeds what the lag makes of the cost's answer. */
static inline void post_progress(Iteration *self, Size m) {
    double scale = self->rule->scale[m], moves = moves_to_come(self, m);
    double moved = 0.0, answered = 0.0;
    Peak residual = {0};
    FOR_PART(i, self->rows, m) {
        double w = self->w[i], move = w - self->earlier_w[i], gap = fabs(w - self->z[i]);
        double error = moves * fabs(move);
        raise_peak(&residual, (error > gap ? error : gap) * strictness(self, i, scale));
        answered += self->weight[i] * square(move);
        self->earlier_w[i] = w;
    }
    FOR_PART(j, self->columns, m) {
        moved += self->divisors[j] * square(self->v[j] - self->earlier_v[j]);
        self->earlier_v[j] = self->v[j];
    }
    self->rule->residual[m] = height(residual);
    self->lagging[m] = moved - self->members[m].lag * answered;
}

/* Each sum hands its force on to its terms, and the shared rows' go on the board. */
static inline void post_pull(Iteration *self, Size m) {
    Size first = self->rows.starts[m], size = self->members[m].qp.size;
    Size shared = self->shared.starts[m + 1] - self->shared.starts[m];
    double *gradient = self->gradients + self->shared.starts[m];
    double *restrict force = size > shared ? self->force + first : gradient;
    for (Size r = 0, i = first; r < size; r++, i++)
        force[r] = self->weight[i] * self->w[i] + self->price[i] / 2 + self->y[i];
    if (size == shared) return;
    for (Size r = size - 1; r >= shared; r--) {
        FOR_PART(k, self->sums, first + r)
            force[self->terms[k] - first] += self->factors[k] * force[r];
    }
    memcpy(gradient, force, shared * sizeof(double));
}

VECTORISED void solve_rows(Iteration *self, Size m) {
    Member *member = self->members + m;
    Size count = self->rule->count, first = self->rows.starts[m];
    if (!count) {
        measure_scale(self, m, self->fixed);
        memcpy(self->earlier_w + first, self->w + first, member->qp.size * sizeof(double));
    }
    if (self->searching) search_for_contradiction(self, m);
    bool admissible = !member->constrained && admit(self, m);
    self->uphill[m] = admissible ? 0.0 : advance_multipliers(self, m);
    member->age++;
    if (count == 1 || self->revising) measure_scale(self, m, self->z);
    if (self->last_search) post_evidence(self, m);
    post_progress(self, m);
    post_pull(self, m);
}
