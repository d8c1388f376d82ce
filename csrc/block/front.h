/* The front end: centring, scaling and outlier rejection for a window of rows. */

#ifndef SURESEP_BLOCK_FRONT_H
#define SURESEP_BLOCK_FRONT_H

#include "baseline.h"
#include "channels.h"

static inline int front_size(int l) { return most(LENGTH, (TERMS + 2) * l); }

/* Return 0 if the kept rows cannot be separated: the glitches are then the signal. */
static inline int may_drop(const block_state *s, const block_constants *k, int m) {
    return *s->separation > k->min_separation || *s->age < due_rows(k, m);
}

/* Drop the rows that are too large in a known channel, unless they are so many that the signal
 * has moved. Return the size of the largest row that is left. */
static float drop_glitches(window *w, const block_state *s, const block_constants *k,
                           const float *centres, const float *scales, int l, int m, float *sizes) {
    const int step = RAW_STEP(l);
    const lanes limit = spread(k->glitch_ratio * larger(*s->crest, k->min_crest));
    lanes glitches = spread(0), largest = spread(0);
    zero(sizes, LENGTH);
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + step, centre = centres[c];
        const float gain = 1 / larger(scales[c], TINY);
        const int n = w->known[c] > 0 ? LENGTH : 0; /* GCC cannot unroll with this in the loop */
        BY_FOURS for (int t = 0; t < n; t += LANES) {
            const lanes size = magnitude(load(raw + t * step) - centre) * load(w->kept + t) * gain;
            store(sizes + t, greater(load(sizes + t), size));
        }
    }
    for (int t = 0; t < LENGTH; t += LANES)
        glitches += is_below(limit, load(sizes + t)), largest = greater(largest, load(sizes + t));
    const float n_glitches = total(glitches);
    if (n_glitches == 0 || n_glitches >= k->glitch_share * w->rows || !may_drop(s, k, m))
        return largest_lane(largest);
    largest = spread(0), w->rows -= n_glitches;
    for (int t = 0; t < LENGTH; t += LANES) {
        store(w->kept + t, load(w->kept + t) - is_below(limit, load(sizes + t)));
        largest = greater(largest, lesser(load(sizes + t), limit) * load(w->kept + t));
    }
    return largest_lane(largest);
}

/* Find each channel's mean deviation from its mean and trend, in the kept rows. */
static void measure_spread(const window *w, const block_state *s, int l) {
    const int step = RAW_STEP(l);
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + step;
        const polynomial p = baseline_of(w, c, s->centre[c], w->mean[c]);
        const int n = w->bad[c] > 0 ? 0 : LENGTH;
        lanes sum = spread(0), time = time_of(0);
        BY_FOURS for (int t = 0; t < n; t += LANES, time += LANES * TICK)
            sum += magnitude(detrended(raw + t * step, &p, time)) * load(w->kept + t);
        w->spread[c] = total(sum) / w->rows;
    }
}

/* Drop glitches by the window's own spread, since a new channel has no scale yet. */
static void screen_new_channels(window *w, const block_state *s, const block_constants *k, int l,
                                int m, float *work) {
    zero(w->trend, TERMS * l);
    measure_means(w, s, work, l);
    measure_spread(w, s, l);
    for (int c = 0; c < l; c++)
        w->known[c] = is_toggled(s, w, c) ? 1 - w->bad[c] : 0, w->mean[c] += s->centre[c];
    drop_glitches(w, s, k, w->mean, w->spread, l, m, work);
}

/* Find the window's baseline and spread. Return its level if that is unusual, and else 0. */
static float measure_window(window *w, const block_state *s, evidence *e, const block_constants *k,
                            int l, int m, float *work) {
    float level = 0;
    for (int c = 0; c < l; c++) w->known[c] = is_toggled(s, w, c) ? 0 : 1 - w->bad[c];
    const float largest = drop_glitches(w, s, k, s->centre, s->scale, l, m, work);
    e->base = fit_baseline(w, s, k, largest / w->rows, l, m, work);
    measure_spread(w, s, l);
    for (int c = 0; c < l; c++) {
        const float own_level = w->spread[c] * (w->known[c] / larger(s->scale[c], TINY));
        level = larger(level, own_level);
        w->faded |= own_level < k->faded_level * w->known[c];
    }
    return level > k->loud_level || level < k->faint_level ? smaller(level, MAX_SAMPLE) : 0;
}

