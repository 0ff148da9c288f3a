#include "gain_jump.h"

static void add(Products *sums, double r, double e) {
    sums->r_r += r * r;
    sums->r_e += r * e;
    sums->e_e += e * e;
}

bool gain_has_jumped(GainJump *jump, const Actuators *settings, LevelTrace *traces, int states,
                     bool counts, double least_noise, double gain) {
    double least = settings->least_gain, most = settings->most_gain, slack = settings->jump_slack;
    double significant = settings->significant;
    Products sudden = {0}, step = {0}, since = {0};
    double drift = 0.0;
    for (LevelTrace *t = traces; t < traces + states; t++) {
        add(&sudden, t->now.error - t->before.error, t->now.effect);
        add(&step, t->now.error - t->before.error, t->now.effect - t->before.effect);
        add(&since, t->now.error - t->reached.error, t->now.effect - t->reached.effect);
        drift += t->change * (t->now.error - t->before.error);
        t->change = t->now.error - t->before.error;
        t->before = t->now;
    }
    if (!counts) {
        jump->steps_left = 0;
        return false;
    }
    double noise = larger(jump->noise, least_noise);
    if (jump->steps_left) {
        double faulty = least_squares(since, jump->c - slack, jump->c + slack);
        double healthy = least_squares(since, least - 1, most - 1);
        jump->steps_left--;
        if (faulty > significant * noise + healthy / settings->decisive) jump->steps_left = 0;
        noise += larger(jump->drift, 0.0) * square(++jump->age);
        if (!jump->steps_left || healthy <= significant * (faulty + noise)) return false;
        jump->age = 0;
        jump->levels++;
    } else {
        /* What the recent gain explains is no noise, or dither would blind this test. */
        double left = least_squares(step, gain - 1, gain - 1);
        jump->noise += settings->noise_gain * (left - jump->noise);
        double c = sudden.r_e / (sudden.e_e + 1e-300);
        bool stands_out = least_squares(step, least - 1, most - 1) > settings->jump * noise;
        bool of_the_input =
            least_squares(sudden, c, c) < significant * noise + sudden.r_r / settings->jump;
        if (!(stands_out && of_the_input && (1 + c < least || 1 + c > most))) {
            jump->drift += settings->noise_gain * (drift - jump->drift);
            return false;
        }
        *jump = (GainJump){noise, jump->drift, c, .steps_left = settings->jump_steps};
    }
    for (LevelTrace *t = traces; t < traces + states; t++) t->reached = t->now;
    /* A single state has no second one to confirm it. */
    if (jump->levels < settings->jump_levels + (states == 1)) return false;
    jump->steps_left = 0;
    return true;
}
