/* The `fast` solver's iteration: accelerated ascent on the multipliers λ of the rows' limits.
 *
 *     once a step:     fixed = P x
 *     row owner i:     w = fixed + N v
 *                      λ⁺ puts z = w - L (λ⁺ - y) within the limits    (local_qp.h)
 *                      y = λ⁺ + β (λ⁺ - λ)
 *                      gradient = weight w + price / 2 + y
 *     column owner j:  v -= N' gradient / D
 *
 * The rounds are in solvers/fast/iteration.py, and docs/method.md gives the reasons. */
#pragma once

#include "local_qp.h"
#include "stopping.h"

/* See solvers/fast/tuning.py. */
SETTINGS(Tuning, momentum_delay, most_momentum, least_lag, lag_growth, long_step, long_step_lag,
         error_per_move, most_moves, spreading, finest_span, input_softness, limit_softness,
         relaxed_alone, relaxed_together, multiplier_cap, leap, usual_growth, radius, least_part,
         least_objection, search_share);

/* All from `qp.count` on is state. */
typedef struct {
    LocalQp qp;
    /* Iterations since the momentum last started. */
    Size age;
    /* The time constant of the columns around, in iterations, and a bound on it. */
    double lag, most_lag;
    /* Whether any λ or y may be other than zero, and whether any row is relaxed. */
    bool constrained, relaxed;
    /* Whether no multiplier around has changed in the last iteration. */
    bool quiet;
    /* The search for a contradiction with partners, which infeasibility.c explains: the member's
     * part of the last certificate, and what it has heard since. */
    double gain, objection, leader, extent;
    /* Whether that certificate holds among its partners, and whether its own part counts. */
    bool certified, relays;
} Member;

typedef struct {
    Kernel kernel;
    Stopping *rule;
    Tuning tuning;
    Size interval;
    Member *members;
    /* Whether this iteration revises the size of the signals and the lag, and whether it searches
     * for contradictions. Searches grow rarer, so that word of each travels further. */
    bool revising, searching;
    Size last_search;
    /* A member's rows begin with those that it shares. Each further one is a sum of earlier ones,
     * with the `factors` on the `terms` that `sums` assigns to it. */
    Layout rows, shared, columns, sums;
    const Index *terms;
    const double *factors;
    /* P, N and -N'/D. */
    Matrix forced, free, step;

    /* The part of the board that starts each step at zero, and the board's fields. The members'
     * entries come first in each. */
    Size board_size;
    double *board, *v, *gradients, *uphill, *lagging, *heard_data_scale;
    double *surplus, *objection, *leader, *extent;
    const double *initial;

    /* For each row, from solvers/fast/row_stack.py. */
    const double *weight, *price, *given_low, *given_high, *penalty, *held;
    const double *reach, *per_reach, *per_span, *in_cost_units;
    const Flag *movable, *relaxable;
    /* For each row. Values and bounds are measured from `origin`. */
    double *origin, *fixed, *low, *high, *w, *earlier_w, *z, *force;
    double *multipliers, *earlier_multipliers, *y, *softness;
    /* A row pays for its softness × (λ - centre). Where `follows`, the centre is y, so that the
     * limit is hard. It is zero for a soft limit, and stays where it was for a relaxed one. */
    double *centre;
    Flag *follows;
    /* y and v at the last search for a contradiction, and y's change since the one before. */
    double *y_at_search, *v_at_search, *ray;
    double *earlier_v, *scratch;

    /* For each member: the size of its signals lately and in the data, and the bound on its lag
     * while all its partners take part. */
    double *usual;
    const double *data_scale, *most_lag;
    /* For each member: a whole number from 1 to 2³², which others are unlikely to have. */
    const double *ranks;
    /* For each column: D. */
    const double *divisors;
    /* The rows of the planned states and inputs, and their values. */
    Size planned;
    const Index *planned_rows;
    double *plan;
    /* For a relaxed or watched row: its violation in units of its tolerance, negative below. */
    double *excess;
} Iteration;

PyObject *iteration_new(PyTypeObject *type, PyObject *positional, PyObject *keywords);

/* row_step.c */
void add_up_sums(const Iteration *self, Size member, double *values);
void predict_rows(Iteration *self, Size member);
void solve_rows(Iteration *self, Size member);
void harden(Iteration *self, Size member);

/* infeasibility.c */
bool relax_own_contradiction(Iteration *self, Size member);
void search_for_contradiction(Iteration *self, Size member);
void post_evidence(Iteration *self, Size member);
void hear_evidence(Iteration *self, Size member);

/* The factor from an error of a row to a residual, which is then compared with `scale`. */
static inline double strictness(const Iteration *self, Size row, double scale) {
    double by_reach = self->per_reach[row];
    return clip(scale * self->per_span[row], by_reach, by_reach / self->tuning.finest_span);
}

/* Those that have stopped post no residual, and what they posted last no longer counts. */
static inline bool is_running(const Iteration *self, Size partner) {
    return self->rule->heard_residuals[partner] != 0;
}

/* The sum of a field over the member and its partners. */
static inline double sum_around(const Iteration *self, Size member, const double *field) {
    const Sets *partners = &self->rule->partners;
    double sum = 0.0;
    FOR_PART(k, partners->layout, member) {
        Size j = partners->places[k];
        sum += is_running(self, j) ? field[j] : 0.0;
    }
    return sum;
}
