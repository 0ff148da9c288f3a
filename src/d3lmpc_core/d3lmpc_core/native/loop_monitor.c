/* Judges each member's loop by its outcome. supervision/loop.py puts what is found into words.
 *
 * Any trace can be explained by some load, so a fact is at first only a WARNING. It shows HARM
 * where no steady or periodic load explains it: it grows by itself, or belies the plans. */
#include <string.h>

#include "regressors.h"
#include "swings.h"

enum { DIVERGING, OSCILLATING, SATURATED, LIMIT_EXCEEDED, OUTSIDE_THE_DATA, KINDS };
enum { NOTHING, WARNING, HARM };
enum { KEPT_WINDOWS = 4 };

/* One measured signal. Its error is the distance from the set-point, taken window by window. */
typedef struct {
    /* In the window under way: the largest error, and how far the set-point has moved. */
    double peak, travel;
    /* The peaks of the last windows, the newest first. */
    double peaks[KEPT_WINDOWS];
    /* The windows in a row in which the error rose, the last rise, and their sum. */
    int64_t rising;
    double rise, risen;
    /* The member's load when the error began to rise. */
    double first_load;
    double setpoint;
    int direction;
    /* The steps beyond a limit, and outside the data. */
    double exceeded, outside;
    /* How far outside it was when that count began. */
    double first_distance;
} Signal;

typedef struct {
    Swings small, large;
    Recent recent;
    /* If the swings under way began by growing, their usual size before that, or else zero. And the
     * steps of a cycle then. */
    double grew_from, grew_at;
    /* The swings in a row that have ended two cycles of quick growth. */
    int64_t grown;
    /* The steps at a limit, and which: -1 or 1. */
    double saturated;
    int side;
} Input;

typedef struct {
    int64_t steps, quiet[KINDS];
    /* The largest load of the window under way, in units in which 1 stands out of the noise. */
    double load;
} Member;

typedef struct {
    Kernel kernel;
    Loop settings;
    const RegressorBuffer *buffer;
    Layout inputs;
    /* For each member: whether it follows its plan, and its dead time. */
    const Flag *watched;
    const double *dead_time;
    /* For each signal: its range, change and model error in the log, and its load now. */
    const double *low, *high, *change, *error, *load;
    const Flag *angles;
    /* The range of the set-points to come, or NaN. Its limits, and what the plan makes of it. */
    const double *aim_low, *aim_high, *x_min, *x_max, *promised;
    /* For each input: its plan, its limits, its range, and the least swing that is large. */
    const double *u, *u_min, *u_max, *u_range, *large;
    Signal *signals;
    Input *of_inputs;
    Member *members;
    /* For each member and kind: the level in force, whether it has just risen, and for which signal
     * or input. For each member, the large swings that one of its inputs has made in a row. */
    int64_t *levels, *culprits, *swings;
    Flag *raised;
    bool news;
} LoopMonitor;

static PyObject *loop_monitor_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    LoopMonitor *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    if (!(self->buffer = bind_kernel(k, "buffer", regressors_new))) return finish_binding(k);
    Size members = self->buffer->measured.parts, signals = self->buffer->measured.size;
    bind_settings(k, Loop_fields, &self->settings);
    require(self->settings.window >= 1, "settings", "have no window");
    self->inputs = bind_layout(k, "inputs", members);
    Size inputs = self->inputs.size;
    self->watched = bind_flags(k, "watched", members);
    self->dead_time = bind_floats(k, "dead_time", members);
    self->low = bind_floats(k, "low", signals);
    self->high = bind_floats(k, "high", signals);
    self->change = bind_floats(k, "change", signals);
    self->error = bind_floats(k, "error", signals);
    self->load = bind_floats(k, "load", signals);
    self->angles = bind_flags(k, "angles", signals);
    self->aim_low = bind_floats(k, "aim_low", signals);
    self->aim_high = bind_floats(k, "aim_high", signals);
    self->x_min = bind_floats(k, "x_min", signals);
    self->x_max = bind_floats(k, "x_max", signals);
    self->promised = bind_floats(k, "promised", signals);
    self->u = bind_floats(k, "u", inputs);
    self->u_min = bind_floats(k, "u_min", inputs);
    self->u_max = bind_floats(k, "u_max", inputs);
    self->u_range = bind_floats(k, "u_range", inputs);
    self->large = bind_floats(k, "large", inputs);
    self->levels = bind_counts(k, "levels", members * KINDS);
    self->culprits = bind_counts(k, "culprits", members * KINDS);
    self->raised = bind_flags(k, "raised", members * KINDS);
    self->swings = bind_counts(k, "swings", members);
    self->signals = NEW_STATE(k, signals, Signal);
    self->of_inputs = NEW_STATE(k, inputs, Input);
    self->members = NEW_STATE(k, members, Member);
    return finish_binding(k);
}

