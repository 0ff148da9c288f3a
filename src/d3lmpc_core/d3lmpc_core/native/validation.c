/* Decides which readings to believe. estimation/validation.py puts what is found into words. */
#include "stuck_sensors.h"
#include "regressors.h"

/* A reading is wild if it lies so many times their range outside the log and the recent past. */
static const double WILD = 5.0;
/* A glitch is a surprise of so many standard errors, which the next reading takes back. */
static const double SURPRISE = 5.0;
/* The shares of each new error in the estimates of the load and of the noise. */
static const double LOAD_FOLLOWING = 0.25, NOISE_FOLLOWING = 0.05;
static const double TURN = 2 * Py_MATH_PI;

typedef struct {
    Kernel kernel;
    RegressorBuffer *buffer;
    StuckSensors *stuck;
    Size guessed_steps;
    /* This step's readings, which are NaN for a member that is not `heard`. */
    const double *x;
    const Flag *heard;
    /* For each signal, from the log. */
    const double *low, *high, *change, *least_noise;
    const Flag *judged, *may_wrap;
    /* For each signal: the model's reading without and with the load, and the error's spread. */
    double *expected, *guess, *noise;
    /* The model's reading if the last one was a glitch. */
    double *expected_instead;
    double *load, *load_before, *variance, *surprise;
    /* For each member, the steps in a row that were known, guessed, and wild. */
    int64_t *known_steps, *guesses, *wild_steps;
    /* The outcome, beside the tape's newest row and its `usable`. See `Measurement`. */
    Flag *known, *misled;
    double *corrected;
    /* The signals that have just been found so, and the range that a wild one has left. */
    Flag *turned, *went_wild, *got_stuck;
    double *sane_low, *sane_high;
    /* Whether this step has brought any of these, a correction, or a misled member. */
    bool news;
} SensorValidator;

static PyObject *validator_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    SensorValidator *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    self->buffer = bind_kernel(k, "buffer", regressors_new);
    if (!(self->stuck = bind_kernel(k, "stuck", stuck_sensors_new))) return finish_binding(k);
    Size members = self->buffer->measured.parts, signals = self->buffer->measured.size;
    require(self->stuck->signals == signals, "stuck", "has other signals than the buffer");
    self->guessed_steps = bind_size(k, "guessed_steps");
    self->x = bind_floats(k, "x", signals);
    self->heard = bind_flags(k, "heard", members);
    self->low = bind_floats(k, "low", signals);
    self->high = bind_floats(k, "high", signals);
    self->change = bind_floats(k, "change", signals);
    self->least_noise = bind_floats(k, "least_noise", signals);
    self->judged = bind_flags(k, "judged", members);
    self->may_wrap = bind_flags(k, "may_wrap", signals);
    self->known = bind_flags(k, "known", members);
    self->misled = bind_flags(k, "misled", members);
    self->corrected = bind_floats(k, "corrected", signals);
    self->turned = bind_flags(k, "turned", signals);
    self->went_wild = bind_flags(k, "went_wild", signals);
    self->got_stuck = bind_flags(k, "got_stuck", signals);
    self->sane_low = bind_floats(k, "sane_low", signals);
    self->sane_high = bind_floats(k, "sane_high", signals);
    self->expected = allocate(k, signals, sizeof(double));
    self->expected_instead = allocate(k, signals, sizeof(double));
    self->guess = allocate(k, signals, sizeof(double));
    self->noise = allocate(k, signals, sizeof(double));
    self->load = allocate(k, signals, sizeof(double));
    self->load_before = allocate(k, signals, sizeof(double));
    self->variance = allocate(k, signals, sizeof(double));
    self->surprise = allocate(k, signals, sizeof(double));
    self->known_steps = allocate(k, members, sizeof(int64_t));
    self->guesses = allocate(k, members, sizeof(int64_t));
    self->wild_steps = allocate(k, members, sizeof(int64_t));
    return finish_binding(k);
}

#define FOR_SIGNALS(i, m) FOR_PART(i, self->buffer->measured, m)

/* Swaps the last step's surprising readings with their guesses. */
static void swap_surprises(SensorValidator *self, Size m) {
    double *before = row_at(self->buffer, 1);
    FOR_SIGNALS(i, m) {
        if (self->surprise[i] == 0) continue;
        double read = before[i];
        before[i] = self->guess[i];
        self->guess[i] = read;
    }
}

/* A true jump of the state stays, as the model says. After a glitch, nothing has moved. */
static void take_back_glitch(SensorValidator *self, Size m) {
    bool surprised = false;
    FOR_SIGNALS(i, m) surprised |= self->surprise[i] != 0;
    if (!surprised) return;
    swap_surprises(self, m);
    predict(self->buffer, m, 0, self->expected_instead);
    /* All three count in the log's changes in a step. */
    Peak jump = {0}, if_true = {0}, if_glitch = {0};
    FOR_SIGNALS(i, m) {
        double x = self->x[i], load = self->load_before[i], change = self->change[i];
        raise_peak(&jump, fabs(self->surprise[i]) / change);
        raise_peak(&if_true, fabs(x - self->expected[i] - load) / change);
        raise_peak(&if_glitch, fabs(x - self->expected_instead[i] - load) / change);
    }
    if (!(2 * height(if_glitch) < smaller(height(jump), height(if_true)))) {
        swap_surprises(self, m);
        return;
    }
    self->news = true;
    FOR_SIGNALS(i, m) {
        self->expected[i] = self->expected_instead[i];
        if (self->surprise[i] == 0) continue;
        self->load[i] = self->load_before[i];
        self->corrected[i] = row_at(self->buffer, 1)[i];
    }
}

