#include "periodic_load.h"

/* Adds or takes away the products of a level's error and effect. */
static void add_level(Products *sums, Level level, double sign) {
    sums->r_r += sign * level.error * level.error;
    sums->r_e += sign * level.error * level.effect;
    sums->e_e += sign * level.effect * level.effect;
}

static void project_out(Products *sums, const Level *levels, const double *vector) {
    Level part = {0};
    for (int step = 0; step < RECENT_STEPS; step++) {
        part.error += vector[step] * levels[step].error;
        part.effect += vector[step] * levels[step].effect;
    }
    add_level(sums, part, -1.0);
}

/* Whether the error moves one way by ever faster growing amounts. A sine nearly fits a stretch of
 * such a runaway, but never does that. */
static bool accelerates(const RecentLevels *recent) {
    const Level *levels = recent->levels;
    double sign = levels[0].error > levels[2].error ? 1.0 : -1.0, later_growth = INFINITY;
    for (const Level *own = levels; own + 4 < levels + RECENT_STEPS; own += 2) {
        double move = sign * (own[0].error - own[2].error);
        double before = sign * (own[2].error - own[4].error), growth = move - before;
        if (!(before > 0 && growth > 0 && growth < later_growth)) return false;
        later_growth = growth;
    }
    return true;
}

PeriodicFit fit_periodic_load(const RecentLevels *recent, const double *bases,
                              const Actuators *settings) {
    double low = settings->least_gain - 1, high = settings->most_gain - 1;
    Products centred = {0};
    /* The newest level is taken from all, so that a large offset costs no digits. */
    Level levels[RECENT_STEPS], newest = recent->levels[0];
    for (int step = 0; step < RECENT_STEPS; step++) {
        Level level = recent->levels[step];
        levels[step] = (Level){level.error - newest.error, level.effect - newest.effect};
        add_level(&centred, levels[step], 1.0);
    }
    project_out(&centred, levels, bases);
    double whole = least_squares(centred, low, high);
    PeriodicFit fit = {whole, 0.0, whole};
    for (int step = RECENT_STEPS / 2; step < RECENT_STEPS - 1; step++)
        fit.earlier += square(levels[step].error - levels[RECENT_STEPS - 1].error);
    if (accelerates(recent)) return fit;
    for (int load = 0; load < LOADS; load++) {
        Products rest = centred;
        for (int k = 1; k < VECTORS; k++)
            project_out(&rest, levels, bases + (VECTORS * load + k) * RECENT_STEPS);
        fit.left = smaller(fit.left, least_squares(rest, low, high));
    }
    return fit;
}
