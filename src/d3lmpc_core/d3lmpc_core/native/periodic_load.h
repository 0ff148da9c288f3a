/* Tells how well a periodic load, with a healthy drive, explains the recent errors of a model. */
#pragma once

#include "gain_jump.h"

/* The steps that are looked at, and the frequencies that are tried. */
enum { RECENT_STEPS = 12, FREQUENCIES = 64 };

/* One state's levels, the newest first. */
typedef struct {
    Level levels[RECENT_STEPS];
} RecentLevels;

/* Squared errors: about their mean, and what the best sine leaves of them. */
typedef struct {
    double whole, left;
} PeriodicFit;

/* `bases` holds three orthonormal vectors over the steps for each frequency: a constant first, then
 * two that span the sines. All states share the frequency and the gain. */
PeriodicFit fit_periodic_load(const RecentLevels *recent, int states, const double *bases,
                              const Actuators *settings);
