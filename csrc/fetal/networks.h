/* The detectors and the gates. Each reads its weights in the order in which they are stored. */

#ifndef SURESEP_FETAL_NETWORKS_H
#define SURESEP_FETAL_NETWORKS_H

#include "filters.h"

/* y = x W + b, for weights that are followed by their biases. Returns what follows those. */
static NOT_INLINED const float *dense(float *y, const float *x, const float *weights, int rows,
                                      int inputs, int outputs) {
    const float *bias = weights + inputs * outputs;
    if (rows == 1)
        apply_transposed(y, weights, x, inputs, outputs);
    else
        multiply(y, x, weights, rows, inputs, outputs);
    for (int i = 0; i < rows; i++) blend(y + i * outputs, 1, 1, bias, outputs);
    return bias + outputs;
}

static void rectify(float *x, int n) {
    for (int i = 0; i < n; i++) x[i] = larger(x[i], 0);
}

/* A hop's logits. The dilations double from 1. It takes 5 FRAMES width of work. */
static void detect(float *logits, const float *frames, const float *weights, int inputs, int width,
                   int layers, float *past, float hops, float *work) {
    const int size = FRAMES * width;
    float *y = take(&work, size), *taps = take(&work, 3 * size), *change = work;
    float *context = past + ((2 << layers) - 2) * width;
    weights = dense(y, frames, weights, FRAMES, inputs, width);
    const float *of_context = weights + layers * (3 * width + 1) * width;
    for (int step = 1; step < 1 << layers; past += 2 * step * width, step *= 2) {
        const int reach = 2 * step;
        for (int t = 0; t < FRAMES; t++)
            for (int tap = 0; tap < 3; tap++) {
                const int at = t + tap * step;
                const float *from = at < reach ? past + at * width : y + (at - reach) * width;
                copy(taps + (3 * t + tap) * width, from, width);
            }
        for (int t = 0, at = FRAMES; t < reach; t++, at++) {
            const float *from = at < reach ? past + at * width : y + (at - reach) * width;
            copy(past + t * width, from, width);
        }
        weights = dense(change, taps, weights, FRAMES, 3 * width, width);
        rectify(change, size);
        blend(y, 1, 1, change, size);
        if (step != 1 << (layers - LATE_LAYERS - 1)) continue;
        for (int i = width; i < size; i++) change[i] = larger(change[i], change[i - width]);
        blend(context, 1 - 1 / hops, 1 / hops, change + size - width, width);
        dense(change, context, of_context, 1, width, width);
        for (int t = 0; t < FRAMES; t++) blend(y + t * width, 1, 1, change, width);
    }
    dense(logits, y, of_context + (width + 1) * width, FRAMES, width, FRAME);
}

/* A gate's probabilities for a candidate. It takes 7 n of work, where n is its width. */
static void judge(float *chances, const float *candidate, const float *weights, int inputs, int n,
                  int outputs, float *memory, float *work) {
    float *x = take(&work, 2 * n), *sums = take(&work, 4 * n), *hidden = work, *cell = memory + n;
    const float *from_input = dense(x, candidate, weights, 1, inputs, n);
    const float *from_output = from_input + 4 * n * n, *biases = from_output + 4 * n * n;
    rectify(x, n);
    for (int i = 0; i < 4 * n; i++)
        sums[i] = dot(from_input + i * n, x, n) + dot(from_output + i * n, memory, n) +
                  (biases[i] + biases[4 * n + i]);
    for (int i = 0; i < n; i++) {
        const float admitted = sigmoid(sums[i]) * hyperbolic_tangent(sums[2 * n + i]);
        cell[i] = clamp(sigmoid(sums[n + i]) * cell[i] + admitted, -MAX_CELL, MAX_CELL);
        x[n + i] = memory[i] = sigmoid(sums[3 * n + i]) * hyperbolic_tangent(cell[i]);
    }
    weights = dense(hidden, x, biases + 8 * n, 1, 2 * n, n);
    rectify(hidden, n);
    dense(chances, hidden, weights, 1, n, outputs);
    take_sigmoids(chances, outputs);
}

#endif
