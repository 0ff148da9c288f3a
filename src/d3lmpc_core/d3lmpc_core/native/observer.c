/* The members' extended states ξ, and the averages that estimation/observer.py explains:
 *
 *     base += share (ξ - base),    drift += share (ξ+ - ξ - drift)
 *
 * ξ holds all measured signals at each of their lags, oldest first, and then all inputs likewise. */
#include "binding.h"

/* The share of each new sample in the operating point, under `offset_free`. */
static const double FOLLOWING = 0.25;

typedef struct {
    Kernel kernel;
    Layout measured, inputs;
    Size measured_lags, input_lags, size;
    bool offset_free, delayed;
    /* This step's belief and last input, and the corrections of the last step's readings. */
    const double *x, *last_input, *corrected;
    const Flag *known, *present, *takes_over;
    Flag *was_known, *unanchored;
    double *memory, *base, *base_input, *drift;
    /* One where an entry has a drift, and zero for a measured disturbance's present value. */
    const double *drifts;
    /* The extended state and the drift before the last transition, and that transition's share. */
    double *before, *drift_before, *share;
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
    self->offset_free = bind_size(k, "offset_free");
    self->delayed = bind_size(k, "delay");
    self->measured_lags = history + 1;
    self->input_lags = history + self->delayed;
    Size size = self->size = self->measured_lags * signals + self->input_lags * inputs;
    self->x = bind_floats(k, "x", signals);
    self->last_input = bind_floats(k, "last_input", inputs);
    self->corrected = bind_floats(k, "corrected", signals);
    self->known = bind_flags(k, "known", members);
    self->present = bind_flags(k, "present", members);
    self->takes_over = bind_flags(k, "takes_over", members);
    self->was_known = bind_flags(k, "was_known", members);
    self->unanchored = bind_flags(k, "unanchored", members);
    self->memory = bind_floats(k, "memory", size);
    self->base = bind_floats(k, "base", size);
    self->base_input = bind_floats(k, "base_input", inputs);
    self->drift = bind_floats(k, "drift", size);
    self->drifts = bind_floats(k, "drifts", size);
    self->before = bind_floats(k, "before", size);
    self->drift_before = bind_floats(k, "drift_before", size);
    self->share = bind_floats(k, "share", size);
    if (PyErr_Occurred()) return finish_binding(k);
    self->initial = bind_floats(k, "initial", 2 * size);
    self->places = bind_indices(k, "places", 2 * size, 2 * size);
    return finish_binding(k);
}

static void follow_drift(DisturbanceObserver *self, Size i) {
    double change = (self->memory[i] - self->before[i]) * self->drifts[i];
    self->drift[i] = self->drift_before[i] + self->share[i] * (change - self->drift_before[i]);
}

/* What happens to a member at this step. */
typedef struct {
    bool continuing, anchoring, present;
    double share;
} Passage;

/* Entry i of ξ becomes `value`. A member that anchors is taken to have been at `rest`. */
static inline void advance_entry(DisturbanceObserver *self, Size i, double value, double rest,
                                 Passage passage) {
    double before = self->memory[i];
    self->memory[i] = value;
    if (passage.anchoring) {
        self->base[i] = rest;
        self->drift[i] = 0.0;
    }
    if (self->offset_free) {
        self->before[i] = before;
        self->drift_before[i] = self->drift[i];
        self->share[i] = passage.share;
        self->base[i] += passage.share * (before - self->base[i]);
        follow_drift(self, i);
    }
    self->initial[self->places[i]] = (value - self->base[i]) * passage.present;
    self->initial[self->places[self->size + i]] = self->drift[i] * passage.present;
}

static void advance_member(DisturbanceObserver *self, Size m, bool follows, bool was_applied) {
    Size signals = self->measured.size, inputs = self->inputs.size;
    bool continuing = follows && self->known[m] && self->was_known[m];
    bool anchoring = self->unanchored[m] && self->known[m];
    Passage passage = {continuing, anchoring, self->present[m], continuing ? FOLLOWING : 0.0};
    /* After a gap, the best guess of the past is the present; at first, the steady input. */
    FOR_PART(k, self->measured, m) {
        for (Size lag = 0, i = k; lag < self->measured_lags; lag++, i += signals) {
            bool shifted = continuing && lag + 1 < self->measured_lags;
            double value = shifted ? self->memory[i + signals] : self->x[k];
            advance_entry(self, i, value, self->x[k], passage);
        }
    }
    bool acted = self->takes_over[m] || was_applied || !self->offset_free;
    FOR_PART(k, self->inputs, m) {
        double last = self->last_input[k], past = acted ? last : self->base_input[k];
        Size i = self->measured_lags * signals + k;
        for (Size lag = 0; lag < self->input_lags; lag++, i += inputs) {
            double value = continuing || self->delayed ? last : past;
            if (lag + 1 < self->input_lags) value = continuing ? self->memory[i + inputs] : past;
            advance_entry(self, i, value, past, passage);
        }
        if (anchoring) self->base_input[k] = past;
        if (self->offset_free) self->base_input[k] += passage.share * (last - self->base_input[k]);
    }
    if (anchoring) self->unanchored[m] = false;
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
    for (Size k = 0; k < self->measured.size; k++) {
        if (isnan(self->corrected[k])) continue;
        Size i = (self->measured_lags - 1) * self->measured.size + k;
        self->memory[i] = self->corrected[k];
        if (self->offset_free) follow_drift(self, i);
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(DisturbanceObserver, observer, METHOD(advance, METH_VARARGS),
            METHOD(correct, METH_NOARGS));
