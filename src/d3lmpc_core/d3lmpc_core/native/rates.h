/* Limits on the rate of inputs, as one projection of each input's whole sequence.
 *
 * Rows of differences would pass a limit along the horizon by one step an iteration at best. */
#pragma once

#include "binding.h"

typedef struct {
    double z, slope;
} Point;

typedef struct {
    Layout inputs;
    Size horizon;
    /* The rows of each input, one input after another, and its largest change in their scale. */
    const Index *rows;
    const double *most;
    Point *curve;
} Rates;

Rates bind_rates(Kernel *kernel, Size members, Size rows);

/* Mends the inputs of a member that change too fast in `z`, which is `wanted` clipped to the box.
 * An input's first limits must be finite, and within all its later ones. */
void confine_rates(const Rates *rates, Size member, const double *wanted, const double *low,
                   const double *high, double *z);
