/* Robust mode: detection of model misfit, and of a change in a signal that does not fit. */

#ifndef SURESEP_BLOCK_ROBUST_H
#define SURESEP_BLOCK_ROBUST_H

#include "evidence.h"

static inline float robust_weight(const block_state *s, const block_constants *k) {
    return ramp(*s->misfit_fraction, k->robust_onset, k->robust_width);
}

/* Return how likely the outputs are to be mixtures and not sources, from 0 to 1. */
static inline float unreliable(const block_state *s, float weight, const block_constants *k) {
    return *s->age < k->startup_rows ? 1 : larger(*s->mismatched, weight);
}

/* Return how far the cumulants replace the scores. */
static inline float cumulants_share(const evidence *e, const block_constants *k, int m) {
    return e->robust_weight * smaller(squared(k->robust_sources / (float)m), 1);
}

static void track_misfit(const block_state *s, const evidence *e, const block_constants *k,
                         const float *envelope, int m) {
    const float span = smaller(*s->memory, k->robust_memory);
    const float rate = e->fresh / (span + e->fresh), weight = e->robust_weight;
    float overall = 0;
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) {
            const float levels = larger(e->C[i * m + i], 1) * larger(e->C[j * m + j], 1);
            const float latest = envelope[i * m + j];
            float *dependence = s->dependence + i * m + j;
            move_toward(dependence, latest / (levels + fabsf(latest)), rate);
            s->dependence[j * m + i] = *dependence;
            if (j < i) overall += *dependence + weight * (fabsf(*dependence) - *dependence);
        }
    overall *= 2 / (float)(m * (m - 1));
    if (*s->memory < k->short_memory) overall = fabsf(overall);
    const float scatter = k->misfit_scatter / (float)(m * (m - 1));
    const float onset = k->misfit_onset + scatter - k->misfit_hysteresis * weight;
    const float misfit = larger(ramp(overall, onset, k->misfit_width), EPSILON);
    const float misfit_span =
        smaller(*s->age, k->misfit_age) + (k->misfit_span + k->misfit_rows * (float)(m * m));
    move_toward(s->misfit_fraction, misfit, e->fresh / (misfit_span + e->fresh));
}

/* Return the distance of the recent correlations from the older ones, over its usual value. */
static float correlation_shift(const block_state *s, const evidence *e, const block_constants *k,
                               int m, float *inverse_size) {
    const float span = smaller(*s->memory, k->shift_spans * k->shift_span);
    const float quick = e->fresh / (span / k->shift_spans + e->fresh);
    const float slow = e->fresh / (span + e->fresh);
    float shift = k->min_shift;
    for (int i = 0; i < m; i++) {
        inverse_size[i] = 1 / sqrtf(larger(e->C[i * m + i], SMALL));
        for (int j = 0; j <= i; j++) {
            const float now = e->C[i * m + j] * inverse_size[i] * inverse_size[j];
            float *older = s->correlations + i * m + j, *recent = s->correlations + j * m + i;
            move_toward(older, now, slow);
            if (j < i) move_toward(recent, now, quick);
            shift += 2 * squared(*recent - *older);
        }
    }
    const float usual = larger(*s->memory > k->shift_span ? *s->usual_shift : shift, k->min_shift);
    move_toward(s->usual_shift, shift, slow);
    return shift / usual;
}

#endif
