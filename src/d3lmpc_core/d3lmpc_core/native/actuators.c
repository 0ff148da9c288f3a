/* Finds inputs that no longer act as they did in the data.
 *
 * The test works on changes from step to step, which are free of constant loads. Let p be the change
 * that the model expects from an input, and y the change seen once all else is accounted for. An
 * honest drive gives y = g p with g near 1, and a faulty one y = g p(k - lag) with another g or a
 * lag. A finding needs such a fault to explain several steps far better than any honest g does.
 * Noise and load steps are explained by neither, and so prove nothing. */
#include "gain_jump.h"
#include "regressors.h"

enum { LAGS = 6 };
static const double HONEST_GAINS[] = {0.55, 1.7}, LATE_GAINS[] = {0.4, 2.5};
/* Changes are added up with this fading, which lifts a steady drift out of the noise. */
static const double SMOOTHING = 0.5;
/* The weight of each step against the next. */
static const double MEMORY = 0.75;
/* The factors by which a fault must explain the recent steps, and a single one, better. */
static const double DECISIVE = 10.0, TELLING = 4.0, PRECISE = 100.0;
/* Telling steps that make a finding. Under feedback, noise passes for a gain that is too high. */
enum { STEPS = 3, STEPS_IF_PRECISE = 2, STEPS_IF_STRONGER = 7, STEPS_TO_FIT = 7 };

/* y·y, and y·p and p·p at each lag. */
typedef struct {
    double y_y, y_p[LAGS], p_p[LAGS];
} Sums;

/* One state of a suspect, in units in which noise adds about 1 to a squared change. */
typedef struct {
    double error, y, p[LAGS];
    /* y and p of one step alone, without smoothing. */
    double seen, change[LAGS];
} Trace;

typedef struct {
    Kernel kernel;
    const RegressorBuffer *buffer;
    /* Each suspect's member, and its states with their places among the signals. */
    Layout states;
    const Index *member, *signals;
    /* From the tape's earlier rows to what a suspect adds to each of its states. */
    Matrix effects;
    /* That at this step and, in the trace's unit, at the last; and the readings predicted. */
    double *added, *effect, *predicted;
    const double *unit, *resolution;
    Trace *traces;
    LevelTrace *levels;
    /* For each member. A step `counts` if neither it nor the one before rests on a guess. */
    Flag *found, *begun, *was_valid, *counts;
    /* For each suspect. Those newly `accused` have the `gain` and the `lag` of their fault. */
    Sums *sums;
    GainJump *jumps;
    int64_t *against, *in_favour, *lag;
    Flag *blamed, *accused;
    double *gain;
} ActuatorMonitor;

static PyObject *actuators_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    ActuatorMonitor *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    const RegressorBuffer *buffer = self->buffer = bind_kernel(k, "buffer", regressors_new);
    if (!buffer) return finish_binding(k);
    self->states = bind_layout(k, "states", ANY);
    Size members = buffer->measured.parts, suspects = self->states.parts, states = self->states.size;
    self->member = bind_indices(k, "member", suspects, members);
    self->signals = bind_indices(k, "signals", states, buffer->measured.size);
    self->effects = bind_matrix(k, "effects", self->states, (buffer->depth - 2) * buffer->width);
    self->effect = bind_floats(k, "effect", states);
    self->unit = bind_floats(k, "unit", states);
    self->resolution = bind_floats(k, "resolution", buffer->measured.size);
    self->found = bind_flags(k, "found", members);
    self->begun = bind_flags(k, "begun", members);
    self->was_valid = bind_flags(k, "was_valid", members);
    self->in_favour = bind_counts(k, "in_favour", suspects);
    self->lag = bind_counts(k, "lag", suspects);
    self->blamed = bind_flags(k, "blamed", suspects);
    self->accused = bind_flags(k, "accused", suspects);
    self->gain = bind_floats(k, "gain", suspects);
    self->added = allocate(k, states, sizeof(double));
    self->predicted = allocate(k, buffer->measured.size, sizeof(double));
    self->traces = allocate(k, states, sizeof(Trace));
    self->levels = allocate(k, states, sizeof(LevelTrace));
    self->jumps = allocate(k, suspects, sizeof(GainJump));
    self->counts = allocate(k, members, sizeof(Flag));
    self->sums = allocate(k, suspects, sizeof(Sums));
    self->against = allocate(k, suspects, sizeof(int64_t));
    return finish_binding(k);
}

/* |y - g p|² */
static double unexplained(const Sums *sums, double gain, int lag) {
    return sums->y_y - gain * (2 * sums->y_p[lag] - gain * sums->p_p[lag]);
}

