#include "stopping.h"

#include <float.h>

/* Smaller numbers lose their digits, so no tolerance could be met among them. */
static const double UNDERFLOWING = DBL_MIN;

PyObject *stopping_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    Stopping *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    Size members = self->members = length_of(k, "done");
    Size heard = self->heard = length_of(k, "heard_scales");
    require(heard >= members, "heard_scales", "lacks some members");
    self->least = bind_size(k, "least");
    self->most = bind_size(k, "most");
    self->tolerance = bind_number(k, "tolerance");
    self->partners = bind_sets(k, "partners", members, heard);
    self->done = bind_flags(k, "done", members);
    self->converged = bind_flags(k, "converged", members);
    self->iterations = bind_counts(k, "iterations", members);
    self->scale = bind_floats(k, "scale", members);
    self->residual = bind_floats(k, "residual", members);
    self->posted = bind_floats(k, "posted", members);
    self->heard_residuals = bind_floats(k, "heard_residuals", heard);
    self->heard_scales = bind_floats(k, "heard_scales", heard);
    return finish_binding(k);
}

void start_stopping(Stopping *self) {
    self->count = 0;
    for (Size m = 0; m < self->members; m++) {
        self->converged[m] = false;
        self->iterations[m] = 0;
    }
}

void post_residuals(Stopping *self) {
    for (Size m = 0; m < self->members; m++) {
        if (!self->done[m]) self->posted[m] = self->residual[m];
        /* One that has stopped can improve no further, and must not keep its partners going. */
        self->heard_residuals[m] = self->done[m] ? 0.0 : self->residual[m];
    }
}

bool decide_stopping(Stopping *self) {
    Size count = ++self->count;
    bool all_done = true;
    for (Size m = 0; m < self->members; m++) {
        if (self->done[m]) continue;
        self->iterations[m]++;
        if (count > 1) {
            double around = largest_in(&self->partners, m, self->heard_scales);
            self->scale[m] = larger(self->scale[m], around);
        }
        if (count >= self->least) {
            double residual = largest_in(&self->partners, m, self->heard_residuals);
            self->converged[m] = residual <= self->tolerance * self->scale[m] + UNDERFLOWING;
        }
        self->done[m] = self->converged[m] || count >= self->most;
        all_done &= self->done[m];
    }
    /* Only now, so that a scale travels as far within a group as between groups. */
    for (Size m = 0; m < self->members; m++) self->heard_scales[m] = self->scale[m];
    return all_done;
}

static PyObject *start(Stopping *self, NO_ARGUMENTS) {
    start_stopping(self);
    Py_RETURN_NONE;
}

static PyObject *post(Stopping *self, NO_ARGUMENTS) {
    post_residuals(self);
    Py_RETURN_NONE;
}

static PyObject *decide(Stopping *self, NO_ARGUMENTS) {
    return PyBool_FromLong(decide_stopping(self));
}

KERNEL_TYPE(Stopping, stopping, METHOD(start, METH_NOARGS), METHOD(post, METH_NOARGS),
            METHOD(decide, METH_NOARGS));
