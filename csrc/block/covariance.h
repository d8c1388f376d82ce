/* Running covariances with directional forgetting, and a test for a change of mixing. */

#ifndef SURESEP_BLOCK_COVARIANCE_H
#define SURESEP_BLOCK_COVARIANCE_H

#include "evidence.h"

/* delta^2 B B' */
static void measure_virtual_noise(const block_state *s, const evidence *e, const block_constants *k,
                                  int l, int m, float *turned) {
    transpose(turned, s->B, m, l);
    multiply(e->virtual_noise, s->B, turned, m, l, m);
    blend(e->virtual_noise, squared(k->virtual_noise), 0, e->virtual_noise, m * m);
}

/* Fill `squares` with the squared correlations of C, and return their mean over the pairs: rho. */
static float squared_correlations(float *squares, const float *C, const block_constants *k, int m,
                                  float *precision) {
    for (int i = 0; i < m; i++) precision[i] = 1 / larger(C[i * m + i], k->correlation_floor);
    for (int i = 0; i < m; i++)
        for (int j = 0; j < m; j++)
            squares[i * m + j] = squared(C[i * m + j]) * precision[i] * precision[j];
    return over_pairs(squares, m);
}

/* An output is excited by the power that no louder one explains. */
static void measure_excitation(evidence *e, const block_constants *k, float lowest, int m) {
    float *explained = e->excitation, loudest = k->min_loudest;
    for (int i = 0; i < m; i++) {
        const float power = e->C[i * m + i], precision = 1 / power;
        loudest = larger(loudest, power), e->level += power / (float)m;
        for (int j = 0; j < m; j++)
            if (power > e->C[j * m + j])
                explained[j] = larger(explained[j], squared(e->C[i * m + j]) * precision);
    }
    const float share = smaller(k->excited_power * (float)m, k->max_excited_power);
    const float enough = share * smaller(loudest, 1);
    for (int j = 0; j < m; j++) {
        e->excitation[j] = clamp((e->C[j * m + j] - explained[j]) / enough, lowest, 1);
        e->silence |= e->excitation[j] < 1;
    }
}

/* Complete the window's C and R, and test whether the window fits. */
static void measure_covariance(const block_state *s, evidence *e, const block_constants *k, int l,
                               int m, float *work) {
    mirror_upper_half(e->C, m);
    blend(e->C, 1, 1, e->virtual_noise, m * m);
    for (int c = 0; c < l; c++)
        for (int i = 0; i < m; i++) e->R[c * m + i] += squared(k->virtual_noise) * s->B[i * l + c];

    measure_excitation(e, k, *s->memory > 0 ? e->unreliable : 1, m);
    const float rho = squared_correlations(work, e->C, k, m, work + m * m);
    const float usual = *s->usual_correlation + k->min_correlation;
    const float span = smaller(k->correlation_share * *s->memory, k->correlation_span);
    const float capped = *s->settled > 0 ? smaller(rho, k->fit_ratio * usual) : rho;
    move_toward(s->usual_correlation, capped, e->fresh / (span + e->fresh));
    e->correlation_ratio = rho / usual;
    e->calm = e->correlation_ratio < k->alarm_ratio && e->level > k->min_level && *s->memory > 0;
    e->fits = e->calm && e->correlation_ratio < k->fit_ratio;
}

/* Return a factor on the process noise: 1, or far more if a settled stream stops fitting. */
static float alarm_factor(const block_state *s, const evidence *e, const block_constants *k) {
    const float excess = e->correlation_ratio * *s->settled / k->alarm_ratio;
    return excess > 1 ? exp_of(k->alarm_power * log_of(smaller(excess, k->alarm_limit))) : 1;
}

/* Return the window's weight in C and R, whose memory is a share of the `trusted` rows. */
static float window_weight(const block_state *s, const evidence *e, const block_constants *k,
                           float trusted, float factor, int m) {
    const float min_span = *s->memory > 0 ? smaller(*s->age, (float)(m * m)) : 0;
    return e->fresh / (e->fresh + larger(trusted / (k->covariance_gain * factor), min_span));
}

/* Update C and R. A source that the window does not excite keeps its old statistics. */
static void accumulate_covariance(const block_state *s, const evidence *e, float rate, int l, int m) {
    for (int j = 0; e->silence && j < m; j++) {
        const float silent = 1 - e->excitation[j];
        for (int i = 0; i < m; i++)
            e->C[i * m + j] += sqrtf((1 - e->excitation[i]) * silent) * s->C[i * m + j];
        for (int c = 0; c < l; c++) e->R[c * m + j] += silent * s->R[c * m + j];
    }
    blend(s->R, 1 - rate, rate, e->R, l * m);
    blend(s->C, 1 - rate, rate, e->C, m * m);
}

#endif