#define FOR_SIGNALS(i, m) FOR_PART(i, self->buffer->measured, m)

static void find(LoopMonitor *self, Size m, int kind, int level, Size culprit) {
    Size k = m * KINDS + kind;
    if (level >= self->levels[k]) self->members[m].quiet[kind] = 0;
    if (level <= self->levels[k]) return;
    self->levels[k] = level;
    self->culprits[k] = culprit;
    self->raised[k] = self->news = true;
}

/* A count of steps that a few exceptions set back, but do not end. */
static double counted(const Loop *settings, double count, bool holds, double most) {
    return clip(count + (holds ? 1.0 : -settings->lapse), 0.0, most);
}

/* How far a signal lies outside an interval. An angle counts on the nearest turn. */
static double beyond(const LoopMonitor *self, Size i, double x, double low, double high) {
    double middle = (low + high) / 2;
    if (self->angles[i] && isfinite(middle)) x = middle + remainder(x - middle, 2 * Py_MATH_PI);
    return larger(larger(low - x, x - high), 0.0);
}

/* Returns whether a set-point has begun to move, or has turned back. */
static bool follow_errors(LoopMonitor *self, Size m) {
    const Loop *settings = &self->settings;
    Member *member = self->members + m;
    const double *x = row_at(self->buffer, 0);
    bool turned = false;
    FOR_SIGNALS(i, m) {
        Signal *own = self->signals + i;
        double noise = larger(settings->noise_errors * self->error[i],
                              settings->resolution * self->change[i]);
        member->load = larger(member->load, fabs(self->load[i]) / noise);
        if (isnan(self->aim_low[i])) continue;
        double setpoint = (self->aim_low[i] + self->aim_high[i]) / 2;
        double move = member->steps ? setpoint - own->setpoint : 0.0;
        int direction = (move > 0) - (move < 0);
        turned |= direction && direction != own->direction;
        own->setpoint = setpoint;
        own->direction = direction;
        own->travel += 2 * fabs(move);
        own->peak = larger(own->peak, beyond(self, i, x[i], self->aim_low[i], self->aim_high[i]));
    }
    return turned;
}

/* Noise makes quick swings that seem regular by chance, but no slow ones. */
static bool is_coherent(const Input *own, const Swings *swings, const Loop *settings) {
    if (2 * swings->durations[0] > LONGEST_LAG) return swings->regular >= settings->swings;
    return likeness(&own->recent) > settings->coherence;
}

/* Growth by itself is sure if it has gone on for long. Quicker growth may be noise and then a load
 * that sets in. But that levels off within a cycle, and an unstable loop only at a limit. */
static void watch_growth(LoopMonitor *self, Size m, Size k) {
    const Loop *settings = &self->settings;
    Input *own = self->of_inputs + k;
    const Swings *small = &own->small;
    double least = settings->small_swing * self->u_range[k];
    if (has_swung(&own->small, settings, self->u[k], least, settings->steepest)) {
        double enough = larger(self->large[k], settings->total_growth * small->first);
        if (small->growing >= settings->many_swings && small->sizes[0] > enough &&
            has_grown(small, settings->slow_growth) && is_coherent(own, small, settings))
            find(self, m, OSCILLATING, HARM, k);
        own->grown = has_grown(small, settings->fast_growth) ? own->grown + 1 : 0;
        if (!own->grew_from && own->grown > (own->saturated ? 0 : 2)) {
            own->grew_from = small->usual;
            own->grew_at = cycle_of(small);
        }
    }
    if (small->regular < 2 && own->large.regular < 2) own->grew_from = 0.0;
}

