/* Decides which readings are valid. estimation/validation.py puts what is found into words. */
#include "regressors.h"
#include "stuck_sensors.h"

static const double TURN = 2 * Py_MATH_PI;

typedef struct {
    /* The model's prediction with the load added, which stands in for a missing reading. */
    double estimate;
    /* The mean of the model's error, now and a step ago, and its variance and root. */
    double load, load_before, variance, noise;
    /* That mean's own slower mean, and its variance about it: how much the load wanders. */
    double usual_load, wander;
    /* The reading less the estimate, if that is large enough to be a glitch. Else zero. */
    double innovation;
    /* Its move in a step, averaged over a few steps and over twice as many. */
    double pace, earlier_pace;
    StuckTest repeats;
} Signal;

/* A member's steps in a row with a good value, without a valid reading, and with an outlier. */
typedef struct {
    int64_t known, invalid, outlying;
    /* A plant may start anywhere, so its first reading is no outlier. */
    bool begun;
} Streaks;

typedef struct {
    Kernel kernel;
    Validation settings;
    RegressorBuffer *buffer;
    /* This step's readings, which are NaN for a member that is not `heard`. */
    const double *x;
    const Flag *heard, *judged;
    /* For each signal, from the log. */
    const double *low, *high, *change, *least_noise;
    const Flag *is_state, *may_wrap;
    /* The model's prediction, and what that would be if the last reading was a glitch. */
    double *predicted, *predicted_if_glitch;
    Signal *signals;
    Streaks *streaks;
    /* The outcome, beside the buffer's newest row and its `usable`. See `Measurement`. */
    Flag *known, *recovered;
    double *corrected, *resolution, *loads;
    /* The signals that have just been found so, and the range that an outlier has left. */
    Flag *wrapped, *outlying, *stuck;
    double *range_low, *range_high;
    /* Whether this step has brought any of these, a correction, or a recovery. */
    bool news;
} SensorValidator;

static PyObject *validator_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    SensorValidator *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    if (!(self->buffer = bind_kernel(k, "buffer", regressors_new))) return finish_binding(k);
    Size members = self->buffer->measured.parts, signals = self->buffer->measured.size;
    bind_settings(k, Validation_fields, &self->settings);
    self->x = bind_floats(k, "x", signals);
    self->heard = bind_flags(k, "heard", members);
    self->judged = bind_flags(k, "judged", members);
    self->low = bind_floats(k, "low", signals);
    self->high = bind_floats(k, "high", signals);
    self->change = bind_floats(k, "change", signals);
    self->least_noise = bind_floats(k, "least_noise", signals);
    self->is_state = bind_flags(k, "is_state", signals);
    self->may_wrap = bind_flags(k, "may_wrap", signals);
    self->known = bind_flags(k, "known", members);
    self->recovered = bind_flags(k, "recovered", members);
    self->corrected = bind_floats(k, "corrected", signals);
    self->resolution = bind_floats(k, "resolution", signals);
    self->loads = bind_floats(k, "load", signals);
    self->wrapped = bind_flags(k, "wrapped", signals);
    self->outlying = bind_flags(k, "outlying", signals);
    self->stuck = bind_flags(k, "stuck", signals);
    self->range_low = bind_floats(k, "range_low", signals);
    self->range_high = bind_floats(k, "range_high", signals);
    self->predicted = allocate(k, signals, sizeof(double));
    self->predicted_if_glitch = allocate(k, signals, sizeof(double));
    self->streaks = NEW_STATE(k, members, Streaks);
    self->signals = NEW_STATE(k, signals, Signal);
    for (Size i = 0; self->signals && i < signals; i++)
        self->signals[i].repeats = (StuckTest){.last = NAN, .least_move = INFINITY, .error = NAN};
    return finish_binding(k);
}

#define FOR_SIGNALS(i, m) FOR_PART(i, self->buffer->measured, m)

/* Swaps the last step's readings that may be glitches with their estimates. */
static void swap_glitches(SensorValidator *self, Size m) {
    double *before = row_at(self->buffer, 1);
    FOR_SIGNALS(i, m) {
        if (self->signals[i].innovation == 0) continue;
        double read = before[i];
        before[i] = self->signals[i].estimate;
        self->signals[i].estimate = read;
    }
}

