/* Snapshot and rollback: a copy of the last state that fitted, restored after a burst. */

#ifndef SURESEP_BLOCK_SNAPSHOT_H
#define SURESEP_BLOCK_SNAPSHOT_H

#include "covariance.h"
#include "window.h"

static inline int snapshot_size(int m) { return 3 * m * m + 2 * m; }

/* A source that has always been silent looks separated too. */
static inline int is_confident(const block_state *s, const block_constants *k, float slack) {
    return 1 - *s->separation < slack * (1 - k->confident_separation) && !(*s->silent > 0);
}

/* The snapshot is tested in a disturbance, and a confident one whenever it was not just renewed. */
static int is_questioned(const block_fallback *f, const block_constants *k, int l, int m) {
    const block_state snapshot = block_state_parts(f->end, l, m);
    return *f->disturbed_rows > 0 || (*f->stale_rows > 0 && is_confident(&snapshot, k, 1));
}

/* Add the tile's share of the products and the means of its outputs' sizes. This overwrites y. */
static void gather_sizes(float *products, float *means, const window *w, int n, int m) {
    for (int at = 0; at < m * PITCH(w); at += LANES) store(w->y + at, magnitude(load(w->y + at)));
    for (int i = 0; i < m; i++) means[i] += sum_of(w->y + i * PITCH(w), n) / w->rows;
    autocorrelate(products, 1 / w->rows, w->y, m, PITCH(w), n);
}

/* Return rho, from the upper half of C. */
static float mean_correlation(float *C, const block_constants *k, int m, float *work) {
    mirror_upper_half(C, m);
    return squared_correlations(work, C, k, m, work + m * m);
}

/* Return 1 if the snapshot's outputs are unrelated in a window that is measured, not prepared. */
static NOT_INLINED int snapshot_fits(const block_fallback *f, const block_state *s, const window *w,
                                     const block_constants *k, int l, int m, float *work) {
    const block_state snapshot = block_state_parts(f->end, l, m), *old = &snapshot;
    float *C = take(&work, m * m), *sizes = take(&work, m * m), *mean_sizes = take(&work, m);
    float power = 0;
    for (int c = 0; c < l; c++)
        if (old->bad[c] != w->bad[c]) return 0;
    zero(C, 2 * m * m + m); /* and the sizes */
    for (int start = 0; start < WINDOW; start += TILE(w)) {
        const int n = own_rows(w, start);
        load_tile(w, start, s->centre, w->mean, old->scale, old->B, l, m);
        autocorrelate(C, 1 / w->rows, w->y, m, PITCH(w), n);
        gather_sizes(sizes, mean_sizes, w, n, m);
    }
    for (int i = 0; i < m; i++) {
        power += C[i * m + i] / (float)m;
        blend(sizes + i * m, 1, -mean_sizes[i], mean_sizes, m);
    }
    float rho = mean_correlation(C, k, m, work);
    if (is_confident(old, k, 1)) rho += mean_correlation(sizes, k, m, work);
    const float ratio = k->fit_ratio + k->fit_scatter / (float)(m * (m - 1));
    return power > k->min_level && rho < ratio * (*old->usual_correlation + k->min_correlation);
}

/* Exchange runs of n numbers that lie `step` apart. */
static void exchange(float *a, float *b, int n, int step) {
    for (; n > 0; n--, a += step, b += step) {
        const float kept = *a;
        *a = *b, *b = kept;
    }
}

static void negate(float *a, int n, int step) {
    for (; n > 0; n--, a += step) *a = -*a;
}

static void swap_outputs(const block_state *s, int i, int j, int l, int m) {
    float *const pairs[] = {s->C, s->c31, s->velocity, s->c22, s->dependence, s->count, s->curvature};
    float *const rows[] = {s->B, s->unmixing, s->power, s->baselines, s->hidden, s->gram};
    const int lengths[] = {l, l, 2, BASELINES, HIDDEN, BASIS * (BASIS + 1)};
    for (size_t n = 0; n < sizeof pairs / sizeof *pairs; n++) {
        exchange(pairs[n] + i * m, pairs[n] + j * m, m, 1);
        exchange(pairs[n] + i, pairs[n] + j, m, m);
    }
    for (size_t n = 0; n < sizeof rows / sizeof *rows; n++)
        exchange(rows[n] + i * lengths[n], rows[n] + j * lengths[n], lengths[n], 1);
    exchange(s->R + i, s->R + j, l, m);
    exchange(s->mixing + i, s->mixing + j, l, m);
}

