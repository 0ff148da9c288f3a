#include "local_qp.h"

#include "scalars.h"

/* A solve takes about one pass for each row that joins or leaves. Rounding could make it cycle. */
enum { PASSES_PER_ROW = 8 };

static double *factor_row(const LocalQp *qp, Size k) { return qp->factors + k * (k + 1) / 2; }

/* Solves L x = b in place, over the active rows. */
static inline void substitute_forwards(const LocalQp *qp, double *x) {
    for (Size k = 1; k < qp->count; k++) {
        const double *l = factor_row(qp, k);
        double sum = x[k];
        for (Size j = 0; j < k; j++) sum -= l[j] * x[j];
        x[k] = sum;
    }
}

static void activate(LocalQp *qp, Size row) {
    Size count = qp->count;
    const double *column = qp->metric + row * qp->size;
    double *l = factor_row(qp, count), pivot = qp->stiffness * column[row];
    for (Size k = 0; k < count; k++) l[k] = qp->stiffness * column[qp->active[k]];
    substitute_forwards(qp, l);
    for (Size k = 0; k < count; k++) {
        double x = l[k];
        l[k] = x / factor_row(qp, k)[k];
        pivot -= l[k] * x;
    }
    /* The pivot of a row that depends on the others is zero, up to rounding. */
    l[count] = larger(pivot, 0.0) + qp->softness[row];
    qp->active[qp->count++] = (Index)row;
}

/* The later rows move up, and take over the leaving row's part by an update of rank one. */
static void deactivate(LocalQp *qp, Size leaving) {
    double *p = qp->work, *beta = qp->work + qp->size, alpha = factor_row(qp, leaving)[leaving];
    qp->side[qp->active[leaving]] = 0;
    qp->multipliers[qp->active[leaving]] = 0.0;
    for (Size k = leaving + 1; k < qp->count; k++) {
        const double *from = factor_row(qp, k);
        double *to = factor_row(qp, k - 1), x = from[leaving];
        for (Size j = 0; j < leaving; j++) to[j] = from[j];
        for (Size j = leaving + 1; j < k; j++) {
            x -= p[j] * from[j];
            to[j - 1] = from[j] + beta[j] * x;
        }
        double pivot = to[k - 1] = from[k] + alpha * x * x;
        p[k] = x;
        beta[k] = alpha * x / pivot;
        alpha *= from[k] / pivot;
        qp->active[k - 1] = qp->active[k];
    }
    qp->count--;
}

void refactor(LocalQp *qp) {
    Size before = qp->count;
    qp->count = 0;
    for (Size k = 0; k < before; k++) {
        Size row = qp->active[k];
        if (qp->multipliers[row] != 0 && isfinite(bound_on(qp, row, qp->side[row]))) {
            activate(qp, row);
        } else {
            qp->multipliers[row] = qp->side[row] = 0;
        }
    }
}

/* Moves towards the multipliers that put every active row on its bound, until one would change
 * its sign. Returns that one's place among the active rows, or -1. */
static inline Size step_to_bounds(LocalQp *qp, double *values) {
    Size count = qp->count, blocking = -1;
    double *step = qp->work, share = 1.0;
    for (Size k = 0; k < count; k++) {
        Size row = qp->active[k];
        step[k] = values[row] - bound_on(qp, row, qp->side[row]);
    }
    substitute_forwards(qp, step);
    for (Size k = 0; k < count; k++) step[k] /= factor_row(qp, k)[k];
    for (Size k = count - 1; k > 0; k--) {
        const double *l = factor_row(qp, k);
        double x = step[k];
        for (Size j = 0; j < k; j++) step[j] -= l[j] * x;
    }
    for (Size k = 0; k < count; k++) {
        Size row = qp->active[k];
        double multiplier = qp->multipliers[row];
        if (qp->side[row] * (multiplier + share * step[k]) < 0 && qp->low[row] != qp->high[row]) {
            share = clip(-multiplier / step[k], 0.0, share);
            blocking = k;
        }
    }
    for (Size k = 0; k < count; k++) {
        Size row = qp->active[k];
        qp->multipliers[row] += share * step[k];
        subtract_column(qp, row, share * step[k], values);
        values[row] -= qp->softness[row] * share * step[k];
    }
    return blocking;
}

static inline Size most_violated(const LocalQp *qp, const double *values) {
    Size worst = -1;
    double most = 0.0;
    for (Size r = 0; r < qp->size; r++) {
        double above = values[r] - qp->high[r], below = qp->low[r] - values[r];
        double violation = above > below ? above : below;
        if (violation > most * qp->reach[r] && !qp->side[r]) {
            most = violation / qp->reach[r];
            worst = r;
        }
    }
    return worst;
}

VECTORISED void solve_local_qp(LocalQp *qp, double *values) {
    Size joined = -1;
    for (Size pass = 0; pass <= PASSES_PER_ROW * qp->size; pass++) {
        Size blocking = step_to_bounds(qp, values);
        if (blocking >= 0) {
            /* A row that leaves as soon as it joins was violated by no more than rounding. */
            bool at_once = qp->active[blocking] == joined;
            deactivate(qp, blocking);
            if (at_once) return;
            joined = -1;
        } else if ((joined = most_violated(qp, values)) >= 0) {
            qp->side[joined] = values[joined] > qp->high[joined] ? 1 : -1;
            activate(qp, joined);
        } else {
            return;
        }
    }
}