/* Whether a signal leaps back to the range of its log from a wild reading. */
static bool recovers(const SensorValidator *self, Size i) {
    double x = self->x[i], before = row_at(self->buffer, 1)[i], leap = fabs(x - before);
    double low = self->low[i], high = self->high[i], far = WILD * (high - low);
    bool back = x > low - far && x < high + far;
    bool was_wild = before < low - far || before > high + far;
    return leap > far && back && was_wild && leap > WILD * fabs(x - (low + high) / 2);
}

/* Whether a signal is one turn away from where the model is sure that it should be. */
static bool turns(const SensorValidator *self, Size i) {
    double leap = fabs(self->x[i] - self->guess[i]);
    if (!(self->may_wrap[i] && leap > TURN / 2)) return false;
    /* With more doubt, this may be any large signal or any glitch. */
    double doubt = SURPRISE * self->noise[i];
    /* A move that was expected to be large may be off by a turn through a wrong gain alone. */
    double move = fabs(self->guess[i] - row_at(self->buffer, 1)[i]);
    return doubt < 1 && move < TURN / 4 && fabs(leap - TURN) < doubt + move / 2 + 0.05;
}

static bool doubts_as_wild(SensorValidator *self, Size m) {
    FOR_SIGNALS(i, m) {
        double x = self->x[i], before = row_at(self->buffer, 1)[i];
        if (x >= self->low[i] && x <= self->high[i]) continue;
        double low = smaller(smaller(before, self->guess[i]), self->low[i]);
        double high = larger(larger(before, self->guess[i]), self->high[i]);
        if (!(larger(low - x, x - high) > WILD * (high - low))) continue;
        if (self->wild_steps[m] == 0) {
            self->went_wild[i] = self->news = true;
            self->sane_low[i] = low;
            self->sane_high[i] = high;
        }
        return ++self->wild_steps[m] <= self->guessed_steps;
    }
    self->wild_steps[m] = 0;
    return false;
}

static bool doubts(SensorValidator *self, Size m, bool ready) {
    bool doubted = doubts_as_wild(self, m);
    FOR_SIGNALS(i, m) {
        double x = self->x[i], error = x - self->expected[i];
        if (ready && turns(self, i)) self->turned[i] = self->news = true;
        if (newly_stuck(self->stuck, i, x, error, self->load[i], self->noise[i], ready))
            self->got_stuck[i] = self->news = true;
        doubted |= self->stuck->stuck[i];
    }
    return doubted;
}

static void follow(SensorValidator *self, Size i, double surprise) {
    double noise = self->noise[i];
    self->load_before[i] = self->load[i];
    self->load[i] += LOAD_FOLLOWING * surprise;
    self->surprise[i] = fabs(surprise) > SURPRISE * noise ? surprise : 0.0;
    /* Clipped, or one glitch would pass for noise for a long time. */
    double clipped = smaller(fabs(surprise), 3 * noise + 0.1 * self->change[i]);
    self->variance[i] += NOISE_FOLLOWING * (square(clipped) - self->variance[i]);
}

static void observe_member(SensorValidator *self, Size m) {
    RegressorBuffer *buffer = self->buffer;
    double *believed = row_at(buffer, 0), *before = row_at(buffer, 1);
    /* The model can predict once it has a reading for each step of its history. */
    bool ready = self->known_steps[m] >= buffer->depth - 2, misled = false;
    predict(buffer, m, 0, self->expected);
    FOR_SIGNALS(i, m) {
        self->corrected[i] = NAN;
        self->turned[i] = self->went_wild[i] = self->got_stuck[i] = false;
    }
    if (ready) take_back_glitch(self, m);
    FOR_SIGNALS(i, m) {
        self->guess[i] = ready ? self->expected[i] + self->load[i] : before[i];
        self->noise[i] = larger(sqrt(self->variance[i]), self->least_noise[i]);
        misled |= recovers(self, i);
    }
    bool doubted = self->judged[m] && doubts(self, m, ready), usable = self->heard[m] && !doubted;
    self->guesses[m] = usable ? 0 : self->guesses[m] + 1;
    bool known = usable || (ready && self->guesses[m] <= self->guessed_steps);
    self->known_steps[m] = misled ? 1 : known ? self->known_steps[m] + 1 : 0;
    FOR_SIGNALS(i, m) {
        believed[i] = usable ? self->x[i] : known ? self->guess[i] : before[i];
        follow(self, i, (believed[i] - self->guess[i]) * ready);
        if (misled) self->load[i] = self->surprise[i] = 0.0;
    }
    buffer->usable[m] = usable;
    self->known[m] = known;
    self->misled[m] = misled;
    self->news |= misled;
}

static PyObject *observe(SensorValidator *self, PyObject *argument) {
    int follows = PyObject_IsTrue(argument);
    if (follows < 0) return NULL;
    self->news = false;
    for (Size m = 0; m < self->buffer->measured.parts; m++) {
        if (!follows) self->known_steps[m] = 0;
        observe_member(self, m);
    }
    return PyBool_FromLong(self->news);
}

KERNEL_TYPE(SensorValidator, validator, METHOD(observe, METH_O));
