/* The stage of rls and easi: the front end, one layer, and the mixing that sets each gain. */

#ifndef SURESEP_SAMPLE_STAGE_H
#define SURESEP_SAMPLE_STAGE_H

#include "../common/family.h"
#include "front.h"

#define LARGEST_OUTPUT 1e25f
#define SMALLEST_POWER 1e-36f
#define MIXING_MEMORY 32.0f
#define ANCHOR_MEMORY 128.0f
#define SETTLED 0.05f /* mean squared distance of B's unit rows from their running mean */
#define MOVED 0.15f

static int sample_stage_size(const stream *setup) {
    const int l = CHANNELS(setup), m = SOURCES(setup), recursion = setup->kind;
    return 4 * l + 5 + 2 * l * m + 2 * m * m + layer_state_size(recursion, m, m);
}

static int sample_work_size(const stream *setup) { return 5 * CHANNELS(setup) + 7 * SOURCES(setup); }

static sample_state sample_parts(int recursion, float *flat, int l, int m) {
    sample_state s;
    s.last = take(&flat, l), s.stale = take(&flat, l), s.skipped = take(&flat, 2);
    s.count = take(&flat, 1), s.tick = take(&flat, 1);
    s.mean = take(&flat, l), s.level = take(&flat, l);
    s.Q = take(&flat, l * m), s.V = take(&flat, m * m);
    s.layer = take(&flat, layer_state_size(recursion, m, m));
    s.mixing = take(&flat, l * m), s.anchor = take(&flat, m * m), s.settled = take(&flat, 1);
    s.end = flat;
    return s;
}

static void column_powers(float *power, const float *A, int rows, int columns) {
    zero(power, columns);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) power[j] += A[i * columns + j] * A[i * columns + j];
}

static inline float inverse_norm(float power) { return 1 / sqrtf(larger(power, SMALLEST_POWER)); }

/* Move the anchor toward B's unit rows by `gain`, and give their mean squared distance. */
static float motion(const sample_state *s, int m, float gain, float *gap) {
    float sum = 0;
    for (int k = 0; k < m; k++) {
        const float *row = s->layer + 1 + k * m;
        float *anchor = s->anchor + k * m;
        const float unit = inverse_norm(dot(row, row, m));
        for (int j = 0; j < m; j++) gap[j] = unit * row[j] - anchor[j];
        blend(anchor, 1, gain, gap, m);
        sum += dot(gap, gap, m);
    }
    return sum * (1 - gain) * (1 - gain) / (float)m;
}

static int diverged(int recursion, const sample_state *s, int l, int m) {
    const float *B = s->layer + 1;
    float load = sum_of_magnitudes(s->Q, l * m) / 1e6f + sum_of_magnitudes(s->V, m * m) / 1e21f +
                 sum_of_magnitudes(B, m * m) / 1e6f + sum_of_magnitudes(s->mixing, l * m) / 1e18f;
    if (recursion == RLS) load += sum_of_magnitudes(B + m * m, m * m) / 1e8f;
    return !(load < 1);
}

static void learn(int recursion, const float *parameters, const sample_state *s,
                  const screened *seen, int l, int m, float *work) {
    float *d = take(&work, l), *z = take(&work, m), *y = take(&work, m);
    const float count = *s->count;
    adapt_front(s, seen, parameters[MEMORY], l, m, d, z, work);
    if (count > 0) {
        layer_step(recursion, parameters, s->layer, z, y, m, m, work);
        /* Normalised LMS of the channels on the outputs follows the inverse of the unmixing. */
        const float gain = 1 / (dot(y, y, m) + clamp(count, 1, MIXING_MEMORY));
        for (int c = 0; c < l; c++)
            blend(s->mixing + c * m, 1, (d[c] - dot(s->mixing + c * m, y, m)) * gain, y, m);
        if (motion(s, m, 1 / ANCHOR_MEMORY, work) < SETTLED) *s->settled = 1;
    }
    if (diverged(recursion, s, l, m)) zero(s->count, (int)(s->end - s->count));
}

