#include "periodic_load.h"

/* Adds or takes away the products of a level's error and effect. */
static void add_level(Products *sums, Level level, double sign) {
    sums->r_r += sign * level.error * level.error;
    sums->r_e += sign * level.error * level.effect;
    sums->e_e += sign * level.effect * level.effect;
}

/* The newest level is taken from all, so that a large offset costs no digits. */
static Level level_at(const RecentLevels *own, int step) {
    const Level *levels = own->levels;
    return (Level){levels[step].error - levels->error, levels[step].effect - levels->effect};
}

static void project_out(Products *sums, const RecentLevels *recent, int states, const double *basis) {
    for (const RecentLevels *own = recent; own < recent + states; own++) {
        Level part = {0};
        for (int step = 0; step < RECENT_STEPS; step++) {
            part.error += basis[step] * level_at(own, step).error;
            part.effect += basis[step] * level_at(own, step).effect;
        }
        add_level(sums, part, -1.0);
    }
}

PeriodicFit fit_periodic_load(const RecentLevels *recent, int states, const double *bases,
                              const Actuators *settings) {
    double low = settings->least_gain - 1, high = settings->most_gain - 1;
    Products centred = {0};
    for (const RecentLevels *own = recent; own < recent + states; own++)
        for (int step = 0; step < RECENT_STEPS; step++) add_level(&centred, level_at(own, step), 1.0);
    project_out(&centred, recent, states, bases);
    PeriodicFit fit = {least_squares(centred, low, high), INFINITY};
    for (int k = 0; k < FREQUENCIES; k++) {
        Products rest = centred;
        project_out(&rest, recent, states, bases + (3 * k + 1) * RECENT_STEPS);
        project_out(&rest, recent, states, bases + (3 * k + 2) * RECENT_STEPS);
        fit.left = smaller(fit.left, least_squares(rest, low, high));
    }
    return fit;
}
