/* The read-out: W and A in the channels' units, and the stream's status. */

#ifndef SURESEP_BLOCK_READOUT_H
#define SURESEP_BLOCK_READOUT_H

#include "algebra.h"
#include "generated.h"

/* Fill in a fresh state, so that the channels pass through until the first update. */
static inline void set_initial_state(const block_state *s, int l, int m) {
    *s->hop = BLOCK, *s->stride = 1;
    set_identity(s->unmixing, m, l, 1);
    set_identity(s->mixing, l, m, 1);
}

/* Publish column i of A, and return its size. A faint source's column is averaged for longer. */
static float publish_column(const block_state *s, const block_constants *k, const float *weights,
                            float *A, int i, float total_power, float rate, int l, int m) {
    float *old = s->mixing + i, *column = A + i, power = 0, response = 0, size = 0;
    for (int c = 0; c < l; c++)
        power += squared(column[c * m]), response += weights[c] * old[c * m];
    const float share = power / larger(total_power, TINY);
    const float pace = larger(share / k->faint_share, k->column_memory / *s->memory);
    const float slow = rate * squared(smaller(pace, 1));
    const int same = response * sqrtf(power) > k->min_response;
    const float kept = same ? (1 - slow) / response : 0, taken = same ? slow : 1;
    for (int c = 0; c < l; c++)
        size += squared(column[c * m] = kept * old[c * m] + taken * column[c * m]);
    size = sqrtf(larger(size, TINY));
    for (int c = 0; c < l; c++) old[c * m] = column[c * m] * (1 / size);
    return size;
}

/* Move W toward B at `rate`, with each output at its source's size. This overwrites A. */
static void publish(const block_state *s, float *A, const block_constants *k, float rate, int l,
                    int m, float *work) {
    float *gain = take(&work, l), *weights = work, largest = TINY;
    for (int c = 0; c < l; c++) largest = larger(largest, s->scale[c] * (1 - s->bad[c]));
    for (int c = 0; c < l; c++) {
        const float relative = s->scale[c] * (1 - s->bad[c]) / largest;
        gain[c] = (1 - s->bad[c]) / larger(relative, 1 / MAX_RANGE);
        blend(A + c * m, relative, 0, A + c * m, m);
    }
    const float total_power = dot(A, A, l * m);
    for (int i = 0; i < m; i++) {
        for (int c = 0; c < l; c++) weights[c] = s->B[i * l + c] * gain[c];
        const float size = publish_column(s, k, weights, A, i, total_power, rate, l, m);
        for (int c = 0; c < l; c++) weights[c] = clamp(weights[c] * size, -MAX_RANGE, MAX_RANGE);
        blend(s->unmixing + i * l, 1 - rate, rate, weights, l);
    }
}

/* Test the mean contrast against u (1 + u), which fitted scores find in Gaussian noise. */
static int is_beyond_chance(const block_state *s, const block_constants *k, int m) {
    const float u = k->chance_contrast / sqrtf(clamp(*s->memory, 1, k->score_memory));
    float contrast = 0;
    for (int i = 0; i < m; i++)
        for (int j = 0; j < i; j++) {
            const float h = larger(s->curvature[i * m + j] / s->count[i * m + j], EPSILON);
            contrast += h * larger(s->curvature[j * m + i] / s->count[j * m + i], EPSILON) - 1;
        }
    return 2 * contrast / (float)(m * (m - 1)) * (1 + *s->converged) > u * (1 + u);
}

/* Mark a stream settled if its memory is long, and converged if it is also separated. */
static void update_status(const block_state *s, int silence, const block_constants *k, int m) {
    const float enough = (k->settled_memory + k->settled_rows * (float)m) / (1 + *s->settled);
    const float needed = k->converged_separation - k->separation_hysteresis * *s->converged;
    *s->settled = (float)(*s->memory > enough);
    *s->converged = *s->settled * (float)(*s->separation > needed && is_beyond_chance(s, k, m));
    *s->silent = (float)silence;
    *s->changed = *s->mismatched = 0;
}

#endif
