#include "swings.h"

#include <string.h>

static void add_swing(Swings *own, const Loop *settings, double steepest) {
    double size = fabs(own->extreme - own->turn), steps = (double)own->steps;
    double before = own->sizes[0], cycle_ago = own->durations[1];
    double slack = 1 + settings->like_duration * steps;
    bool in_time = own->regular < 2 || fabs(steps - cycle_ago) <= slack;
    if (!(own->regular && in_time && size <= steepest * before &&
          size * settings->like_size >= before))
        own->regular = 0;
    if (own->regular < 2 || size <= own->sizes[1]) own->growing = 0;
    if (!own->growing++) own->first = size;
    double gain = 1 / smaller((double)own->count, settings->many_swings);
    own->usual += gain * (size - own->usual);
    own->regular++;
    own->all_steps += own->steps;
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
    else own->count = own->regular = own->all_steps = 0;
    own->count++;
    own->turn = own->extreme;
    own->extreme = u;
    own->direction = move > 0 ? 1 : -1;
    own->steps = 0;
    return ended;
}

bool has_grown(const Swings *own, double factor) {
    const double *sizes = own->sizes;
    return own->regular >= KEPT_SWINGS && sizes[0] > factor * sizes[2] &&
           sizes[2] > factor * sizes[4] && sizes[0] - sizes[2] > sizes[2] - sizes[4];
}

double likeness(const Recent *recent) {
    double u[RECENT_INPUTS], best = 0.0;
    for (int age = 0; age < RECENT_INPUTS; age++) {
        int place = (recent->newest + RECENT_INPUTS - age) % RECENT_INPUTS;
        u[age] = recent->values[place] - recent->values[recent->newest];
    }
    for (int lag = LONGEST_LAG / 2; lag <= LONGEST_LAG; lag++) {
        double a = 0.0, b = 0.0, a_a = 0.0, a_b = 0.0, b_b = 0.0;
        for (int age = 0; age < COMPARED_STEPS; age++) {
            a += u[age], b += u[age + lag];
            a_a += square(u[age]), a_b += u[age] * u[age + lag], b_b += square(u[age + lag]);
        }
        double sizes = (a_a - a * a / COMPARED_STEPS) * (b_b - b * b / COMPARED_STEPS);
        if (sizes > 0) best = larger(best, (a_b - a * b / COMPARED_STEPS) / sqrt(sizes));
    }
    return best;
}
