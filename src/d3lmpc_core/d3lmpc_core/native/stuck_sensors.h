/* Finds a sensor that repeats one reading while the plant must have moved.
 *
 * Repeating a value proves nothing: a quantised sensor at rest does. But then the model's error
 * stays as it was, while that of a stuck sensor follows the movement that it misses. */
#pragma once

#include "binding.h"

/* See estimation/settings.py. */
SETTINGS(Validation, outlier_ranges, bridged_steps, glitch_errors, glitch_ratio, load_gain,
         noise_gain, clip_errors, clip_changes, stuck_repeats, stuck_memory, stuck_changes,
         stuck_errors, same_move, steady_pace);

typedef struct {
    bool stuck;
    int64_t repeats;
    /* The last reading, and the least move between two readings. */
    double last, least_move;
    /* The model's last error, or NaN, and its mean before the reading began to repeat. */
    double error, load;
    /* The movement that the sensor has missed, and how much of it raises the alarm. */
    double missed, threshold;
} StuckTest;

/* Takes in a reading, or NaN for none. `resolution` becomes the least move once that has been seen
 * twice, as only a quantised sensor's is. Returns whether the reading repeats the last one. */
bool repeats(StuckTest *test, const Validation *settings, double x, double *resolution);

/* For a repeated reading with this `error` of the model. `load` and `noise` are that error's mean
 * and standard deviation, and `change` is the signal's usual change in a step. */
bool newly_stuck(StuckTest *test, const Validation *settings, double error, double load,
                 double noise, double change);
