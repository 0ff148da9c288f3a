#include "regressors.h"

#include <string.h>

PyObject *regressors_new(PyTypeObject *type, PyObject *positional, PyObject *keywords) {
    RegressorBuffer *self = start_binding(type, positional, keywords);
    if (!self) return NULL;
    Kernel *k = &self->kernel;
    self->measured = bind_layout(k, "measured", ANY);
    Size members = self->measured.parts, signals = self->measured.size;
    self->inputs = bind_size(k, "inputs");
    self->delay = bind_size(k, "delay");
    self->depth = bind_size(k, "depth");
    self->width = bind_size(k, "width");
    self->sent_x = signals + self->inputs;
    self->sent_u = bind_size(k, "sent_u");
    self->senders = length_of(k, "gaps");
    require(self->delay <= 1 && self->depth >= 3, "depth", "is too small for the delay");
    require(self->sent_u >= self->sent_x + signals && self->width >= self->sent_u + self->inputs,
            "rows", "have no room for what the members send");
    require(self->senders >= members, "gaps", "lacks some members");
    self->rows = bind_floats(k, "rows", self->depth * self->width);
    self->last_input = bind_floats(k, "last_input", self->inputs);
    self->weights = bind_matrix(k, "weights", self->measured, (self->depth - 2) * self->width);
    self->constant = bind_floats(k, "constant", signals);
    self->usable = bind_flags(k, "usable", members);
    self->gaps = bind_floats(k, "gaps", self->senders);
    self->incoming = bind_sets(k, "incoming", members, self->senders);
    return finish_binding(k);
}

/* Begins a row. Where the step `follows` the last one, the members send what they had then. */
static PyObject *advance(RegressorBuffer *self, PyObject *argument) {
    int follows = PyObject_IsTrue(argument);
    if (follows < 0) return NULL;
    Size signals = self->measured.size;
    size_t input_bytes = self->inputs * sizeof(double);
    /* The age of the newest known input: in real time, that of the next step is already fixed. */
    Size newest = 1 - self->delay;
    /* The newest row stays as it was, and so still holds the last step. */
    const double *last = row_at(self, 0);
    memmove(self->rows, self->rows + self->width, (self->depth - 1) * self->width * sizeof(double));
    for (Size k = 0; k < self->senders; k++)
        self->gaps[k] = follows ? self->gaps[k] - 1 : (double)self->depth;
    for (Size age = 0; follows && age <= newest + 1; age++)
        memcpy(row_at(self, age) + self->sent_u, last + signals, input_bytes);
    for (Size m = 0; follows && m < self->measured.parts; m++) {
        if (!self->usable[m]) {
            self->gaps[m] = (double)(self->depth - 1);
            continue;
        }
        FOR_PART(i, self->measured, m)
            row_at(self, 0)[self->sent_x + i] = row_at(self, 1)[self->sent_x + i] = last[i];
    }
    for (Size age = 0; age <= newest; age++)
        memmove(row_at(self, age) + signals, self->last_input, input_bytes);
    Py_RETURN_NONE;
}

KERNEL_TYPE(RegressorBuffer, regressors, METHOD(advance, METH_O));
