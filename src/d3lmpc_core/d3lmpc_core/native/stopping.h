/* The distributed stopping rule, which solvers/stopping.py explains. */
#pragma once

#include "sparse.h"

typedef struct {
    Kernel kernel;
    /* `heard` counts the members and their partners. */
    Size members, heard, count, least, most;
    double tolerance;
    Sets partners;
    Flag *done, *converged;
    int64_t *iterations;
    /* For each member: the size of the signals, the residual to post, and the last one posted. */
    double *scale, *residual, *posted;
    /* On the board, where the members come before their partners. */
    double *heard_residuals, *heard_scales;
} Stopping;

PyObject *stopping_new(PyTypeObject *type, PyObject *positional, PyObject *keywords);

/* The methods `start`, `post` and `decide`, for other kernels. */
void start_stopping(Stopping *self);
void post_residuals(Stopping *self);
bool decide_stopping(Stopping *self);
