/* Finds sensors that repeat one reading while the plant must have moved.
 *
 * Repeating a value proves nothing: a quantised sensor at rest does. But then the model's error
 * stays as it was, while that of a stuck sensor follows the movement that it misses. */
#pragma once

#include "binding.h"

typedef struct {
    Kernel kernel;
    Size signals;
    const Flag *judged;
    const double *change;
    Flag *stuck;
    int64_t *repeats;
    /* The last reading, and the least move between two readings. */
    double *last, *least_move;
    /* That move once it has been seen twice, as only a quantised sensor's is. Else zero. */
    double *resolution;
    /* The model's last error, or NaN, and its error before the reading began to repeat. */
    double *error, *load;
    /* The movement that the sensor has missed, and how much of it makes a finding. */
    double *missed, *enough;
} StuckSensors;

PyObject *stuck_sensors_new(PyTypeObject *type, PyObject *positional, PyObject *keywords);

/* True if signal i is newly found stuck. A reading `x` of NaN is no news. `load` and `noise` are
 * the mean and the spread of the model's `error` before this step. */
bool newly_stuck(StuckSensors *self, Size i, double x, double error, double load, double noise,
                 bool modelled);
