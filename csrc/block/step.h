/* A relative Newton step for each pair of outputs, with a Kalman-like memory. */

#ifndef SURESEP_BLOCK_STEP_H
#define SURESEP_BLOCK_STEP_H

#include "controller.h"
#include "robust.h"

/* Update n and n h, and fill `h` with the mean curvature. */
static void accumulate_evidence(const block_state *s, const evidence *e, const block_constants *k,
                                const float *factors, const float *pairs, float *h, int m) {
    const int width = pair_width(m);
    const float fresh = e->fresh, trusted = smaller(*s->memory, 1);
    const float lost = 1 + e->robust_weight * fresh / k->robust_memory;
    const float noise = factors[FACTOR_PROCESS_NOISE] * (k->process_noise * fresh);
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float own_noise = pairs[FACTOR_PAIR_NOISE * width + at] * (noise * e->excitation[j]);
            const float kept = trusted / (lost + s->count[at] * own_noise);
            const float count = s->count[at] = smaller(kept * s->count[at] + fresh, k->max_memory);
            const float decay = pairs[FACTOR_VELOCITY_DECAY * width + at] * k->velocity_decay * fresh;
            s->curvature[at] = kept * s->curvature[at] + fresh * e->curvature[at];
            s->velocity[at] *= kept * count / (count + decay);
            h[at] = larger(s->curvature[at] / count, EPSILON);
        }
}

/* Solve each pair's 2 x 2 system. This overwrites the gradient. */
static void newton_step(float *step, const float *h, const evidence *e, const block_constants *k,
                        const float *pairs, int m, float *raised) {
    const int width = pair_width(m);
    const float *decorrelation = pairs + FACTOR_DECORRELATION * width;
    float *g = e->gradient;
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float lowest = 1 + k->damping * pairs[FACTOR_DAMPING * width + at];
            const float both = h[at] * h[j * m + i], pull = k->decorrelation * decorrelation[at];
            raised[at] = (both < lowest * lowest ? h[at] * lowest / sqrtf(both) : h[at]) + pull;
            g[at] += pull * e->C[at];
        }
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float coupling = 1 + k->decorrelation * decorrelation[at], other = raised[j * m + i];
            step[at] = (coupling * g[j * m + i] - other * g[at]) /
                       (raised[at] * other - coupling * coupling);
        }
}

/* The rotation takes over a pair that looks white and Gaussian, or is stuck half mixed. */
static void scores_share(float *share, const float *h, const block_state *s, const rotation *r,
                         const block_constants *k, float max_share, int m, float *white) {
    for (int i = 0; i < m; i++) {
        const float *power = s->power + 2 * i, both = larger(power[0] + power[1], SMALL);
        white[i] = 2 * (power[0] / both) * (power[1] / both);
    }
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float contrast = fabsf(h[at] * h[j * m + i] - 1);
            const float gaussian = white[i] * white[j] / (contrast + k->gaussian_softness);
            const float stuck = squared(k->saddle_gain * r->saddle[at] * s->dependence[at]);
            share[at] = max_share / (1 + gaussian * gaussian + stuck * stuck);
        }
}

/* Add the step that cancels a leak: a silent output that copies a louder one. */
static void cancel_leaks(float *step, const evidence *e, const block_constants *k, int m) {
    for (int i = 0; i < m; i++) {
        const float *row = e->C + i * m, silence = 1 - e->excitation[i];
        float most_explained = 0;
        int loud = i;
        for (int j = 0; silence > 0 && j < m; j++) {
            const float power = e->C[j * m + j], explained = squared(row[j]) / power;
            if (power > row[i] && explained > most_explained) most_explained = explained, loud = j;
        }
        const float certainty = ramp(most_explained / row[i], k->leak_onset, 1 - k->leak_onset);
        const float power = e->C[loud * m + loud];
        const float active = e->excitation[loud] * ramp(power, k->leak_power, k->leak_power);
        step[i * m + loud] -= silence * active * certainty * row[loud] / power;
    }
}

/* Return q, from the variance that is left in each step. */
static float separation(const float *h, const block_state *s, const block_constants *k, int m) {
    float sum = 0;
    for (int i = 0; i < m; i++) {
        float interference = 0;
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float contrast = larger(h[at] * h[j * m + i] - 1, k->min_contrast);
            interference += j == i ? 0 : h[j * m + i] / (contrast * s->count[at]);
        }
        sum += 1 / (1 + interference / k->separated_interference);
    }
    return sum / (float)m;
}

/* Fill `step`, and return the rotation's mean share in it. The planes after the factors are lost. */
static float find_step(float *step, const block_state *s, const evidence *e, const rotation *r,
                       const block_constants *k, const float *factors, float *pairs, int m,
                       float *work) {
    const int width = pair_width(m);
    float *h = pairs + PAIR_FACTORS * width, *raised = h + width, *share = raised + width;
    float *length = take(&work, m);
    const float robust_share = cumulants_share(e, k, m);
    const float rotation_gain =
        k->rotation_gain + (k->robust_rotation_gain - k->rotation_gain) * robust_share;
    accumulate_evidence(s, e, k, factors, pairs, h, m);
    newton_step(step, h, e, k, pairs, m, raised);
    scores_share(share, h, s, r, k, 1 - robust_share, m, work);
    for (int i = 0; i < m; i++) {
        for (int at = i * m; at < (i + 1) * m; at++) {
            const float weighted = pairs[FACTOR_STEP_GAIN * width + at] * (k->step_gain * e->fresh);
            const float newton = step[at] * weighted / (weighted + (s->count[at] - e->fresh));
            step[at] = rotation_gain * r->angle[at];
            move_toward(step + at, newton, share[at]);
        }
        step[i * m + i] = 0;
        length[i] = dot(step + i * m, step + i * m, m) / factors[FACTOR_STEP_LIMIT];
    }
    const float early = squared(squared((float)(m * m) / (*s->age + e->fresh)));
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float momentum = pairs[FACTOR_MOMENTUM * width + at];
            const float push =
                momentum * WINDOW / ((momentum + k->momentum_odds) * (s->count[at] + WINDOW));
            step[at] /= sqrtf(1 + length[i] + length[j]) * (1 + early);
            s->velocity[at] = share[at] * (s->velocity[at] + push * step[at]);
        }
    if (e->silence) cancel_leaks(step, e, k, m);
    *s->separation = separation(h, s, k, m);
    return 1 - over_pairs(share, m);
}

#endif
