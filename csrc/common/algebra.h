/* Products of vectors and matrices. */

#ifndef SURESEP_COMMON_ALGEBRA_H
#define SURESEP_COMMON_ALGEBRA_H

#include "lanes.h"

static inline real dot(const real *a, const real *b, int n) {
    real sum = 0;
    int i = 0;
    if (n >= LANES) {
        lanes sums = load(a) * load(b);
        UNROLLED for (i = LANES; i + LANES <= n; i += LANES) sums += load(a + i) * load(b + i);
        sum = total(sums);
    }
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
}

static inline real sum_of(const real *a, int n) {
    lanes sums = spread(0);
    int i = 0;
    for (; i + LANES <= n; i += LANES) sums += load(a + i);
    real sum = total(sums);
    for (; i < n; i++) sum += a[i];
    return sum;
}

static inline real sum_of_magnitudes(const real *a, int n) {
    lanes sums = spread(0);
    int i = 0;
    UNROLLED for (; i + LANES <= n; i += LANES) sums += magnitude(load(a + i));
    real sum = total(sums);
    for (; i < n; i++) sum += MATH(fabs)(a[i]);
    return sum;
}

/* a = keep a + gain b */
static inline void blend(real *a, real keep, real gain, const real *b, int n) {
    int i = 0;
    UNROLLED for (; i + LANES <= n; i += LANES)
        store(a + i, keep * load(a + i) + gain * load(b + i));
    for (; i < n; i++) a[i] = keep * a[i] + gain * b[i];
}

/* y = A x */
static inline void apply(real *y, const real *A, const real *x, int rows, int columns) {
    for (int i = 0; i < rows; i++) y[i] = dot(A + i * columns, x, columns);
}

/* y = A' x */
static inline void apply_transposed(real *y, const real *A, const real *x, int rows, int columns) {
    int j = 0;
    for (; j + LANES <= columns; j += LANES) {
        lanes sums = spread(0);
        UNROLLED for (int i = 0; i < rows; i++) sums += x[i] * load(A + i * columns + j);
        store(y + j, sums);
    }
    for (; j < columns; j++) {
        real sum = 0;
        for (int i = 0; i < rows; i++) sum += x[i] * A[i * columns + j];
        y[j] = sum;
    }
}

#endif