static void flip_output(const block_state *s, int i, int l, int m) {
    float *const pairs[] = {s->C, s->c31, s->velocity};
    for (size_t n = 0; n < sizeof pairs / sizeof *pairs; n++)
        negate(pairs[n] + i * m, m, 1), negate(pairs[n] + i, m, m);
    negate(s->B + i * l, l, 1), negate(s->unmixing + i * l, l, 1);
    negate(s->R + i, l, m), negate(s->mixing + i, l, m);
}

/* Find each entry's share of its column's power. */
static void column_shares(float *shares, const float *A, int m) {
    for (int j = 0; j < m; j++) {
        float power = 0;
        for (int i = 0; i < m; i++) power += squared(A[i * m + j]);
        const float precision = 1 / larger(power, TINY);
        for (int i = 0; i < m; i++) shares[i * m + j] = squared(A[i * m + j]) * precision;
    }
}

/* Swap the pair that is most clearly out of place, and give matched outputs their old signs. */
static void renumber(const block_state *s, const block_state *old, const block_constants *k,
                     int recent, int l, int m, float *work) {
    float *G = take(&work, m * m), *H = take(&work, m * m), *match = work, own_match = 0;
    int best = -1;
    multiply(G, old->unmixing, s->mixing, m, l, m);
    multiply(H, s->unmixing, old->mixing, m, l, m);
    column_shares(match, G, m);
    column_shares(H, H, m);
    for (int i = 0; i < m; i++)
        for (int j = 0, at = i * m; j < m; j++, at++) {
            match[at] *= H[j * m + i];
            if (j != i && match[at] >= k->min_match && (best < 0 || match[at] > match[best]))
                best = at;
        }
    if (recent && best >= 0) {
        swap_outputs(s, best / m, best % m, l, m);
        exchange(match + best / m, match + best % m, m, m);
        exchange(G + best / m, G + best % m, m, m);
    }
    for (int i = 0; i < m; i++) {
        own_match += match[i * m + i] / (float)m;
        if (recent && match[i * m + i] > k->min_match && G[i * m + i] < 0) flip_output(s, i, l, m);
    }
    *s->changed = (float)(own_match < k->unchanged_match) * (1 - *s->settled);
}

static inline int has_forgotten(const block_state *s, const block_fallback *f,
                                const block_constants *k) {
    return *s->memory < k->lost_share * *f->snapshot_memory;
}

/* Return the snapshot's crest over today's scale. No row within it may be taken for a glitch. */
static float old_crest(const block_state *s, const block_state *old, int l) {
    float fall = 1 / EPSILON;
    for (int c = 0; c < l; c++) fall = smaller(fall, old->scale[c] / larger(s->scale[c], TINY));
    return *old->crest * fall;
}

/* Count the settled rows since a disturbance, and drop the snapshot once they are enough. */
static NOT_INLINED void update_snapshot(const block_fallback *f, const block_state *s,
                                        const block_constants *k, int disturbed, int learned,
                                        int loud, int hold, int l, int m, float *work) {
    const block_state snapshot = block_state_parts(f->end, l, m), *old = &snapshot;
    const int lasting = learned && *s->converged >= *old->converged;
    const int forgot = has_forgotten(s, f, k);
    *f->disturbed_rows =
        disturbed ? larger(*f->disturbed_rows, 1) + (lasting ? *s->settled * *s->hop : 0) : 0;
    const int better = !forgot && *s->separation > *old->separation + k->better_separation;
    const int superseded = better || !(*s->age > 0);
    if (forgot && !disturbed) *f->snapshot_memory *= k->lost_share;
    float life = k->snapshot_life;
    if (*old->silent > 0) life = smaller(life, k->silent_life * *old->age);
    if (*f->disturbed_rows > life || superseded)
        *f->disturbed_rows = *f->snapshot_memory = 0;
    *f->lost = (float)(*f->disturbed_rows > 0 && (forgot || hold || *f->lost > 0));
    const float limit = k->placing_rows + due_rows(k, m);
    *f->stale_rows = smaller(*f->stale_rows + (learned ? *s->hop : 0), limit);
    if (disturbed) renumber(s, old, k, *f->stale_rows < limit, l, m, work);
    const int doubted = (disturbed && loud) || *f->lost > 0 || !(*s->settled > 0);
    *s->mismatched = (float)(doubted && is_confident(old, k, larger((float)m / k->few_sources, 1)));
    if (*s->mismatched > 0 && learned && *s->silent > 0 && *f->disturbed_rows > 0)
        *s->memory = 0, *f->lost = 1;
    if (*f->lost > 0) *s->crest = larger(*s->crest, old_crest(s, old, l));
}

#endif