/* Drop the rows that are large in several outputs at once, if they are few. */
static void drop_outliers(window *w, const block_state *s, const block_constants *k, int l, int m,
                          float *others) {
    for (int start = 0; start < WINDOW; start += TILE(w)) {
        load_tile(w, start, s->centre, w->shift, s->scale, s->B, l, m);
        for (int t = 0; t < PITCH(w); t += LANES) {
            lanes sum, largest;
            measure_rows(w, t, &sum, &largest, m);
            store(others + start + t, (sum - largest) * (1 / (float)m));
        }
    }
    const float inside = w->rows;
    const float limit = k->outlier_power * larger(sum_of(others, LENGTH) / inside, 1);
    float *kept = others;
    for (int t = 0; t < LENGTH; t += LANES)
        store(kept + t, load(w->kept + t) * is_below(load(others + t), spread(limit)));
    const float n_kept = sum_of(kept, LENGTH);
    if (may_drop(s, k, m) && inside - n_kept < k->outlier_share * inside)
        copy(w->kept, kept, LENGTH), w->rows = n_kept;
    w->loaded = TILE(w) == WINDOW && w->rows == inside;
}

/* Update the crest and the peak from the kept rows, so spikes count and glitches do not. */
static void track_extremes(const window *w, const block_state *s, const evidence *e,
                           const block_constants *k, int l, float *powers) {
    const int step = RAW_STEP(l);
    lanes peak = spread(0);
    *s->crest /= 1 + e->fresh / clamp(*s->age, 1, k->usual_span);
    zero(powers, LENGTH);
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + step;
        const polynomial p = baseline_of(w, c, s->centre[c], w->shift[c]);
        lanes largest = spread(0), time = time_of(0);
        const int n = w->bad[c] > 0 ? 0 : LENGTH;
        BY_FOURS for (int t = 0; t < n; t += LANES, time += LANES * TICK) {
            const lanes size = magnitude(detrended(raw + t * step, &p, time)) * load(w->kept + t);
            store(powers + t, load(powers + t) + size * size);
            largest = greater(largest, size);
        }
        const float crest = smaller(largest_lane(largest) / s->scale[c], 1 / EPSILON);
        *s->crest = larger(*s->crest, crest * w->known[c]);
    }
    for (int t = 0; t < LENGTH; t += LANES) peak = greater(peak, load(powers + t));
    *s->peak = larger(*s->peak, smaller(sqrtf(largest_lane(peak)), MAX_SAMPLE));
}

/* Fit B, the scales and the centring to a window that `measure_window` found to be at `level`. */
static void prepare(window *w, const block_state *s, evidence *e, const block_constants *k,
                    float level, int toggled, int l, int m, float *work) {
    if (toggled) adapt_to_channels(s, w, k, l, m, work), *s->memory = 0;
    for (int c = 0; c < l; c++) {
        const int is_new = 1 - w->bad[c] > w->known[c];
        s->scale[c] = larger(is_new ? w->spread[c] : s->scale[c] * (level > 0 ? level : 1), TINY);
        s->bad[c] = w->bad[c], e->size[c] = w->spread[c] / s->scale[c];
        e->jumps[c] = is_new || e->base.stepped || (level > 0 && level < 1);
        e->mean[c] = w->shift[c] = w->mean[c] * larger(e->base.weight, e->jumps[c]);
    }
    drop_outliers(w, s, k, l, m, work);
    e->fresh = smaller(larger(*s->hop, BLOCK), w->rows);
    track_extremes(w, s, e, k, l, work);
}

/* Move the scale at `rate`, and rescale B and R to match. */
static void track_scale(const block_state *s, const evidence *e, float rate, int l, int m) {
    for (int c = 0; c < l; c++) {
        const float ratio = larger(1 + rate * (e->size[c] + s->bad[c] - 1), EPSILON);
        s->scale[c] *= ratio;
        for (int i = 0; i < m; i++) s->B[i * l + c] *= ratio, s->R[c * m + i] /= ratio;
    }
}

#endif
