/* Pairwise rotations from fourth cumulants. */

#ifndef SURESEP_BLOCK_CUMULANTS_H
#define SURESEP_BLOCK_CUMULANTS_H

#include "evidence.h"

typedef struct {
    float *angle, *saddle, *strength;
} rotation;

/* Add the window's share to the cumulants, and fill `envelope`: the covariance of the squares. */
static void accumulate_cumulants(const block_state *s, const evidence *e, const block_constants *k,
                                 float *envelope, int m, float *excess) {
    float *signal_power = e->signal_power;
    mirror_upper_half(e->m22, m);
    for (int i = 0; i < m; i++) {
        const float power = e->C[i * m + i];
        signal_power[i] = power - e->virtual_noise[i * m + i], excess[i] = power - 1;
    }
    const float span = k->cumulant_share * *s->memory + k->cumulant_rows * (float)m;
    const float rate = e->fresh / (e->fresh + span), weight = 4 / squared(1 + e->level);
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float departure = e->C[at] - (float)(j == i);
            const float shared = e->C[at] - e->virtual_noise[at];
            envelope[at] = e->m22[at] - signal_power[i] * signal_power[j];
            const float c31 = e->m31[at] + 3 * (excess[i] * departure - signal_power[i] * shared);
            const float c22 =
                envelope[at] + excess[i] * excess[j] + 2 * (squared(departure) - squared(shared));
            move_toward(s->c31 + at, weight * c31, rate);
            move_toward(s->c22 + at, weight * c22, rate);
        }
}

static void best_rotation(const rotation *r, const block_state *s, const block_constants *k, int m,
                          float *sign) {
    const float *c31 = s->c31, *c22 = s->c22;
    for (int i = 0; i < m; i++)
        sign[i] = c31[i * m + i] / (fabsf(c31[i * m + i]) + k->kurtosis_softness);
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) {
            const int at = i * m + j, mirror = j * m + i;
            const float a = sign[i] * (c31[i * m + i] - 3 * c22[at]) +
                            sign[j] * (c31[j * m + j] - 3 * c22[mirror]);
            const float b = j == i ? 0 : 4 * (sign[i] * c31[at] - sign[j] * c31[mirror]);
            const float strength = sqrtf(larger(a * a + b * b, squared(EPSILON)));
            r->angle[at] = 0.5f * b / (strength + a + fabsf(b) + k->rotation_softness);
            r->angle[mirror] = -r->angle[at];
            r->saddle[at] = r->saddle[mirror] = (strength - a) / (strength + 1);
            r->strength[at] = r->strength[mirror] = strength;
        }
}

/* Transform the cumulants to those of `move` y, to first order. This overwrites `move`. */
static void transform_cumulants(const block_state *s, float *move, int m, float *work) {
    float *along = take(&work, m * m), *turned = work, *half = work, *change = move;
    for (int i = 0; i < m; i++) change[i * m + i] -= 1;
    const float kept = 1 / (1 + squared(dot(change, change, m * m) / (float)m));
    for (int i = 0; i < m; i++) change[i * m + i] = smaller(change[i * m + i], 0);
    transpose(turned, change, m, m);
    multiply(along, s->c31, turned, m, m, m);
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++)
            half[at] = change[i * m + i] * s->c22[at] + change[at] * s->c31[j * m + i];
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float cubed = change[i * m + i] * s->c31[at] + change[at] * s->c22[at];
            s->c31[at] = kept * (s->c31[at] + along[at] + 3 * (j == i ? along[at] : cubed));
            s->c22[at] = j == i ? 0 : kept * (s->c22[at] + 2 * (half[at] + half[j * m + i]));
        }
}

#endif
