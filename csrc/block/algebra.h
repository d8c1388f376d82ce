/* Small operations that the whole of the default model's cell uses. */

#ifndef SURESEP_BLOCK_ALGEBRA_H
#define SURESEP_BLOCK_ALGEBRA_H

#include "../common/elementary.h"
#include "../common/products.h"

#define PADDED(n) (((n) + LANES - 1) / LANES * LANES)

/* Skip fewer than LANES numbers of a buffer, so that no vector straddles two cache lines. */
static inline float *align(float **cursor) {
    return *cursor += (0 - (uintptr_t)*cursor) / sizeof(float) % LANES;
}

static inline float squared(float x) { return x * x; }
static inline int most(int a, int b) { return a > b ? a : b; }
static inline lanes greater(lanes a, lanes b) { return -lesser(-a, -b); }
static inline float log_of(float x) { return first_lane(logarithm(spread(x))); }
static inline float exp_of(float x) { return first_lane(exponential(spread(x))); }

static inline float largest_lane(lanes a) {
    float all[LANES];
    store(all, a);
    for (int i = 1; i < LANES; i++) all[0] = larger(all[0], all[i]);
    return all[0];
}

/* Move a running mean by one step. */
static inline void move_toward(float *mean, float value, float rate) {
    *mean += (value - *mean) * rate;
}

/* Return 0 up to `onset`, rising linearly to 1 over `width`. */
static inline float ramp(float value, float onset, float width) {
    return clamp((value - onset) / width, 0, 1);
}

/* Return the mean of an m x m matrix off its diagonal. */
static inline float over_pairs(const float *A, int m) {
    float sum = 0;
    for (int i = 0; i + 1 < m; i++) sum += sum_of(A + i * (m + 1) + 1, m);
    return sum / (float)(m * (m - 1));
}

/* A = diagonal I + gain B */
static inline void shifted(float *A, float diagonal, float gain, const float *B, int m) {
    for (int i = 0; i < m * m; i++) A[i] = gain * B[i];
    for (int i = 0; i < m; i++) A[i * m + i] += diagonal;
}

static inline void mirror_upper_half(float *A, int m) {
    for (int i = 0; i < m; i++)
        for (int j = 0; j < i; j++) A[i * m + j] = A[j * m + i];
}

/* Solve a positive definite system of n equations by elimination. `right` becomes the solution. */
static inline void solve(float *A, float *right, int n) {
    for (int pivot = 0; pivot < n; pivot++) {
        const float inverse = 1 / A[pivot * n + pivot];
        for (int i = pivot + 1; i < n; i++) {
            const float factor = A[i * n + pivot] * inverse;
            blend(A + i * n, 1, -factor, A + pivot * n, n);
            right[i] -= factor * right[pivot];
        }
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) right[i] -= A[i * n + j] * right[j];
        right[i] /= A[i * n + i];
    }
}

/* C += gain A B', for rows of n numbers that are `stride` apart. n is whole vectors. */
static void correlate(float *C, int c_stride, float gain, const float *A, int a_rows,
                      const float *B, int b_rows, int stride, int n) {
    for (int row = 0; row < a_rows; row += 2)
        for (int column = 0; column < b_rows; column += 4) {
            const float *a[2], *b[4];
            lanes sums[2][4];
            IN_REGISTERS for (int i = 0; i < 2; i++) a[i] = A + least(row + i, a_rows - 1) * stride;
            IN_REGISTERS for (int j = 0; j < 4; j++) {
                b[j] = B + least(column + j, b_rows - 1) * stride;
                sums[0][j] = sums[1][j] = spread(0);
            }
            BY_FOURS for (int t = 0; t < n; t += LANES) {
                IN_REGISTERS for (int j = 0; j < 4; j++) {
                    sums[0][j] += load(a[0] + t) * load(b[j] + t);
                    sums[1][j] += load(a[1] + t) * load(b[j] + t);
                }
            }
            IN_REGISTERS for (int i = 0; i < 2; i++)
                IN_REGISTERS for (int j = 0; j < 4; j++)
                    if (row + i < a_rows && column + j < b_rows)
                        C[(row + i) * c_stride + column + j] += gain * total(sums[i][j]);
        }
}

/* The upper half of C += gain A A'. */
static inline void autocorrelate(float *C, float gain, const float *A, int m, int stride, int n) {
    for (int first = 0; first < m; first += 4)
        correlate(C + first, m, gain, A, least(first + 4, m), A + first * stride,
                  least(4, m - first), stride, n);
}

#endif
