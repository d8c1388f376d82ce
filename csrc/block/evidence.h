/* The statistics of one window. These headers follow suresep_train/cells/block, which has the
 * equations, shapes and references. They index the m outputs by i and j, and the l channels by c. */

#ifndef SURESEP_BLOCK_EVIDENCE_H
#define SURESEP_BLOCK_EVIDENCE_H

#include "algebra.h"
#include "generated.h"

/* The window's baseline, as the outputs have it. */
typedef struct {
    float power, largest; /* its mean and its largest power over the outputs */
    float weight;         /* the share of it that is removed */
    int dominated;        /* one more output has far more of it than the rest */
    int stepped;          /* the offsets have stepped */
} baseline;

/* Entry (i, j) of a matrix is about the share of output j in output i. */
typedef struct {
    float *C, *R, *virtual_noise; /* the window's own covariances, and delta^2 B B' */
    float *m31, *m22;             /* E[y_i^3 y_j], and E[y_i^2 y_j^2] */
    float *gradient, *curvature, *t;
    float *mean, *size; /* of each channel: about its centre, and over its scale */
    float *jumps;       /* 1 for each channel whose centre and offset go straight to that mean */
    float *excitation;  /* of each output */
    float *signal_power; /* of each output, without the virtual noise */
    float *levels;      /* of the outputs' differences and sums over two rows */
    float *descriptors; /* DESCRIPTORS planes */
    baseline base;
    float fresh; /* rows that no earlier window had */
    float level; /* the outputs' mean power */
    float correlation_ratio, robust_weight, unreliable;
    int silence; /* some output is not wholly excited */
    int calm;    /* the window is no disturbance */
    int fits;    /* it is also like those before it */
} evidence;

/* After this many rows, separation is overdue. */
static inline float due_rows(const block_constants *k, int m) {
    return larger(k->due_rows * (float)(m * m), WINDOW);
}

static inline int evidence_size(int l, int m) {
    return 7 * m * m + l * m + 3 * l + 2 * m + 2 + DESCRIPTORS * PADDED(m);
}

static inline evidence empty_evidence(float **work, int l, int m) {
    evidence e;
    memset(&e, 0, sizeof e);
    zero(align(work), evidence_size(l, m));
    e.C = take(work, m * m), e.R = take(work, l * m), e.virtual_noise = take(work, m * m);
    e.m31 = take(work, m * m), e.m22 = take(work, m * m);
    e.gradient = take(work, m * m), e.curvature = take(work, m * m), e.t = take(work, m * m);
    e.mean = take(work, l), e.size = take(work, l), e.jumps = take(work, l);
    e.excitation = take(work, m), e.signal_power = take(work, m), e.levels = take(work, 2);
    e.descriptors = take(work, DESCRIPTORS * PADDED(m));
    return e;
}

#endif
