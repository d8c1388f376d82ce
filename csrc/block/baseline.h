/* Baseline removal, and the centre and offset that follow the baseline. */

#ifndef SURESEP_BLOCK_BASELINE_H
#define SURESEP_BLOCK_BASELINE_H

#include "window.h"

/* Find each channel's mean about its centre. `sums` gets its means against each power of time. */
static void measure_means(const window *w, const block_state *s, float *sums, int l) {
    const int step = RAW_STEP(l);
    for (int c = 0; c < l; c++, sums += TERMS) {
        const float *raw = raw_channel(w, c) + step, centre = s->centre[c];
        const int n = w->bad[c] > 0 ? 0 : LENGTH; /* GCC cannot unroll with this in the loop */
        lanes parts[TERMS], time = time_of(0);
        IN_REGISTERS for (int i = 0; i < TERMS; i++) parts[i] = spread(0);
        BY_FOURS for (int t = 0; t < n; t += LANES, time += LANES * TICK) {
            lanes term = (load(raw + t * step) - centre) * load(w->kept + t);
            IN_REGISTERS for (int i = 0; i < TERMS; i++) parts[i] += term, term *= time;
        }
        for (int i = 0; i < TERMS; i++) sums[i] = total(parts[i]) / w->rows;
        w->mean[c] = sums[0];
    }
}

/* Fit each channel's trend by least squares. `sums` become those of its deviations. */
static void fit_trends(const window *w, const block_constants *k, float *sums, int l) {
    const float ridge = k->gap_ridge * squared(1 - w->rows / (WINDOW + 1));
    float moments[2 * TERMS - 1];
    lanes parts[2 * TERMS - 1], time = time_of(0);
    IN_REGISTERS for (int i = 0; i < 2 * TERMS - 1; i++) parts[i] = spread(0);
    for (int t = 0; t < LENGTH; t += LANES, time += LANES * TICK) {
        lanes term = load(w->kept + t);
        IN_REGISTERS for (int i = 0; i < 2 * TERMS - 1; i++) parts[i] += term, term *= time;
    }
    for (int i = 0; i < 2 * TERMS - 1; i++) moments[i] = total(parts[i]) / w->rows;
    for (int c = 0; c < l; c++, sums += TERMS) {
        float system[TERMS * TERMS], *trend = w->trend + TERMS * c;
        for (int i = 0; i < TERMS; i++) {
            copy(system + i * TERMS, moments + i, TERMS);
            system[i * TERMS + i] += ridge;
            trend[i] = sums[i] -= w->mean[c] * moments[i];
        }
        solve(system, trend, TERMS);
    }
}

/* Fit the baseline, and leave in `w` the share of its trend that is to be removed.
 * `one_row` is the most that a row adds to a scaled channel's mean. */
static baseline fit_baseline(const window *w, const block_state *s, const block_constants *k,
                             float one_row, int l, int m, float *work) {
    float *sums = take(&work, TERMS * l), *per_scale = work, largest = 0, means = 0;
    baseline b = {0, 0, 0, 0};
    measure_means(w, s, sums, l);
    fit_trends(w, k, sums, l);
    for (int c = 0; c < l; c++) {
        const float gain = per_scale[c] = w->known[c] / larger(s->scale[c], TINY);
        float power = squared(w->mean[c] * gain);
        for (int at = TERMS * c; at < TERMS * (c + 1); at++)
            power += (w->trend[at] * gain) * (sums[at] * gain);
        largest = larger(largest, power);
    }
    for (int i = 0; i < m; i++) {
        float mean = 0, trend[TERMS] = {0}, own_sums[TERMS] = {0};
        for (int c = 0; c < l; c++) {
            const float gain = s->B[i * l + c] * per_scale[c];
            mean += gain * w->mean[c];
            blend(trend, 1, gain, w->trend + TERMS * c, TERMS);
            blend(own_sums, 1, gain, sums + TERMS * c, TERMS);
        }
        const float flat = smaller(mean * mean, MAX_RANGE), bend = dot(trend, own_sums, TERMS);
        const float power = flat + (bend < MAX_RANGE ? larger(bend, 0) : MAX_RANGE);
        b.power += power / (float)m, b.largest = larger(b.largest, power), means += flat / (float)m;
    }
    const float others = (b.power - (1 + k->slow_leak) * b.largest / (float)m) * w->rows / WINDOW;
    if (largest > squared(k->baseline_rows * one_row) && *s->age >= WINDOW)
        b.weight = ramp(others, k->wander_onset, 2 * k->wander_onset);
    b.stepped = b.weight * means > k->wander_ratio * (exp_of(*s->wander) + (b.power - means));
    blend(w->trend, b.weight, 0, w->trend, TERMS * l);
    return b;
}

/* Move the centre toward the window's mean, and the offset after it if it must. */
static void track_centre(const block_state *s, const evidence *e, const block_constants *k,
                         float rate, int l, int m, float *work) {
    float *gap = take(&work, l), *reach = work, far = 0;
    const float age = smaller(*s->age + e->fresh, k->max_age);
    const float usual = k->wander_ratio * exp_of(*s->wander), trust = usual / (usual + e->base.power);
    rate = trust * larger(e->fresh / age, k->centre_gain * rate);
    for (int c = 0; c < l; c++) {
        const float kept = (1 - e->jumps[c]) * (1 - s->bad[c]);
        reach[c] = (s->centre[c] - s->offset[c] + e->mean[c]) * kept;
        s->centre[c] += e->mean[c] * larger(e->jumps[c], rate);
        gap[c] = clamp((s->centre[c] - s->offset[c]) * kept / s->scale[c], -1 / EPSILON, 1 / EPSILON);
    }
    for (int i = 0; i < m; i++) {
        const float size = fabsf(dot(reach, s->unmixing + i * l, l)) * *s->converged;
        *s->peak = larger(*s->peak, smaller(size, MAX_SAMPLE));
        far = larger(far, squared(dot(gap, s->B + i * l, l)));
    }
    far = smaller(far / (1 + usual * (float)m), 1 / EPSILON);
    const float stay = 1 / (1 + squared(far) + squared(k->offset_age / age));
    for (int c = 0; c < l; c++)
        s->offset[c] = s->centre[c] + (s->offset[c] - s->centre[c]) * (stay * (1 - e->jumps[c]));
    const float span = smaller(*s->age, k->wander_span);
    move_toward(s->wander, log_of(e->base.power + 1.0f / WINDOW), e->fresh / (e->fresh + span));
    *s->age = age, *s->held = 0;
    *s->elapsed = smaller(*s->elapsed + e->fresh, k->max_age);
}

#endif
