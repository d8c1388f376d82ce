/* Baseline removal, and the test for slow sources, which must keep theirs. */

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

/* Return the mean of the outputs' baseline powers `p`, without the slow sources and their leaks. */
static float weigh_outputs(baseline *b, const float *p, const block_state *s,
                           const block_constants *k, int m) {
    const float slow = *s->slow_sources, spared = larger(slow, *s->converged);
    const float leak = slow > 0 ? k->slow_leak * b->largest : 0;
    float wander = 0, lead = 0;
    for (int i = 0; i < m; i++) {
        float rank = 0;
        for (int j = 0; j < m; j++) rank += (float)(p[j] > p[i]);
        wander += rank < spared ? 0 : p[i] - leak;
        if (rank >= slow) lead += rank > slow ? -p[i] : k->slow_leak * ((float)m - 1 - slow) * p[i];
    }
    b->dominated = lead > 0;
    return wander / (float)m;
}

/* Fit the baseline, and leave in `w` the share of its trend that is to be removed.
 * `one_row` is the most that a row adds to a scaled channel's mean. */
static baseline fit_baseline(const window *w, const block_state *s, const block_constants *k,
                             float one_row, int l, int m, float *work) {
    float *sums = take(&work, TERMS * l), *per_scale = take(&work, l), *p = work;
    float largest = 0, means = 0;
    baseline b = {0, 0, 0, 0, 0};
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
        const float power = p[i] = flat + (bend < MAX_RANGE ? larger(bend, 0) : MAX_RANGE);
        b.power += power / (float)m, b.largest = larger(b.largest, power), means += flat / (float)m;
    }
    const float wander = weigh_outputs(&b, p, s, k, m) * w->rows / WINDOW;
    const int placing = *s->slow_sources > 0 && *s->age < k->placing_rows;
    if (largest > squared(k->baseline_rows * one_row) && !placing)
        b.weight = ramp(wander, k->wander_onset, 2 * k->wander_onset);
    b.stepped = means > k->wander_ratio * (exp_of(*s->wander) + (b.power - means));
    blend(w->trend, b.weight, 0, w->trend, TERMS * l);
    return b;
}

/* Return 1 if the baseline has proved to be a source's, so that the stream must start again. */
static int find_slow_sources(const block_state *s, const evidence *e, const block_constants *k,
                             int m) {
    const int mixed = *s->memory < k->placing_rows && *s->separation < k->converged_separation;
    const int all = mixed && *s->age >= due_rows(k, m);
    const float sign = all || e->base.dominated ? e->base.weight : 0;
    move_toward(s->slow_fraction, sign, e->fresh / (*s->age + WINDOW));
    if (!(*s->slow_fraction > k->slow_onset)) return 0;
    *s->slow_fraction = 0, *s->slow_sources = all ? (float)m : *s->slow_sources + 1;
    return 1;
}

#endif
