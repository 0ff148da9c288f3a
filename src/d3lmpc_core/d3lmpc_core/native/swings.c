#include "swings.h"

#include <string.h>

static void add_swing(Swings *own, const Loop *settings, double steepest) {
    double size = fabs(own->extreme - own->turn), steps = (double)own->steps;
    double before = own->sizes[0], cycle_ago = own->durations[1];
    bool in_time = own->regular < 2 || fabs(steps - cycle_ago) <= 1 + settings->like_duration * steps;
    if (!(own->regular && in_time && size <= steepest * before &&
          size * settings->like_size >= before)) {
        own->regular = own->regular_steps = 0;
        own->first = size;
    }
    own->regular++;
    own->regular_steps += own->steps;
    memmove(own->sizes + 1, own->sizes, (KEPT_SWINGS - 1) * sizeof(double));
    own->sizes[0] = size;
    own->durations[1] = own->durations[0];
    own->durations[0] = steps;
}

bool has_swung(Swings *own, const Loop *settings, double u, double least, double steepest) {
    double move = u - own->extreme;
    own->steps++;
    if (move * own->direction > 0) {
        own->extreme = u;
        return false;
    }
    if (!(fabs(move) > least)) {
        if (own->steps > settings->swing_steps) own->count = own->regular = 0;
        return false;
    }
    bool ended = own->count > 0 && own->steps <= settings->swing_steps;
    if (ended) add_swing(own, settings, steepest);
    else own->count = own->regular = 0;
    own->count++;
    own->turn = own->extreme;
    own->extreme = u;
    own->direction = move > 0 ? 1 : -1;
    own->steps = 0;
    return ended;
}

bool has_grown(const Swings *own, int cycles, double factor) {
    if (own->regular <= 2 * cycles) return false;
    double later = INFINITY;
    for (const double *size = own->sizes; size < own->sizes + 2 * cycles; size += 2) {
        double increment = size[0] - size[2];
        if (!(size[0] > factor * size[2] && increment < later)) return false;
        later = increment;
    }
    return true;
}
