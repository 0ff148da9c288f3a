/* Follows the swings of one input: its moves from one turning point to the next. */
#pragma once

#include "binding.h"
#include "scalars.h"

/* See supervision/settings.py. */
SETTINGS(Loop, quiet_steps, window, windows, levelling, noise_errors, resolution, load_growth,
         small_swing, swing_steps, swings, lasting_steps, like_duration, like_size, fading,
         steepest, slow_growth, fast_growth, total_growth, at_limit, lapse, far, nearer,
         exceeded_steps, least_excess, outside_steps, outside_ranges);

/* Enough for three cycles of growth. */
enum { KEPT_SWINGS = 7 };

typedef struct {
    /* The last turning point, the farthest value since, and the steps since that turn was seen. */
    double turn, extreme;
    int direction;
    int64_t steps;
    /* The swings that followed each other without a rest. */
    int64_t count;
    /* Of the latest of them that were alike: their number, their steps, and the first one's size. */
    int64_t regular, regular_steps;
    double first;
    /* The newest comes first. */
    double sizes[KEPT_SWINGS], durations[2];
} Swings;

static inline Swings swings_from(double u) { return (Swings){.turn = u, .extreme = u}; }

/* Takes in the input. Returns whether a swing has ended, which takes a turn by more than `least`.
 * A regular swing is at most `steepest` times the size of the one before. */
bool has_swung(Swings *swings, const Loop *settings, double u, double least, double steepest);

/* Whether each of the last `cycles` grew by the `factor`, and by more than the one before. A loop
 * that is stable answers a periodic load with ever smaller increments. */
bool has_grown(const Swings *swings, int cycles, double factor);
