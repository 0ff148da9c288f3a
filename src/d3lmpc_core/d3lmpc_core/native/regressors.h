/* The last steps of members and their in-neighbours, as estimation/regressors.py lays them out. */
#pragma once

#include "sparse.h"

typedef struct {
    Kernel kernel;
    Layout measured;
    Size inputs, delay, depth, width;
    /* Where a row's readings and inputs begin that come from the in-neighbours' messages. */
    Size sent_x, sent_u;
    double *rows;
    const double *last_input;
    /* The one-step models, on all rows but two. */
    Matrix weights;
    const double *constant;
    /* The members whose newest reading was valid. */
    Flag *usable;
    /* For each sender, the steps until its last missing message has left the buffer. */
    Size senders;
    double *gaps;
    Sets incoming;
} RegressorBuffer;

PyObject *regressors_new(PyTypeObject *type, PyObject *positional, PyObject *keywords);

/* The row of so many steps ago. It begins with the members' readings. */
static inline double *row_at(const RegressorBuffer *buffer, Size age) {
    return buffer->rows + (buffer->depth - 1 - age) * buffer->width;
}

/* Writes a member's readings of the newest row or the one before, as earlier rows predict them. */
static inline void predict(const RegressorBuffer *buffer, Size member, Size age, double *readings) {
    const double *past = buffer->rows + (1 - age) * buffer->width;
    multiply_part(&buffer->weights, member, past, buffer->constant, readings);
}

/* Whether all rows but the newest hold real readings of this member and its in-neighbours. */
static inline bool free_of_gaps(const RegressorBuffer *buffer, Size member) {
    return largest_in(&buffer->incoming, member, buffer->gaps) <= 1;
}
