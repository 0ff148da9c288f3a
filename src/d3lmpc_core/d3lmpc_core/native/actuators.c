/* Finds inputs that no longer act as they did in the data.
 *
 * The test works on changes from step to step, which are free of constant loads. Let p be the change
 * that the model expects from an input, and y the change seen once all else is accounted for. A
 * healthy drive gives y = g p with g near 1, and a faulty one y = g p(k - lag) with another g or a
 * lag. An alarm needs such a fault to explain several steps far better than any healthy g does.
 * Noise and load steps are explained by neither, and so prove nothing. A periodic load and the
 * answer to it would look like any fault, so that explanation is tried last.
 *
 * There is a hypothesis for each input, and one for all of a member's inputs together. */
#include <string.h>

#include "periodic_load.h"
#include "regressors.h"

/* Delays are looked for below so many steps. */
enum { LAGS = 6 };

/* y·y, and y·p and p·p at each lag. */
typedef struct {
    double y_y, y_p[LAGS], p_p[LAGS];
} Sums;

/* One state under a hypothesis, in units in which noise adds about 1 to a squared change. */
typedef struct {
    double y, p[LAGS];
    /* y and p of one step alone, without smoothing. */
    double seen, change[LAGS];
    /* Their sums since a weak gain was first supposed. */
    double all_seen, all_change;
} Trace;

typedef struct {
    Sums sums;
    GainJump jump;
    /* The steps that have spoken for the fault, and since its alarm those that spoke against. */
    int64_t faulty_steps, healthy_steps;
    /* A weak gain that is yet to be borne out, and the steps left for that. */
    double weak_gain;
    int64_t steps_left;
} Hypothesis;

/* A step `counts` if neither it nor the one before rests on a missing reading. */
typedef struct {
    bool begun, after_gap, counts;
    int64_t counted;
} Continuity;

typedef struct {
    Kernel kernel;
    Actuators settings;
    const RegressorBuffer *buffer;
    /* Each hypothesis' member, and its states with their places among the signals. */
    Layout states;
    const Index *member, *signals;
    /* From the buffer's earlier rows to what a hypothesis' inputs add to each of its states. */
    Matrix effects;
    double *added, *predicted;
    const double *unit, *resolution, *safe_effect, *bases;
    Trace *traces;
    LevelTrace *levels;
    RecentLevels *recent;
    /* For each member. */
    Continuity *continuity;
    Flag *alarms;
    /* For each hypothesis: whether its alarm is in force or new, and the fault last seen. */
    Hypothesis *hypotheses;
    Flag *latched, *raised;
    double *gain;
    int64_t *lag;
} ActuatorMonitor;

static PyObject *actuators_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    ActuatorMonitor *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    const RegressorBuffer *buffer = self->buffer = bind_kernel(k, "buffer", regressors_new);
    if (!buffer) return finish_binding(k);
    bind_settings(k, Actuators_fields, &self->settings);
    self->states = bind_layout(k, "states", ANY);
    Size members = buffer->measured.parts, count = self->states.parts, states = self->states.size;
    self->member = bind_indices(k, "member", count, members);
    self->signals = bind_indices(k, "signals", states, buffer->measured.size);
    self->effects = bind_matrix(k, "effects", self->states, (buffer->depth - 2) * buffer->width);
    const double *first_effect = bind_floats(k, "first_effect", states);
    self->safe_effect = bind_floats(k, "safe_effect", states);
    self->bases = bind_floats(k, "bases", LOADS * VECTORS * RECENT_STEPS);
    self->unit = bind_floats(k, "unit", states);
    self->resolution = bind_floats(k, "resolution", buffer->measured.size);
    self->alarms = bind_flags(k, "alarms", members);
    self->latched = bind_flags(k, "latched", count);
    self->raised = bind_flags(k, "raised", count);
    self->gain = bind_floats(k, "gain", count);
    self->lag = bind_counts(k, "lag", count);
    self->added = allocate(k, states, sizeof(double));
    self->predicted = allocate(k, buffer->measured.size, sizeof(double));
    self->traces = NEW_STATE(k, states, Trace);
    self->hypotheses = NEW_STATE(k, count, Hypothesis);
    self->continuity = NEW_STATE(k, members, Continuity);
    self->levels = NEW_STATE(k, states, LevelTrace);
    self->recent = NEW_STATE(k, states, RecentLevels);
    for (Size j = 0; self->recent && j < states; j++) {
        self->levels[j].now.effect = first_effect[j] - self->safe_effect[j];
        for (int step = 0; step < RECENT_STEPS; step++)
            self->recent[j].levels[step] = self->levels[j].now;
    }
    return finish_binding(k);
}