/* The outputs use only what earlier samples taught. */
static void emit(const sample_state *s, const screened *seen, const float *row,
                 const float *exclude, float *y, float *cleaned, int l, int m, float *work) {
    float *power = take(&work, m), *r = take(&work, m), *z = take(&work, m);
    column_powers(power, s->mixing, l, m);
    apply_transposed(r, s->Q, seen->deviation, l, m);
    apply(z, s->V, r, m, m);
    apply(r, s->layer + 1, z, m, m);
    for (int k = 0; k < m; k++)
        y[k] = seen->stray ? NAN : clamp(sqrtf(power[k]) * r[k], -LARGEST_OUTPUT, LARGEST_OUTPUT);
    if (!cleaned) return;
    for (int k = 0; k < m; k++) z[k] = exclude ? y[k] * exclude[k] * inverse_norm(power[k]) : 0;
    for (int c = 0; c < l; c++) {
        const float removed = seen->usable[c] > 0 ? dot(s->mixing + c * m, z, m) : 0;
        cleaned[c] = seen->stray ? NAN : row[c] - removed;
    }
}

static void sample_run(const stream *setup, float *state, float *work,
                       const float *rows, const float *steady, int samples, const float *exclude,
                       float *y, float *cleaned) {
    const int l = CHANNELS(setup), m = SOURCES(setup), recursion = setup->kind;
    const sample_state s = sample_parts(recursion, state, l, m);
    screened seen;
    seen.usable = take(&work, l), seen.mean = take(&work, l), seen.deviation = take(&work, l);
    for (int t = 0; t < samples; t++) {
        screen(&s, rows + t * l, steady + t * l, l, &seen);
        emit(&s, &seen, rows + t * l, exclude, y + t * m, cleaned ? cleaned + t * l : NULL, l, m,
             work);
        if (seen.live) learn(recursion, setup->parameters, &s, &seen, l, m, work);
    }
}

/* The matrices that the next sample will meet. */
static void sample_matrices(const stream *setup, float *state, float *work,
                            float *unmixing, float *mixing) {
    const int l = CHANNELS(setup), m = SOURCES(setup), recursion = setup->kind;
    const sample_state s = sample_parts(recursion, state, l, m);
    float *power = take(&work, m), *BV = take(&work, m);
    column_powers(power, s.mixing, l, m);
    for (int k = 0; k < m; k++) {
        const float gain = sqrtf(power[k]), unit = inverse_norm(power[k]);
        apply_transposed(BV, s.V, s.layer + 1 + k * m, m, m);
        for (int c = 0; c < l; c++) {
            unmixing[k * l + c] = s.stale[c] >= STALE_LIMIT ? 0 : gain * dot(BV, s.Q + c * m, m);
            mixing[c * m + k] = s.mixing[c * m + k] * unit;
        }
    }
}

/* Converged, changed, rows skipped, then 1 for each bad channel. */
static void sample_report(const stream *setup, float *state, float *work,
                          int64_t *status) {
    const int l = CHANNELS(setup), m = SOURCES(setup), recursion = setup->kind;
    const sample_state s = sample_parts(recursion, state, l, m);
    const float moving = motion(&s, m, 0, work);
    status[0] = *s.settled > 0 && moving < SETTLED;
    status[1] = *s.settled > 0 && moving > MOVED;
    status[2] = (int64_t)whole(s.skipped[1], MOST_EXACT) * (int32_t)CARRY;
    status[2] += whole(s.skipped[0], MOST_EXACT);
    for (int c = 0; c < l; c++) status[3 + c] = s.stale[c] >= STALE_LIMIT;
}

static const family sample_family = {0, sample_stage_size, sample_work_size, sample_run,
                                     sample_matrices, sample_report};

#endif