/* Whether a state has lately been more than its range from its set-point, which no noise does. */
static bool has_strayed(const LoopMonitor *self, Size m) {
    FOR_SIGNALS(i, m) {
        const Signal *own = self->signals + i;
        if (larger(own->peak, own->peaks[0]) > self->high[i] - self->low[i]) return true;
    }
    return false;
}

static void watch_swings(LoopMonitor *self, Size m, Size k) {
    const Loop *settings = &self->settings;
    Input *own = self->of_inputs + k;
    const Swings *large = &own->large;
    if (!has_swung(&own->large, settings, self->u[k], self->large[k], settings->like_size)) return;
    bool lasts = large->count > settings->swings && large->all_steps >= settings->lasting_steps &&
                 large->sizes[0] > settings->fading * large->sizes[KEPT_SWINGS - 1];
    if (!(lasts && (has_strayed(self, m) || is_coherent(own, large, settings)))) return;
    bool grew = own->grew_from && large->sizes[0] > settings->total_growth * own->grew_from;
    /* Noise on top of a slow load grows by chance, but at another pace. */
    grew &= cycle_of(large) < settings->like_size * own->grew_at + 1;
    find(self, m, OSCILLATING, grew ? HARM : WARNING, k);
}

/* Returns the input that has been at a limit for longest, or -1 if none is at one. */
static Size watch_inputs(LoopMonitor *self, Size m, bool afresh) {
    const Loop *settings = &self->settings;
    Size longest = -1;
    double most = 2 * settings->window * settings->windows + self->dead_time[m];
    self->swings[m] = 0;
    FOR_PART(k, self->inputs, m) {
        Input *own = self->of_inputs + k;
        double u = self->u[k], near = settings->at_limit * self->u_range[k];
        if (afresh) own->small = own->large = swings_from(u);
        remember(&own->recent, u);
        watch_growth(self, m, k);
        watch_swings(self, m, k);
        if (own->large.count > self->swings[m]) self->swings[m] = own->large.count;
        int side = (u >= self->u_max[k] - near) - (u <= self->u_min[k] + near);
        if (side && side != own->side) own->saturated = 0.0;
        if (side) own->side = side;
        own->saturated = counted(settings, own->saturated, side, most);
        bool longer = longest < 0 || own->saturated > self->of_inputs[longest].saturated;
        if (side && longer) longest = k;
    }
    return longest;
}

static void watch_ranges(LoopMonitor *self, Size m, bool saturated) {
    const Loop *settings = &self->settings;
    const double *x = row_at(self->buffer, 0);
    FOR_SIGNALS(i, m) {
        Signal *own = self->signals + i;
        double range = self->high[i] - self->low[i], low = self->x_min[i], high = self->x_max[i];
        double distance = beyond(self, i, x[i], self->low[i], self->high[i]);
        bool outside = distance > settings->outside_ranges * range;
        if (distance < settings->levelling * own->first_distance) own->outside = 0.0;
        if (own->outside == 0) own->first_distance = distance;
        own->outside = counted(settings, own->outside, outside, settings->outside_steps);
        if (own->outside >= settings->outside_steps) find(self, m, OUTSIDE_THE_DATA, WARNING, i);

        double least = self->error[i] + settings->least_excess * range;
        double steps = settings->exceeded_steps + self->dead_time[m];
        bool belied = beyond(self, i, x[i], low, high) > least &&
                      beyond(self, i, self->promised[i], low, high) < least / 2;
        own->exceeded = counted(settings, own->exceeded, belied, steps);
        /* With an input at its limit, the load may be too heavy for any plan. */
        if (own->exceeded >= steps) find(self, m, LIMIT_EXCEEDED, saturated ? WARNING : HARM, i);
    }
}