/* |y - g p|² */
static double unexplained(const Sums *sums, double gain, int lag) {
    return sums->y_y - gain * (2 * sums->y_p[lag] - gain * sums->p_p[lag]);
}

static double best_gain(const Sums *sums, int lag) {
    return sums->y_p[lag] / (sums->p_p[lag] + 1e-300);
}

static double healthy_gain(const Actuators *settings, const Sums *sums) {
    return clip(best_gain(sums, 0), settings->least_gain, settings->most_gain);
}

/* Of the step before the newest, for which the in-neighbours' inputs are known by now. */
static Level level_of(const ActuatorMonitor *self, Size k) {
    Size i = self->signals[k];
    double error = row_at(self->buffer, 1)[i] - self->predicted[i];
    return (Level){error / self->unit[k], self->added[k] / self->unit[k] - self->safe_effect[k]};
}

/* Returns that step's terms of the sums, which are zero where a reading was missing. */
static Sums take_step(ActuatorMonitor *self, Size s) {
    Continuity continuity = self->continuity[self->member[s]];
    double smoothing = self->settings.smoothing, memory = self->settings.memory;
    Sums now = {0};
    multiply_part(&self->effects, s, self->buffer->rows, NULL, self->added);
    FOR_PART(k, self->states, s) {
        Trace *trace = &self->traces[k];
        Level before = self->levels[k].now;
        Level level = self->levels[k].now = continuity.begun ? level_of(self, k) : before;
        Level *recent = self->recent[k].levels;
        memmove(recent + 1, recent, (RECENT_STEPS - 1) * sizeof(Level));
        recent[0] = level;
        for (int lag = LAGS - 1; lag > 0; lag--) {
            trace->p[lag] = trace->p[lag - 1];
            trace->change[lag] = trace->change[lag - 1];
        }
        double change = trace->change[0] = level.effect - before.effect;
        /* Across a gap, the change that the model expects stands in for the one seen. */
        trace->seen = (level.error - before.error) * continuity.counts + change;
        trace->p[0] = smoothing * trace->p[0] + change;
        trace->y = smoothing * trace->y + trace->seen;
        if (!continuity.counts) continue;
        now.y_y += square(trace->y);
        for (int lag = 0; lag < LAGS; lag++) {
            now.y_p[lag] += trace->y * trace->p[lag];
            now.p_p[lag] += square(trace->p[lag]);
        }
    }
    Sums *sums = &self->hypotheses[s].sums;
    sums->y_y = memory * sums->y_y + now.y_y;
    for (int lag = 0; lag < LAGS; lag++) {
        sums->y_p[lag] = memory * sums->y_p[lag] + now.y_p[lag];
        sums->p_p[lag] = memory * sums->p_p[lag] + now.p_p[lag];
    }
    return now;
}

typedef struct {
    int lag;
    double gain, unexplained;
} Fault;

