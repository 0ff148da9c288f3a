#include "stuck_sensors.h"

#include "scalars.h"

bool repeats(StuckTest *test, const Validation *settings, double x, double *resolution) {
    if (isnan(x) || x == test->last) return !isnan(x);
    double move = fabs(x - test->last);
    if (move < test->least_move * (1 - settings->same_move)) {
        test->least_move = move;
        *resolution = 0.0;
    } else if (move < test->least_move * (1 + settings->same_move)) {
        *resolution = move;
    }
    *test = (StuckTest){.last = x, .least_move = test->least_move};
    return false;
}

bool newly_stuck(StuckTest *test, const Validation *settings, double error, double load,
                 double noise, double change) {
    if (++test->repeats == 1) {
        /* From here on, the estimates of load and noise would take the fault in. */
        test->load = isnan(test->error) ? error : load;
        /* A load that has just changed is not in the estimate yet. */
        double lag = isnan(test->error) ? 0 : fabs(test->error - load);
        test->threshold = larger(settings->stuck_changes * change, settings->stuck_errors * noise) +
                          lag / (1 - settings->stuck_memory);
    }
    test->missed = settings->stuck_memory * test->missed + error - test->load;
    if (test->stuck || test->repeats < settings->stuck_repeats) return false;
    return test->stuck = fabs(test->missed) > test->threshold;
}
