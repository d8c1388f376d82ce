/* What the fetal kernel's stages share. Each file here follows the one of its name in
 * suresep_train/cells/fetal, which has the equations. Signals are [channel][sample].
 *
 * A function divides up the `work` that it is given, and hands the rest to those that it calls. */

#ifndef SURESEP_FETAL_FILTERS_H
#define SURESEP_FETAL_FILTERS_H

#include "../common/layers.h"
#include "../common/products.h"
#include "generated.h"

typedef struct {
    const stream *given;
    const fetal_constants *k;
    const fetal_weights *w;
    fetal_state s;
} fetal_cell;

static float log_of(float x) { return first_lane(logarithm(spread(clamp(x, TINY, FLT_MAX)))); }
static float exp_of(float x) { return first_lane(exponential(spread(clamp(x, -85, 85)))); }
static float compressed(float x) { return copysignf(log_of(1 + fabsf(x)), x); }
static inline float square(float x) { return x * x; }

static NOT_INLINED float largest_of(const float *x, int n) {
    float top = x[0];
    for (int i = 1; i < n; i++) top = larger(top, x[i]);
    return top;
}

static float channels_used(const fetal_cell *f) {
    return larger(sum_of(f->s.used, CHANNELS(f->given)), 1);
}

static float level_of(const fetal_cell *f, int channel) { return exp_of(f->s.log_level[channel]); }

/* Make room for a hop in each row of a delay line, and return where it goes in the first. */
static float *advance(float *line, int rows, int length) {
    for (int i = 0; i < rows * length; i += length)
        for (int t = 0; t < length - HOP; t += HOP)
            copy(line + i + t, line + i + t + HOP, least(HOP, length - HOP - t));
    return line + length - HOP;
}

/* hop += the sum over i of weights[i] * the HOP samples that start at x + i * stride */
static NOT_INLINED void accumulate(float *hop, const float *weights, int n, const float *x,
                                   int stride) {
    enum { HELD = LANES == 1 ? 8 : 4 };
    for (int t = 0; t < HOP; t += HELD * LANES) {
        const float *from = x + t;
        lanes sums[HELD];
        IN_REGISTERS for (int j = 0; j < HELD; j++) sums[j] = load(hop + t + j * LANES);
        for (int i = 0; i < n; i++, from += stride)
            IN_REGISTERS for (int j = 0; j < HELD; j++)
                sums[j] += weights[i] * load(from + j * LANES);
        IN_REGISTERS for (int j = 0; j < HELD; j++) store(hop + t + j * LANES, sums[j]);
    }
}

/* The mean over the channels in use of (W x)^2, at each sample of a hop. */
static void whitened_power(const fetal_cell *f, float *power, const float *W, const float *x,
                           int stride) {
    const int l = CHANNELS(f->given);
    const float share = 1 / channels_used(f);
    zero(power, HOP);
    for (int c = 0; c < l; c++) {
        float white[HOP] = {0};
        accumulate(white, W + c * l, l, x, stride);
        for (int t = 0; t < HOP; t++) power[t] += share * white[t] * white[t];
    }
}

static float frame_mean(const float *hop, int frame) {
    return sum_of(hop + frame * FRAME, FRAME) / FRAME;
}

/* The whitener of one band, by the fast covariance (0) or by the slow one (1). */
static inline float *whitener_of(const fetal_cell *f, int slow, int band) {
    return f->s.whitener + (slow * BANDS + band) * CHANNELS(f->given) * CHANNELS(f->given);
}

/* W with W R W' = I, given the inverse deviations `scale`. It takes 4 n n of work. */
static void whiten(const fetal_cell *f, float *W, const float *R, const float *scale, int n,
                   float *work) {
    float *y = take(&work, n * n), *z = take(&work, n * n), *step = take(&work, n * n);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            y[i * n + j] = (i == j ? 1 + LOADING : R[i * n + j] * scale[i] * scale[j]) / (float)n;
    set_identity(z, n, n, 1);
    for (size_t turn = 0; turn < sizeof f->w->root_scales / sizeof(float); turn++) {
        const float factor = f->w->root_scales[turn], cubic = -0.5f * factor * factor * factor;
        float *old_y = y, *old_z = z;
        multiply(step, z, y, n, n, n);
        for (int i = 0; i < n * n; i++) step[i] *= cubic;
        for (int i = 0; i < n; i++) step[i * n + i] += 1.5f * factor;
        multiply(y = work, old_y, step, n, n, n);
        multiply(z = old_y, step, old_z, n, n, n);
        work = old_z;
    }
    const float root = 1 / sqrtf((float)n);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) W[i * n + j] = z[i * n + j] * (scale[j] * root);
}

/* The newest hop of a delay line in each band, HALF samples late: [band][channel][sample]. */
static void bands_of(const fetal_cell *f, float *bands, const float *line, int length) {
    const int l = CHANNELS(f->given);
    zero(bands, BANDS * l * HOP);
    for (int b = 0; b < BANDS; b++)
        for (int c = 0; c < l; c++)
            accumulate(bands + (b * l + c) * HOP, f->w->bank + b * TAPS, TAPS,
                       line + (c + 1) * length - HOP - 2 * HALF, 1);
}

static float sharpness(const float *qrs, int n, float least_energy) {
    float slopes = 0;
    for (int t = 1; t < n; t++) slopes += square(qrs[t] - qrs[t - 1]);
    return slopes / larger(dot(qrs, qrs, n), least_energy);
}

typedef struct {
    float output[HOP], size, shares[BANDS];
} match;

/* The matched filter for the template h, on the newest hop. It takes 3 l TAPS + l l of work. */
static void matched(const fetal_cell *f, match *m, const float *h, int slow, const float *line,
                    int length, float *work) {
    const int l = CHANNELS(f->given), n = l * TAPS;
    float *kernel = take(&work, n), *part = take(&work, n), *white = take(&work, n), power = 0;
    zero(kernel, n);
    for (int b = 0; b < BANDS; b++) {
        const float *W = whitener_of(f, slow, b);
        multiply(part, h, f->w->shaping + b * TAPS * TAPS, l, TAPS, TAPS);
        multiply(white, W, part, l, l, TAPS);
        transpose(work, W, l, l);
        multiply(part, work, white, l, l, TAPS);
        power += m->shares[b] = larger(dot(part, h, n), 1e-6f);
        blend(kernel, 1, 1, part, n);
    }
    m->size = sqrtf(power);
    zero(m->output, HOP);
    for (int c = 0; c < l; c++)
        accumulate(m->output, kernel + c * TAPS, TAPS, line + (c + 1) * length - HOP - 2 * HALF, 1);
    for (int t = 0; t < HOP; t++) m->output[t] /= m->size;
    for (int b = 0; b < BANDS; b++) m->shares[b] /= power;
}

#endif
