/* The members' extended states ξ, and the averages that estimation/observer.py explains:
 *
 *     base += gain (ξ - base),    drift += gain (ξ+ - ξ - drift)
 *
 * ξ holds all measured signals at each of their lags, oldest first, and then all inputs likewise. */
#include "binding.h"

typedef struct {
    Kernel kernel;
    Layout measured, inputs;
    Size measured_lags, input_lags, size;
    bool delayed;
    /* For each member. With zero, it estimates no load. */
    const double *gain;
    /* This step's measurement and last input, and the corrections of the last step's readings. */
    const double *x, *last_input, *corrected;
    const Flag *known, *present, *bumpless;
    Flag *was_known, *unstarted;
    double *memory, *base, *base_input, *drift;
    /* One where plans go on with an entry's drift. A measured disturbance's present value is held. */
    const double *drifts;
    /* The extended state and the drift before the last transition, and the gain that it had. */
    double *before, *drift_before, *last_gain;
    /* The result, and the place in it of each entry's deviation, then of each entry's drift. */
    double *initial;
    const Index *places;
} DisturbanceObserver;

static PyObject *observer_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    DisturbanceObserver *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    self->measured = bind_layout(k, "measured", ANY);
    Size members = self->measured.parts, signals = self->measured.size;
    self->inputs = bind_layout(k, "inputs", members);
    Size history = bind_size(k, "history"), inputs = self->inputs.size;
    self->delayed = bind_size(k, "delay");
    self->gain = bind_floats(k, "gain", members);
    self->measured_lags = history + 1;
    self->input_lags = history + self->delayed;
    Size size = self->size = self->measured_lags * signals + self->input_lags * inputs;
    self->x = bind_floats(k, "x", signals);
    self->last_input = bind_floats(k, "last_input", inputs);
    self->corrected = bind_floats(k, "corrected", signals);
    self->known = bind_flags(k, "known", members);
    self->present = bind_flags(k, "present", members);
    self->bumpless = bind_flags(k, "bumpless", members);
    self->was_known = bind_flags(k, "was_known", members);
    self->unstarted = bind_flags(k, "unstarted", members);
    self->memory = bind_floats(k, "memory", size);
    self->base = bind_floats(k, "base", size);
    self->base_input = bind_floats(k, "base_input", inputs);
    self->drift = bind_floats(k, "drift", size);
    self->drifts = bind_floats(k, "drifts", size);
    self->before = NEW_STATE(k, size, double);
    self->drift_before = NEW_STATE(k, size, double);
    self->last_gain = NEW_STATE(k, size, double);
    if (PyErr_Occurred()) return finish_binding(k);
    self->initial = bind_floats(k, "initial", 2 * size);
    self->places = bind_indices(k, "places", 2 * size, 2 * size);
    return finish_binding(k);
}

static void follow_drift(DisturbanceObserver *self, Size i) {
    double change = self->memory[i] - self->before[i];
    self->drift[i] = self->drift_before[i] + self->last_gain[i] * (change - self->drift_before[i]);
}

/* A member's step: whether it follows a known one, is its first, is planned for, and has a load. */
typedef struct {
    bool continuing, starting, present, estimating;
    double gain;
} Transition;

/* Entry i of ξ becomes `value`. At its first step, a member is taken to have been at `rest`. */
static inline void advance_entry(DisturbanceObserver *self, Size i, double value, double rest,
                                 Transition transition) {
    double before = self->memory[i];
    self->memory[i] = value;
    if (transition.starting) {
        self->base[i] = rest;
        self->drift[i] = 0.0;
    }
    if (transition.estimating) {
        self->before[i] = before;
        self->drift_before[i] = self->drift[i];
        self->last_gain[i] = transition.gain;
        self->base[i] += transition.gain * (before - self->base[i]);
        follow_drift(self, i);
    }
    self->initial[self->places[i]] = (value - self->base[i]) * transition.present;
    self->initial[self->places[self->size + i]] = self->drift[i] * self->drifts[i] * transition.present;
}

static void advance_member(DisturbanceObserver *self, Size m, bool follows, bool was_applied) {
    Size signals = self->measured.size, inputs = self->inputs.size;
    bool continuing = follows && self->known[m] && self->was_known[m];
    bool starting = self->unstarted[m] && self->known[m];
    double gain = self->gain[m];
    Transition transition = {continuing, starting, self->present[m], gain > 0, continuing * gain};
    /* After a gap, the best guess of the past is the present; at first, the steady input. */
    FOR_PART(k, self->measured, m) {
        for (Size lag = 0, i = k; lag < self->measured_lags; lag++, i += signals) {
            bool shifted = continuing && lag + 1 < self->measured_lags;
            double value = shifted ? self->memory[i + signals] : self->x[k];
            advance_entry(self, i, value, self->x[k], transition);
        }
    }
    bool acted = self->bumpless[m] || was_applied || !transition.estimating;
    FOR_PART(k, self->inputs, m) {
        double last = self->last_input[k], past = acted ? last : self->base_input[k];
        Size i = self->measured_lags * signals + k;
        for (Size lag = 0; lag < self->input_lags; lag++, i += inputs) {
            double value = continuing || self->delayed ? last : past;
            if (lag + 1 < self->input_lags) value = continuing ? self->memory[i + inputs] : past;
            advance_entry(self, i, value, past, transition);
        }
        if (starting) self->base_input[k] = past;
        if (transition.estimating)
            self->base_input[k] += transition.gain * (last - self->base_input[k]);
    }
    if (starting) self->unstarted[m] = false;
    self->was_known[m] = self->known[m];
}

static PyObject *advance(DisturbanceObserver *self, PyObject *arguments) {
    int follows, was_applied;
    if (!PyArg_ParseTuple(arguments, "pp", &follows, &was_applied)) return NULL;
    for (Size m = 0; m < self->measured.parts; m++) advance_member(self, m, follows, was_applied);
    Py_RETURN_NONE;
}

/* Takes the last transition again, as if it had led to the corrected readings. */
static PyObject *correct(DisturbanceObserver *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->measured.parts; m++) {
        FOR_PART(k, self->measured, m) {
            if (isnan(self->corrected[k])) continue;
            Size i = (self->measured_lags - 1) * self->measured.size + k;
            self->memory[i] = self->corrected[k];
            if (self->gain[m] > 0) follow_drift(self, i);
        }
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(DisturbanceObserver, observer, METHOD(advance, METH_VARARGS),
            METHOD(correct, METH_NOARGS));
