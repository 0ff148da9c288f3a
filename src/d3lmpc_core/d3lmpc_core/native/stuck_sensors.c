#include "stuck_sensors.h"

#include "scalars.h"

static const int LEAST_REPEATS = 6;
/* The share of the unseen movement that is kept from step to step. */
static const double MEMORY = 0.8;
/* It must exceed so many of the log's changes in a step, and so many standard errors. */
static const double CHANGES = 2.0, ERRORS = 15.0;
/* Moves within this share are the same, even if the readings came in single precision. */
static const double SAME_MOVE = 1e-3;

PyObject *stuck_sensors_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    StuckSensors *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    Size signals = self->signals = length_of(k, "judged");
    self->judged = bind_flags(k, "judged", signals);
    self->change = bind_floats(k, "change", signals);
    self->stuck = bind_flags(k, "stuck", signals);
    self->repeats = bind_counts(k, "repeats", signals);
    self->last = bind_floats(k, "last", signals);
    self->resolution = bind_floats(k, "resolution", signals);
    self->least_move = bind_floats(k, "least_move", signals);
    self->error = allocate(k, signals, sizeof(double));
    self->load = allocate(k, signals, sizeof(double));
    self->missed = allocate(k, signals, sizeof(double));
    self->enough = allocate(k, signals, sizeof(double));
    for (Size i = 0; self->error && i < signals; i++) self->error[i] = NAN;
    return finish_binding(k);
}

static void note_move(StuckSensors *self, Size i, double move) {
    if (move < self->least_move[i] * (1 - SAME_MOVE)) {
        self->least_move[i] = move;
        self->resolution[i] = 0.0;
    } else if (move < self->least_move[i] * (1 + SAME_MOVE)) {
        self->resolution[i] = move;
    }
}

bool newly_stuck(StuckSensors *self, Size i, double x, double error, double load, double noise,
                 bool modelled) {
    if (!self->judged[i]) return false;
    double earlier_error = self->error[i];
    self->error[i] = modelled ? error : NAN;
    if (!isnan(x) && x != self->last[i]) {
        note_move(self, i, fabs(x - self->last[i]));
        self->last[i] = x;
        self->repeats[i] = 0;
        self->missed[i] = 0.0;
        self->stuck[i] = false;
        return false;
    }
    if (isnan(x) || !modelled) return false;
    if (++self->repeats[i] == 1) {
        /* From here on, the estimates of load and noise would take the fault in. */
        self->load[i] = isnan(earlier_error) ? error : load;
        /* A load that has just changed is not in the estimate yet. */
        double lag = fabs(earlier_error - load) / (1 - MEMORY);
        self->enough[i] = larger(CHANGES * self->change[i], ERRORS * noise) + (isnan(lag) ? 0 : lag);
    }
    self->missed[i] = MEMORY * self->missed[i] + error - self->load[i];
    if (self->stuck[i] || self->repeats[i] < LEAST_REPEATS) return false;
    self->stuck[i] = fabs(self->missed[i]) > self->enough[i];
    return self->stuck[i];
}

KERNEL_TYPE(StuckSensors, stuck_sensors, {NULL, NULL, 0, NULL});
