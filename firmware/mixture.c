#include "mixture.h"

#include <math.h>

#define L SURESEP_CHANNELS
#define M SURESEP_SOURCES
#define FULL_SCALE 30000.0f

int16_t counts[SAMPLES][L];
float x[SAMPLES][L], y[SAMPLES][M];
static float sources[SAMPLES][M];

static float uniform(void) {
    static uint32_t seed = 2463534242u;
    seed ^= seed << 13, seed ^= seed >> 17, seed ^= seed << 5;
    return (float)(seed >> 8) / 8388608 - 1;
}

void make_mixture(void) {
    float mixing[L][M];
    for (int c = 0; c < L; c++)
        for (int k = 0; k < M; k++) mixing[c][k] = uniform() * (FULL_SCALE / M);
    for (int t = 0; t < SAMPLES; t++) {
        for (int k = 0; k < M; k++) sources[t][k] = uniform();
        for (int c = 0; c < L; c++) {
            float sum = 0;
            for (int k = 0; k < M; k++) sum += mixing[c][k] * sources[t][k];
            x[t][c] = counts[t][c] = (int16_t)sum;
        }
    }
}

static float covariance(const float *a, const float *b, int32_t n) {
    float sum_a = 0, sum_b = 0, products = 0;
    for (int32_t t = 0; t < n * M; t += M) sum_a += a[t], sum_b += b[t], products += a[t] * b[t];
    return products - sum_a * sum_b / (float)n;
}

int32_t decibels(int32_t first, int32_t end) {
    const float *s = sources[first], *found = y[first];
    const int32_t n = end - first;
    float sum = 0, powers[M];
    for (int j = 0; j < M; j++) powers[j] = covariance(found + j, found + j, n);
    for (int k = 0; k < M; k++) {
        const float power = covariance(s + k, s + k, n);
        float best = 1e-6f;
        for (int j = 0; j < M; j++) {
            const float shared = covariance(s + k, found + j, n);
            best = fmaxf(best, shared * shared / (power * powers[j]));
        }
        sum += 10 * log10f(best / fmaxf(1 - best, 1e-6f));
    }
    return (int32_t)(sum / M);
}