/* A true jump of the state stays, as the model says. After a glitch, nothing has moved. */
static void correct_glitch(SensorValidator *self, Size m) {
    bool jumped = false;
    FOR_SIGNALS(i, m) jumped |= self->signals[i].innovation != 0;
    if (!jumped) return;
    swap_glitches(self, m);
    predict(self->buffer, m, 0, self->predicted_if_glitch);
    /* All three count in the log's changes in a step. */
    Peak jump = {0}, if_true = {0}, if_glitch = {0};
    FOR_SIGNALS(i, m) {
        double x = self->x[i], load = self->signals[i].load_before, change = self->change[i];
        raise_peak(&jump, fabs(self->signals[i].innovation) / change);
        raise_peak(&if_true, fabs(x - self->predicted[i] - load) / change);
        raise_peak(&if_glitch, fabs(x - self->predicted_if_glitch[i] - load) / change);
    }
    double otherwise = smaller(height(jump), height(if_true));
    if (!(self->settings.glitch_ratio * height(if_glitch) < otherwise)) {
        swap_glitches(self, m);
        return;
    }
    self->news = true;
    FOR_SIGNALS(i, m) {
        self->predicted[i] = self->predicted_if_glitch[i];
        if (self->signals[i].innovation == 0) continue;
        self->signals[i].load = self->signals[i].load_before;
        self->corrected[i] = row_at(self->buffer, 1)[i];
    }
}

/* Whether a signal jumps back to the range of its log, from an outlier that had been accepted. */
static bool recovers(const SensorValidator *self, Size i) {
    double x = self->x[i], before = row_at(self->buffer, 1)[i], jump = fabs(x - before);
    double low = self->low[i], high = self->high[i], ranges = self->settings.outlier_ranges;
    double far = ranges * (high - low);
    bool back = x > low - far && x < high + far, was_out = before < low - far || before > high + far;
    return jump > far && back && was_out && jump > ranges * fabs(x - (low + high) / 2);
}

/* Whether a signal is 2π away from its estimate, and that estimate is sure enough to tell. */
static bool wraps(const SensorValidator *self, Size i) {
    const Signal *signal = self->signals + i;
    double jump = fabs(self->x[i] - signal->estimate);
    if (!(self->may_wrap[i] && jump > TURN / 2)) return false;
    double noise = self->settings.glitch_errors * signal->noise;
    /* A move that was expected to be large may be off by a turn through a wrong gain alone. */
    double move = fabs(signal->estimate - row_at(self->buffer, 1)[i]);
    return noise < 1 && move < TURN / 4 && fabs(jump - TURN) < noise + move / 2;
}

/* How many ranges of the log a member's last readings were outside it, at the most. */
static double ranges_outside(const SensorValidator *self, Size m) {
    double most = 0.0;
    FOR_SIGNALS(i, m) {
        double x = row_at(self->buffer, 1)[i], low = self->low[i], high = self->high[i];
        most = larger(most, larger(low - x, x - high) / (high - low));
    }
    return most;
}

static bool rejects_outlier(SensorValidator *self, Size m) {
    FOR_SIGNALS(i, m) {
        double x = self->x[i], before = row_at(self->buffer, 1)[i];
        if (x >= self->low[i] && x <= self->high[i]) continue;
        double low = smaller(smaller(before, self->signals[i].estimate), self->low[i]);
        double high = larger(larger(before, self->signals[i].estimate), self->high[i]);
        /* Far from its log a plant is not predicted well, and may move as far in any signal. */
        double range = (1 + ranges_outside(self, m)) * (self->high[i] - self->low[i]);
        range = larger(range, high - low);
        if (!(larger(low - x, x - high) > self->settings.outlier_ranges * range)) continue;
        if (self->streaks[m].outlying == 0) {
            self->outlying[i] = self->news = true;
            self->range_low[i] = low;
            self->range_high[i] = high;
        }
        return ++self->streaks[m].outlying <= self->settings.bridged_steps;
    }
    self->streaks[m].outlying = 0;
    return false;
}

/* Whether a state moves outside its log at a steady pace that the model expects. Then a speed has
 * reason to repeat itself, while the model's error in it drifts. */
static bool cruises(SensorValidator *self, Size m) {
    double gain = self->settings.load_gain, share = self->settings.steady_pace;
    bool any = false;
    FOR_SIGNALS(i, m) {
        Signal *signal = self->signals + i;
        double move = self->x[i] - row_at(self->buffer, 1)[i];
        if (!self->is_state[i] || isnan(move)) continue;
        signal->pace += 2 * gain * (move - signal->pace);
        signal->earlier_pace += gain * (move - signal->earlier_pace);
        double slack = share * fabs(signal->earlier_pace);
        bool outside = self->x[i] < self->low[i] || self->x[i] > self->high[i];
        any |= outside && move != 0 && fabs(signal->pace - signal->earlier_pace) < slack &&
               fabs(signal->load) < 2 * slack;
    }
    return any;
}