static double best_gain(const Sums *sums, int lag) {
    return sums->y_p[lag] / (sums->p_p[lag] + 1e-300);
}

static double honest_gain(const Sums *sums) {
    return clip(best_gain(sums, 0), HONEST_GAINS[0], HONEST_GAINS[1]);
}

/* Takes in the step before the newest, for which the drivers' inputs are known by now. Returns its
 * terms of the sums, which are zero where a reading was a guess. */
static Sums take_step(ActuatorMonitor *self, Size s) {
    const RegressorBuffer *buffer = self->buffer;
    bool begun = self->begun[self->member[s]], counts = self->counts[self->member[s]];
    Sums now = {0};
    multiply_part(&self->effects, s, buffer->rows, NULL, self->added);
    FOR_PART(k, self->states, s) {
        Trace *trace = &self->traces[k];
        Size i = self->signals[k];
        double error = 0.0, effect = self->effect[k];
        if (begun) {
            error = (row_at(buffer, 1)[i] - self->predicted[i]) / self->unit[k];
            effect = self->added[k] / self->unit[k];
        }
        for (int lag = LAGS - 1; lag > 0; lag--) {
            trace->p[lag] = trace->p[lag - 1];
            trace->change[lag] = trace->change[lag - 1];
        }
        double change = trace->change[0] = effect - self->effect[k];
        /* Across a guess, the change that the model expects stands in for the one seen. */
        trace->seen = (error - trace->error) * counts + change;
        trace->p[0] = SMOOTHING * trace->p[0] + change;
        trace->y = SMOOTHING * trace->y + trace->seen;
        trace->error = error;
        self->effect[k] = effect;
        self->levels[k].now = (Level){error, effect};
        if (!counts) continue;
        now.y_y += square(trace->y);
        for (int lag = 0; lag < LAGS; lag++) {
            now.y_p[lag] += trace->y * trace->p[lag];
            now.p_p[lag] += square(trace->p[lag]);
        }
    }
    Sums *sums = &self->sums[s];
    sums->y_y = MEMORY * sums->y_y + now.y_y;
    for (int lag = 0; lag < LAGS; lag++) {
        sums->y_p[lag] = MEMORY * sums->y_p[lag] + now.y_p[lag];
        sums->p_p[lag] = MEMORY * sums->p_p[lag] + now.p_p[lag];
    }
    return now;
}

typedef struct {
    int lag;
    double gain, unexplained;
} Fault;

/* The fault that explains the recent steps best. An honest drive leaves `honest` unexplained. */
static Fault likeliest_fault(const Sums *sums, double honest) {
    double gain = best_gain(sums, 0);
    Fault prompt = {0, gain, unexplained(sums, gain, 0)}, best = prompt;
    for (int lag = 1; lag < LAGS; lag++) {
        gain = clip(best_gain(sums, lag), LATE_GAINS[0], LATE_GAINS[1]);
        Fault late = {lag, gain, unexplained(sums, gain, lag)};
        if (late.unexplained < best.unexplained) best = late;
    }
    /* On a ramp a lag and a gain look alike, and the gain is the plainer cause. */
    bool plain = DECISIVE * prompt.unexplained < honest &&
                 prompt.unexplained < TELLING * best.unexplained;
    return plain ? prompt : best;
}

/* What noise adds to a state's squared change. A sensor may be coarser than it was in the data:
 * the change is a second difference of rounding errors, each with the variance resolution² / 12. */
static double noise_of(const ActuatorMonitor *self, Size k) {
    return larger(1.0, square(self->resolution[self->signals[k]] / self->unit[k]) * 6 / 12);
}

/* Smoothing echoes one load step for several steps, so a step is also judged by itself. One that
 * speaks against the fault is no evidence, and one that says nothing is WEAK. */
typedef enum { NONE, WEAK, FRESH } Evidence;

/* What this step says for the fault, against an honest drive with this `gain`. */
static Evidence evidence(const ActuatorMonitor *self, Size s, const Sums *now, Fault fault, double gain) {
    double noise = 0.0, moved = 0.0, moved_then = 0.0, if_honest = 0.0, if_faulty = 0.0;
    FOR_PART(k, self->states, s) {
        const Trace *trace = &self->traces[k];
        noise += noise_of(self, k);
        moved += square(trace->change[0]);
        moved_then += square(trace->change[fault.lag]);
        if_honest += square(trace->seen - gain * trace->change[0]);
        if_faulty += square(trace->seen - fault.gain * trace->change[fault.lag]);
    }
    double faulty = unexplained(now, fault.gain, fault.lag);
    bool telling = unexplained(now, gain, 0) > TELLING * (faulty + noise);
    if (!(telling && (moved > noise || moved_then > noise))) return NONE;
    return if_faulty > if_honest + noise ? NONE : if_honest > if_faulty + noise ? FRESH : WEAK;
}