static void watch_rise(LoopMonitor *self, Size m, Size i) {
    const Loop *settings = &self->settings;
    Signal *own = self->signals + i;
    double rise = own->peak - own->peaks[0] - own->travel, load = self->members[m].load;
    bool first = self->members[m].steps <= settings->window;
    if (first || !(rise > settings->noise_errors * self->error[i])) {
        own->rising = 0;
        return;
    }
    if (!own->rising || rise < settings->levelling * own->rise) own->rising = 0, own->risen = 0.0;
    /* A load that began in the first window has reached its size in the second. */
    if (++own->rising <= 2) own->first_load = load;
    own->rise = rise;
    own->risen += rise;
    /* The last rise does not count, or one step after rises that were noise would be a trend. */
    if (own->rising < settings->windows || own->risen - rise < self->high[i] - self->low[i]) return;
    bool steady_load = own->first_load > 1 && load < settings->load_growth * own->first_load;
    find(self, m, DIVERGING, steady_load ? WARNING : HARM, i);
}

/* Whether a state has been far from its set-point in the last windows, and has come no nearer. */
static bool stays_far(const LoopMonitor *self, Size i) {
    const Loop *settings = &self->settings;
    const double *peaks = self->signals[i].peaks;
    double noise = settings->noise_errors * self->error[i];
    double far = settings->far * (self->high[i] - self->low[i]) + 2 * noise;
    for (int k = 0; k < KEPT_WINDOWS; k++)
        if (peaks[k] < far || peaks[0] < (1 - settings->nearer) * peaks[k] - noise) return false;
    return true;
}

static void end_window(LoopMonitor *self, Size m, Size saturated) {
    double steps = self->settings.window * self->settings.windows + self->dead_time[m];
    bool pinned = saturated >= 0 && self->of_inputs[saturated].saturated >= steps;
    FOR_SIGNALS(i, m) {
        Signal *own = self->signals + i;
        if (isnan(self->aim_low[i])) continue;
        watch_rise(self, m, i);
        memmove(own->peaks + 1, own->peaks, (KEPT_WINDOWS - 1) * sizeof(double));
        own->peaks[0] = own->peak;
        own->peak = own->travel = 0.0;
        if (pinned && stays_far(self, i)) find(self, m, SATURATED, WARNING, saturated);
    }
    self->members[m].load = 0.0;
}

static void observe_member(LoopMonitor *self, Size m) {
    Member *member = self->members + m;
    bool afresh = follow_errors(self, m) || !member->steps;
    Size saturated = watch_inputs(self, m, afresh);
    watch_ranges(self, m, saturated >= 0);
    if (++member->steps % (int64_t)self->settings.window == 0) end_window(self, m, saturated);
    for (int kind = 0; kind < KINDS; kind++) {
        int64_t *level = self->levels + m * KINDS + kind;
        if (!*level || ++member->quiet[kind] <= self->settings.quiet_steps) continue;
        *level = NOTHING;
        self->news = true;
    }
}

static PyObject *observe(LoopMonitor *self, NO_ARGUMENTS) {
    if (self->news) memset(self->raised, 0, self->inputs.parts * KINDS);
    self->news = false;
    for (Size m = 0; m < self->inputs.parts; m++)
        if (self->watched[m]) observe_member(self, m);
    return PyBool_FromLong(self->news);
}

static PyObject *reset(LoopMonitor *self, PyObject *number) {
    Size m = PyNumber_AsSsize_t(number, NULL);
    if (m == -1 && PyErr_Occurred()) return NULL;
    if (m < 0 || m >= self->inputs.parts) Py_RETURN_NONE;
    self->members[m] = (Member){0};
    self->swings[m] = 0;
    FOR_SIGNALS(i, m) self->signals[i] = (Signal){0};
    FOR_PART(k, self->inputs, m) self->of_inputs[k] = (Input){0};
    memset(self->levels + m * KINDS, 0, KINDS * sizeof(int64_t));
    Py_RETURN_NONE;
}

KERNEL_TYPE(LoopMonitor, loop_monitor, METHOD(observe, METH_NOARGS), METHOD(reset, METH_O));