static bool rejects(SensorValidator *self, Size m, bool ready) {
    const Validation *settings = &self->settings;
    bool rejected = self->streaks[m].begun && rejects_outlier(self, m);
    bool cruising = ready && cruises(self, m);
    FOR_SIGNALS(i, m) {
        if (!self->is_state[i]) continue;
        Signal *signal = self->signals + i;
        StuckTest *test = &signal->repeats;
        double error = self->x[i] - self->predicted[i];
        if (ready && wraps(self, i)) self->wrapped[i] = self->news = true;
        if (cruising) test->repeats = 0, test->missed = 0.0;
        /* A quantised sensor rightly repeats itself while the input keeps up with a slow load. */
        double noise = hypot(signal->noise, self->resolution[i] > 0 ? sqrt(signal->wander) : 0.0);
        if (repeats(test, settings, self->x[i], self->resolution + i) && ready &&
            newly_stuck(test, settings, error, signal->load, noise, self->change[i]))
            self->stuck[i] = self->news = true;
        test->error = ready ? error : NAN;
        rejected |= test->stuck;
    }
    return rejected;
}

static void update(const Validation *settings, Signal *signal, double innovation, double change) {
    double noise = signal->noise, size = fabs(innovation);
    signal->load_before = signal->load;
    signal->load += settings->load_gain * innovation;
    signal->innovation = size > settings->glitch_errors * noise ? innovation : 0.0;
    size = smaller(size, settings->clip_errors * noise + settings->clip_changes * change);
    signal->variance += settings->noise_gain * (square(size) - signal->variance);
    double away = signal->load - signal->usual_load;
    signal->usual_load += settings->noise_gain * away;
    signal->wander += settings->noise_gain * (square(away) - signal->wander);
}

static void observe_member(SensorValidator *self, Size m) {
    RegressorBuffer *buffer = self->buffer;
    Streaks *streaks = self->streaks + m;
    double *now = row_at(buffer, 0), *before = row_at(buffer, 1);
    /* The model can predict once it has a value for each step of its history. */
    bool ready = streaks->known >= buffer->depth - 2, recovered = false;
    predict(buffer, m, 0, self->predicted);
    FOR_SIGNALS(i, m) {
        self->corrected[i] = NAN;
        self->wrapped[i] = self->outlying[i] = self->stuck[i] = false;
    }
    if (ready) correct_glitch(self, m);
    FOR_SIGNALS(i, m) {
        Signal *signal = self->signals + i;
        signal->estimate = ready ? self->predicted[i] + signal->load : before[i];
        signal->noise = larger(sqrt(signal->variance), self->least_noise[i]);
        recovered |= recovers(self, i);
    }
    bool usable = !(self->judged[m] && rejects(self, m, ready)) && self->heard[m];
    streaks->begun |= usable;
    streaks->invalid = usable ? 0 : streaks->invalid + 1;
    bool known = usable || (ready && streaks->invalid <= self->settings.bridged_steps);
    streaks->known = recovered ? 1 : known ? streaks->known + 1 : 0;
    FOR_SIGNALS(i, m) {
        Signal *signal = self->signals + i;
        now[i] = usable ? self->x[i] : known ? signal->estimate : before[i];
        update(&self->settings, signal, (now[i] - signal->estimate) * ready, self->change[i]);
        if (recovered) signal->load = signal->innovation = 0.0;
        if (recovered) signal->usual_load = signal->wander = 0.0;
        self->loads[i] = signal->load;
    }
    buffer->usable[m] = usable;
    self->known[m] = known;
    self->recovered[m] = recovered;
    self->news |= recovered;
}

static PyObject *observe(SensorValidator *self, PyObject *argument) {
    int follows = PyObject_IsTrue(argument);
    if (follows < 0) return NULL;
    self->news = false;
    for (Size m = 0; m < self->buffer->measured.parts; m++) {
        if (!follows) self->streaks[m].known = 0;
        observe_member(self, m);
    }
    return PyBool_FromLong(self->news);
}

KERNEL_TYPE(SensorValidator, validator, METHOD(observe, METH_O));
