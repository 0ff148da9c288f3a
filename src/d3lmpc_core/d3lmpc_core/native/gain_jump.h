/* Finds a gain that changes while its input is steady.
 *
 * That is one jump of the model's error, as a load step is, and the input may then saturate or creep
 * before its changes prove anything. But if the jump is c times the input's effect e, the error must
 * go on to follow c e, and after a load step it stays where it is. So each further level that e
 * reaches tests a prediction with no free parameter. */
#pragma once

#include "binding.h"
#include "scalars.h"

/* See supervision/settings.py. */
SETTINGS(Actuators, least_gain, most_gain, smoothing, memory, significant, decisive, precise, steps,
         steps_if_precise, further_steps_if_single, steps_to_clear, jump, jump_slack, jump_levels,
         jump_steps, noise_gain, periodic_noise, periodic_share, reversed_gain, early_steps,
         weak_steps, weak_slack);

/* A model's error and an input's effect on one state, in units of the noise of a change. The effect
 * counts from that of the safe input, where a drive that is dead or reversed has its zero. */
typedef struct {
    double error, effect;
} Level;

/* The products of a change r of the error and a change e of the effect. */
typedef struct {
    double r_r, r_e, e_e;
} Products;

/* The least |r - c e|² for c between `low` and `high`. */
static inline double least_squares(Products sums, double low, double high) {
    double c = clip(sums.r_e / (sums.e_e + 1e-300), low, high);
    return sums.r_r - c * (2 * sums.r_e - c * sums.e_e);
}

/* One state under a hypothesis: at this step, at the step before, and at the last level. */
typedef struct {
    Level now, before, reached;
    /* The last change of the error. */
    double change;
} LevelTrace;

typedef struct {
    /* The usual squared change of the error in a step. */
    double noise;
    /* The usual product of two such changes in a row: the squared slope of a smooth load. */
    double drift;
    /* The supposed c, the steps left to confirm it, and the levels that have. */
    double c;
    int steps_left, levels;
    /* The steps since the last level. */
    int age;
} GainJump;

/* Takes in `now` of each state, which `counts` unless it rests on a missing reading. `gain` is the
 * healthy one that fits the recent steps. Returns true once the gain is found to be 1 + c. */
bool gain_has_jumped(GainJump *jump, const Actuators *settings, LevelTrace *traces, int states,
                     bool counts, double least_noise, double gain);
