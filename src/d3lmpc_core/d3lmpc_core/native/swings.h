/* Follows the swings of one input: its moves from one turning point to the next. */
#pragma once

#include "binding.h"
#include "scalars.h"

/* See supervision/settings.py. */
SETTINGS(Loop, quiet_steps, window, windows, levelling, noise_errors, resolution, load_growth,
         small_swing, swing_steps, swings, many_swings, lasting_steps, coherence, like_duration,
         like_size, fading, steepest, slow_growth, fast_growth, total_growth, at_limit, lapse, far,
         nearer, exceeded_steps, least_excess, outside_steps, outside_ranges);

/* Enough for two cycles of growth. */
enum { KEPT_SWINGS = 5 };

typedef struct {
    /* The last turning point, the farthest value since, and the steps since that turn was seen. */
    double turn, extreme;
    int direction;
    int64_t steps;
    /* The swings that followed each other without a rest, their steps, and their usual size. */
    int64_t count, all_steps;
    double usual;
    /* Of the latest of them that were alike, and of those that also grew from cycle to cycle: their
     * number. Then the size from which they grew. */
    int64_t regular, growing;
    double first;
    /* The newest comes first. */
    double sizes[KEPT_SWINGS], durations[2];
} Swings;

static inline Swings swings_from(double u) { return (Swings){.turn = u, .extreme = u}; }

static inline double cycle_of(const Swings *own) { return own->durations[0] + own->durations[1]; }

/* Takes in the input. Returns whether a swing has ended, which takes a turn by more than `least`.
 * A regular swing is at most `steepest` times the size of the one before. */
bool has_swung(Swings *swings, const Loop *settings, double u, double least, double steepest);

/* Whether each of the last two cycles grew by the `factor`, and the second by more. A loop
 * that is stable answers a periodic load with ever smaller increments. */
bool has_grown(const Swings *swings, double factor);

enum { COMPARED_STEPS = 24, LONGEST_LAG = 16, RECENT_INPUTS = COMPARED_STEPS + LONGEST_LAG };

/* The last values of an input, in a ring. */
typedef struct {
    double values[RECENT_INPUTS];
    int newest;
} Recent;

static inline void remember(Recent *recent, double u) {
    recent->newest = (recent->newest + 1) % RECENT_INPUTS;
    recent->values[recent->newest] = u;
}

/* The largest correlation of the last values with those from half the longest lag to all of it
 * before. It is near one for any period up to that lag, whether the swings grow or not. */
double likeness(const Recent *recent);
