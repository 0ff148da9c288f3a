/* Keeps inputs finite and within their boxes and rates, and remembers each member's last plan. */
#include "binding.h"
#include "scalars.h"

typedef struct {
    Kernel kernel;
    Layout inputs;
    Size horizon;
    const double *safe, *least, *most, *rate, *last;
    /* The inputs to admit, in place, and the bounds that held for them. */
    double *u, *low, *high;
    /* The newest plan, the members for which it is one, and each member's last plan with its age. */
    const double *offered;
    const Flag *planned;
    double *plan, *ages;
} InputLimiter;

static PyObject *limiter_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    InputLimiter *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    self->inputs = bind_layout(k, "inputs", ANY);
    self->horizon = bind_size(k, "horizon");
    Size members = self->inputs.parts, inputs = self->inputs.size;
    self->safe = bind_floats(k, "safe", inputs);
    self->least = bind_floats(k, "least", inputs);
    self->most = bind_floats(k, "most", inputs);
    self->rate = bind_floats(k, "rate", inputs);
    self->last = bind_floats(k, "last", inputs);
    self->u = bind_floats(k, "u", inputs);
    self->low = bind_floats(k, "low", inputs);
    self->high = bind_floats(k, "high", inputs);
    self->offered = bind_floats(k, "offered", self->horizon * inputs);
    self->planned = bind_flags(k, "planned", members);
    self->plan = bind_floats(k, "plan", self->horizon * inputs);
    self->ages = bind_floats(k, "ages", members);
    return finish_binding(k);
}

static PyObject *admit(InputLimiter *self, NO_ARGUMENTS) {
    for (Size i = 0; i < self->inputs.size; i++) {
        /* Where a changed limit is out of the rate's reach, the limit wins. */
        self->low[i] = clip(self->last[i] - self->rate[i], self->least[i], self->most[i]);
        self->high[i] = clip(self->last[i] + self->rate[i], self->least[i], self->most[i]);
        double wanted = isfinite(self->u[i]) ? self->u[i] : self->safe[i];
        self->u[i] = clip(wanted, self->low[i], self->high[i]);
    }
    Py_RETURN_NONE;
}

static PyObject *remember(InputLimiter *self, PyObject *argument) {
    double elapsed = PyFloat_AsDouble(argument);
    if (elapsed == -1 && PyErr_Occurred()) return NULL;
    for (Size m = 0; m < self->inputs.parts; m++) {
        self->ages[m] = self->planned[m] ? 0.0 : self->ages[m] + elapsed;
        if (!self->planned[m]) continue;
        FOR_PART(k, self->inputs, m) {
            for (Size t = 0, i = k; t < self->horizon; t++, i += self->inputs.size)
                self->plan[i] = self->offered[i];
        }
    }
    Py_RETURN_NONE;
}

KERNEL_TYPE(InputLimiter, limiter, METHOD(admit, METH_NOARGS), METHOD(remember, METH_O));
