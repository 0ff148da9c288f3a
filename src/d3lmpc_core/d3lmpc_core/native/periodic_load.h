/* Tells how well a periodic load, with a healthy drive, explains the recent errors of a model. */
#pragma once

#include "gain_jump.h"

/* The steps that are looked at, and the loads that are tried: each of 64 frequencies, with a load
 * step between any two steps, or beginning within the earlier half, as at the start of a run. */
enum { RECENT_STEPS = 12, LOADS = 64 * (RECENT_STEPS - 1 + RECENT_STEPS / 2 - 1), VECTORS = 4 };

/* One state's levels, the newest first. */
typedef struct {
    Level levels[RECENT_STEPS];
} RecentLevels;

/* Squared errors: about their mean, of the earlier half of the steps about the first, and what the
 * best load leaves. */
typedef struct {
    double whole, earlier, left;
} PeriodicFit;

/* For one state. `bases` has orthonormal vectors over the steps for each load, a constant first. */
PeriodicFit fit_periodic_load(const RecentLevels *recent, const double *bases,
                              const Actuators *settings);