/* The fault that explains the recent steps best. A healthy drive leaves `healthy` unexplained. */
static Fault likeliest_fault(const Actuators *settings, const Sums *sums, double healthy) {
    double gain = best_gain(sums, 0);
    Fault prompt = {0, gain, unexplained(sums, gain, 0)}, best = prompt;
    for (int lag = 1; lag < LAGS; lag++) {
        gain = clip(best_gain(sums, lag), settings->least_gain, settings->most_gain);
        Fault late = {lag, gain, unexplained(sums, gain, lag)};
        if (late.unexplained < best.unexplained) best = late;
    }
    /* On a ramp a lag and a gain look alike, and the gain is the plainer cause. */
    bool plain = settings->decisive * prompt.unexplained < healthy &&
                 prompt.unexplained < settings->significant * best.unexplained;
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

/* What this step says for the fault, against a healthy drive with this `gain`. */
static Evidence evidence(const ActuatorMonitor *self, Size s, const Sums *now, Fault fault,
                         double gain) {
    double noise = 0.0, moved = 0.0, moved_then = 0.0, if_healthy = 0.0, if_faulty = 0.0;
    FOR_PART(k, self->states, s) {
        const Trace *trace = &self->traces[k];
        noise += noise_of(self, k);
        moved += square(trace->change[0]);
        moved_then += square(trace->change[fault.lag]);
        if_healthy += square(trace->seen - gain * trace->change[0]);
        if_faulty += square(trace->seen - fault.gain * trace->change[fault.lag]);
    }
    double faulty = unexplained(now, fault.gain, fault.lag);
    bool significant = unexplained(now, gain, 0) > self->settings.significant * (faulty + noise);
    if (!(significant && (moved > noise || moved_then > noise))) return NONE;
    return if_faulty > if_healthy + noise ? NONE : if_healthy > if_faulty + noise ? FRESH : WEAK;
}

/* Counts the steps in which inputs under an alarm act as they should. True once that clears it. */
static bool clears(ActuatorMonitor *self, Size s, const Sums *now, double states) {
    const Actuators *settings = &self->settings;
    Hypothesis *own = self->hypotheses + s;
    double expected = now->p_p[0], rest = unexplained(now, healthy_gain(settings, now), 0);
    /* A weak drive leaves little unexplained too, so the gain itself must be healthy. */
    bool healthy = best_gain(&own->sums, 0) == healthy_gain(settings, &own->sums);
    bool fits = healthy && expected > settings->decisive * (rest + states);
    bool misfits = rest > settings->significant * states + expected / settings->decisive;
    own->healthy_steps = misfits ? 0 : own->healthy_steps + fits;
    if (own->healthy_steps < settings->steps_to_clear) return false;
    own->healthy_steps = 0;
    return true;
}

/* Whether the recent steps are evidence enough for an alarm. */
static bool weigh(ActuatorMonitor *self, Size s, const Sums *now, double states) {
    const Actuators *settings = &self->settings;
    Hypothesis *own = self->hypotheses + s;
    double gain = healthy_gain(settings, &own->sums), healthy = unexplained(&own->sums, gain, 0);
    int64_t steps = own->faulty_steps;
    own->faulty_steps = 0;
    if (!(healthy > settings->significant * states / (1 - settings->memory))) return false;
    Fault fault = likeliest_fault(settings, &own->sums, healthy);
    if (!(healthy > settings->decisive * fault.unexplained)) return false;
    Evidence latest = evidence(self, s, now, fault, gain);
    own->faulty_steps = steps + (latest != NONE);
    self->gain[s] = fault.gain;
    self->lag[s] = fault.lag;
    /* The inputs before the first step are a guess, and a load that hides that step looks late. */
    if (fault.lag && self->continuity[self->member[s]].counted <= LAGS) return false;
    double left = larger(fault.unexplained, states);
    bool precise = latest == FRESH && !fault.lag && healthy > settings->precise * left;
    double needed = precise ? settings->steps_if_precise : settings->steps;
    return own->faulty_steps >= needed + settings->further_steps_if_single * (states == 1);
}

static bool jumped(ActuatorMonitor *self, Size s, int states) {
    GainJump *jump = &self->hypotheses[s].jump;
    LevelTrace *levels = self->levels + self->states.starts[s];
    bool counts = self->continuity[self->member[s]].counts;
    double noise = 0.0, gain = healthy_gain(&self->settings, &self->hypotheses[s].sums);
    FOR_PART(k, self->states, s) noise += noise_of(self, k);
    if (!gain_has_jumped(jump, &self->settings, levels, states, counts, noise, gain)) return false;
    self->gain[s] = 1 + jump->c;
    self->lag[s] = 0;
    return true;
}

/* A run may be noisier than its log, so what the fault leaves unexplained counts as noise too. */
static bool is_periodic(const ActuatorMonitor *self, Size s) {
    const Actuators *settings = &self->settings;
    double noise = 0.0;
    PeriodicFit fit = {0};
    FOR_PART(k, self->states, s) {
        PeriodicFit own = fit_periodic_load(self->recent + k, self->bases, settings);
        fit = (PeriodicFit){fit.whole + own.whole, fit.earlier + own.earlier, fit.left + own.left};
        noise += noise_of(self, k);
    }
    double left = unexplained(&self->hypotheses[s].sums, self->gain[s], (int)self->lag[s]);
    /* A change has the noise of two levels. */
    noise = larger(noise, left * (1 - settings->memory)) * RECENT_STEPS / 2;
    double negligible = settings->periodic_share * fit.whole;
    /* A sine and a step fit any few steps, so the load must have shown itself before them. */
    return fit.earlier > negligible && fit.left < settings->periodic_noise * noise + negligible;
}

/* A healthy loop answers a smooth load in proportion, which for a while looks like a weak drive.
 * Later, the steps before tell the two apart. At the start of a run, the next ones must. */
static bool borne_out(ActuatorMonitor *self, Size s, bool proven) {
    const Actuators *settings = &self->settings;
    Hypothesis *own = self->hypotheses + s;
    double gain = self->gain[s], noise = 0.0, misfit = 0.0, moved = 0.0;
    bool weak = !self->lag[s] && gain > settings->reversed_gain && gain < 1 &&
                self->continuity[self->member[s]].counted <= settings->early_steps;
    if (proven && !weak) own->steps_left = 0;
    if (!own->steps_left) {
        if (!(proven && weak)) return proven;
        /* A drive that still acts is left to prove itself later. */
        if (gain > -settings->reversed_gain) return false;
        own->weak_gain = gain;
        own->steps_left = (int64_t)settings->weak_steps;
        FOR_PART(k, self->states, s) self->traces[k].all_seen = self->traces[k].all_change = 0.0;
        return false;
    }
    FOR_PART(k, self->states, s) {
        Trace *trace = self->traces + k;
        trace->all_seen += trace->seen;
        trace->all_change += trace->change[0];
        noise += noise_of(self, k);
        misfit += square(trace->all_seen - own->weak_gain * trace->all_change);
        moved += square(trace->all_change);
    }
    if (misfit > settings->decisive * noise + square(settings->weak_slack) * moved) {
        own->steps_left = 0;
        return false;
    }
    if (--own->steps_left) return false;
    self->gain[s] = own->weak_gain;
    self->lag[s] = 0;
    return true;
}

static PyObject *observe(ActuatorMonitor *self, NO_ARGUMENTS) {
    for (Size m = 0; m < self->buffer->measured.parts; m++) {
        predict(self->buffer, m, 1, self->predicted);
        Continuity *own = self->continuity + m;
        bool whole = free_of_gaps(self->buffer, m);
        own->begun |= whole;
        own->counts = whole && !own->after_gap;
        own->counted += own->counts;
        own->after_gap = own->begun && !whole;
    }
    bool any_raised = false, any_cleared = false;
    for (Size s = 0; s < self->states.parts; s++) {
        double states = self->states.starts[s + 1] - self->states.starts[s];
        Sums now = take_step(self, s);
        if (self->latched[s] && clears(self, s, &now, states)) {
            self->latched[s] = self->alarms[self->member[s]] = false;
            any_cleared = true;
        }
        bool proven = weigh(self, s, &now, states);
        proven = proven && !self->latched[s] && !is_periodic(self, s);
        proven = (jumped(self, s, states) || proven) && !self->latched[s];
        any_raised |= self->raised[s] = borne_out(self, s, proven);
    }
    for (Size s = 0; any_cleared && s < self->states.parts; s++)
        if (self->latched[s]) self->alarms[self->member[s]] = true;
    return PyBool_FromLong(any_raised);
}

/* For a member with a new model. The last step's levels move to where that puts them, so that the
 * switch is no jump, and the old model's error no longer counts as noise. */
static void shift(ActuatorMonitor *self, Size s) {
    predict(self->buffer, self->member[s], 1, self->predicted);
    multiply_part(&self->effects, s, self->buffer->rows, NULL, self->added);
    self->hypotheses[s].jump.noise = 0.0;
    FOR_PART(k, self->states, s) {
        LevelTrace *t = self->levels + k;
        t->now = level_of(self, k);
        t->reached.error += t->now.error - t->before.error;
        t->reached.effect += t->now.effect - t->before.effect;
        t->before = t->now;
    }
}

static void forget(ActuatorMonitor *self, Size s) {
    self->latched[s] = false;
    self->hypotheses[s] = (Hypothesis){.jump.noise = self->hypotheses[s].jump.noise};
    FOR_PART(k, self->states, s) self->traces[k] = (Trace){0};
}

static PyObject *for_member(ActuatorMonitor *self, PyObject *number,
                            void action(ActuatorMonitor *, Size)) {
    Size member = PyNumber_AsSsize_t(number, NULL);
    if (member == -1 && PyErr_Occurred()) return NULL;
    for (Size s = 0; s < self->states.parts; s++)
        if (self->member[s] == member) action(self, s);
    Py_RETURN_NONE;
}

static PyObject *rebase(ActuatorMonitor *self, PyObject *m) { return for_member(self, m, shift); }
static PyObject *reset(ActuatorMonitor *self, PyObject *m) { return for_member(self, m, forget); }

KERNEL_TYPE(ActuatorMonitor, actuators, METHOD(observe, METH_NOARGS), METHOD(rebase, METH_O),
            METHOD(reset, METH_O));
