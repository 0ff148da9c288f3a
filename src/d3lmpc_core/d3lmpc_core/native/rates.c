#include "rates.h"

#include <string.h>

#include "scalars.h"

static const double OVERFLOWING = 1e100;

/* A rising curve through the points (z, slope of the cost at z). Two points may share a z. */
typedef struct {
    Point *points;
    Size count;
} Curve;

Rates bind_rates(Kernel *kernel, Size members, Size rows) {
    Rates rates;
    rates.inputs = bind_layout(kernel, "inputs", members);
    rates.horizon = bind_size(kernel, "horizon");
    rates.rows = bind_indices(kernel, "input_rows", rates.inputs.size * rates.horizon, rows);
    rates.most = bind_floats(kernel, "most_change", rates.inputs.size);
    /* The curve starts with two points, and gains two at each time. */
    rates.curve = allocate(kernel, 2 * rates.horizon + 2, sizeof(Point));
    return rates;
}

static Point point_at(double z, Point left, Point right) {
    return (Point){z, left.slope + (right.slope - left.slope) * (z - left.z) / (right.z - left.z)};
}

static void cut(Curve *curve, double low, double high) {
    Point *points = curve->points;
    if (points[0].z < low) {
        Size k = 1;
        while (k < curve->count - 1 && points[k].z < low) k++;
        points[k - 1] = point_at(low, points[k - 1], points[k]);
        curve->count -= k - 1;
        memmove(points, points + k - 1, curve->count * sizeof(Point));
    }
    if (points[curve->count - 1].z > high) {
        Size k = 1;
        while (k < curve->count - 1 && points[k].z <= high) k++;
        points[k] = point_at(high, points[k - 1], points[k]);
        curve->count = k + 1;
    }
}

/* Returns the z of least cost, and lets the next value be `rate` away from any z at no cost. */
static double widen(Curve *curve, double rate) {
    Point *points = curve->points;
    Size rising = 0;
    while (rising < curve->count && !(points[rising].slope > 0)) rising++;
    double lowest = points[rising ? curve->count - 1 : 0].z;
    if (0 < rising && rising < curve->count) {
        Point left = points[rising - 1], right = points[rising];
        lowest = left.z - left.slope * (right.z - left.z) / (right.slope - left.slope);
    }
    for (Size k = curve->count - 1; k >= rising; k--)
        points[k + 2] = (Point){points[k].z + rate, points[k].slope};
    for (Size k = 0; k < rising; k++) points[k].z -= rate;
    points[rising] = (Point){lowest - rate, 0.0};
    points[rising + 1] = (Point){lowest + rate, 0.0};
    curve->count += 2;
    return lowest;
}

void confine_rates(const Rates *rates, Size member, const double *wanted, const double *low,
                   const double *high, double *z) {
    Size horizon = rates->horizon;
    FOR_PART(input, rates->inputs, member) {
        const Index *rows = rates->rows + input * horizon;
        double rate = rates->most[input];
        if (rate == INFINITY) continue;
        bool too_fast = false, sane = true;
        for (Size t = 1; t < horizon; t++) too_fast |= fabs(z[rows[t]] - z[rows[t - 1]]) > rate;
        /* What has overflowed is no plan anyway. */
        for (Size t = 0; t < horizon; t++) sane &= fabs(wanted[rows[t]]) < OVERFLOWING;
        if (!too_fast || !sane) continue;

        /* The nearest sequence, by dynamic programming. */
        Curve curve = {rates->curve, 2};
        curve.points[0] = (Point){low[rows[0]], 0.0};
        curve.points[1] = (Point){high[rows[0]], 0.0};
        for (Size t = 0; t < horizon; t++) {
            for (Point *point = curve.points; point < curve.points + curve.count; point++)
                point->slope = point->slope + point->z - wanted[rows[t]];
            cut(&curve, low[rows[t]], high[rows[t]]);
            z[rows[t]] = widen(&curve, rate);
        }
        for (Size t = horizon - 2; t >= 0; t--)
            z[rows[t]] = clip(z[rows[t]], z[rows[t + 1]] - rate, z[rows[t + 1]] + rate);
    }
}