static int steps_needed(Fault fault, double honest, double states, Evidence latest) {
    bool precise = latest == FRESH && honest > PRECISE * larger(fault.unexplained, states);
    int needed = precise && fault.lag == 0 ? STEPS_IF_PRECISE : STEPS;
    if (fault.lag == 0 && fault.gain > 1) needed = precise ? STEPS : STEPS_IF_STRONGER;
    /* A single state has no other to bear it out. */
    return needed + 2 * (states == 1);
}

/* Counts the steps in which a blamed suspect acts as it should. True once they clear it. */
static bool clears(ActuatorMonitor *self, Size s, const Sums *now, double states) {
    double expected = now->p_p[0], rest = unexplained(now, honest_gain(now), 0);
    /* A weak drive leaves little unexplained too, so the gain itself must be honest. */
    bool honest = best_gain(&self->sums[s], 0) == honest_gain(&self->sums[s]);
    bool fits = honest && expected > DECISIVE * (rest + states);
    bool misfits = rest > TELLING * states + expected / DECISIVE;
    self->in_favour[s] = misfits || !self->blamed[s] ? 0 : self->in_favour[s] + fits;
    return self->in_favour[s] >= STEPS_TO_FIT;
}

/* Whether there is enough against a suspect for a finding. */
static bool weigh(ActuatorMonitor *self, Size s, const Sums *now, double states) {
    const Sums *sums = &self->sums[s];
    double gain = honest_gain(sums), honest = unexplained(sums, gain, 0);
    int64_t against = self->against[s];
    self->against[s] = 0;
    if (!(honest > TELLING * states / (1 - MEMORY))) return false;
    Fault fault = likeliest_fault(sums, honest);
    if (!(honest > DECISIVE * fault.unexplained)) return false;
    Evidence latest = evidence(self, s, now, fault, gain);
    self->against[s] = against + (latest != NONE);
    self->gain[s] = fault.gain;
    self->lag[s] = fault.lag;
    return self->against[s] >= steps_needed(fault, honest, states, latest);
}

static bool jumped(ActuatorMonitor *self, Size s, int states) {
    GainJump *jump = &self->jumps[s];
    LevelTrace *levels = self->levels + self->states.starts[s];
    bool counts = self->counts[self->member[s]];
    double noise = 0.0;
    FOR_PART(k, self->states, s) noise += noise_of(self, k);
    if (!gain_has_jumped(jump, levels, states, counts, noise, HONEST_GAINS)) return false;
    self->gain[s] = 1 + jump->c;
    self->lag[s] = 0;
    return true;
}

static PyObject *observe(ActuatorMonitor *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->buffer->measured.parts; m++) {
        predict(self->buffer, m, 1, self->predicted);
        bool valid = free_of_guesses(self->buffer, m);
        self->begun[m] = self->begun[m] || valid;
        self->counts[m] = valid && self->was_valid[m];
        self->was_valid[m] = valid || !self->begun[m];
    }
    bool any_accused = false, any_cleared = false;
    for (Size s = 0; s < self->states.parts; s++) {
        double states = self->states.starts[s + 1] - self->states.starts[s];
        Sums now = take_step(self, s);
        if ((self->blamed[s] || self->in_favour[s]) && clears(self, s, &now, states)) {
            self->blamed[s] = self->found[self->member[s]] = false;
            any_cleared = true;
        }
        bool weighty = weigh(self, s, &now, states);
        self->accused[s] = (jumped(self, s, states) || weighty) && !self->blamed[s];
        any_accused |= self->accused[s];
    }
    for (Size s = 0; any_cleared && s < self->states.parts; s++)
        if (self->blamed[s]) self->found[self->member[s]] = true;
    return PyBool_FromLong(any_accused);
}

static PyObject *reset(ActuatorMonitor *self, PyObject *argument) {
    Size member = PyNumber_AsSsize_t(argument, NULL);
    if (member == -1 && PyErr_Occurred()) return NULL;
    for (Size s = 0; s < self->states.parts; s++) {
        if (self->member[s] != member) continue;
        self->blamed[s] = false;
        self->against[s] = 0;
        self->sums[s] = (Sums){0};
        self->jumps[s].steps_left = 0;
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(ActuatorMonitor, actuators, METHOD(observe, METH_NOARGS), METHOD(reset, METH_O));
