/* Steady windows, which are only summed, until a later window takes the step for them all. */

#ifndef SURESEP_BLOCK_STEADY_H
#define SURESEP_BLOCK_STEADY_H

#include "score.h"

static inline int steady_size(int l, int m) { return (BASIS + 1) * PIECE + l * m + 2 * m * m; }

static inline int is_level(float power, const block_constants *k) {
    return larger(power, 1 / power) < k->steady_ratio;
}

/* Return how many rows may be only summed after this window. */
static float allowed_rows(const block_state *s, const evidence *e, const block_constants *k, int m) {
    float lag = 0;
    for (int i = 0; i < m; i++) {
        if (!is_level(e->signal_power[i], k)) return 0;
        for (int j = 0; j < m; j++) lag += j == i ? 0 : squared(s->trends[2 * (i * m + j) + 1]);
    }
    lag *= (2 / k->slow_trend - 1) / (float)(m * (m - 1));
    if (e->unreliable + e->base.weight > 0 || !(lag < k->steady_ratio)) return 0;
    if (!(*s->converged > 0)) return 0;
    return smaller(k->deferred_share * *s->memory, k->max_deferred);
}

/* Empty the sums. The scores stay, if at least a window is `allowed`. */
static void begin_sums(const block_pending *p, float allowed) {
    zero(p->summed_R, (int)((allowed >= WINDOW ? p->scores : p->end) - p->summed_R));
    if (allowed >= WINDOW) *p->allowed_rows = allowed;
}

/* Return 1 if the front end would neither drop nor limit a row of the tile. */
static int has_plain_rows(const window *w, const block_constants *k, int m) {
    lanes loudest = spread(0), others = spread(0);
    for (int t = 0; t < PITCH(w); t += LANES) {
        lanes sum, largest;
        measure_rows(w, t, &sum, &largest, m);
        loudest = greater(loudest, sum), others = greater(others, sum - largest);
    }
    return largest_lane(loudest) < squared(k->max_rms) * (float)m &&
           largest_lane(others) < k->outlier_power * (float)m;
}

/* Add a piece's share to each output's row of the gradient, through its stored score. */
static void gather_gradient(float *gradient, const score *f, const window *piece,
                            const block_pending *p, int m) {
    for (int i = 0; i < m; i++) {
        const float *taps = p->scores + SCORE_SIZE * i;
        float *v = f->values, theta[BASIS];
        copy(theta, taps + 3, BASIS);
        evaluate_basis(f, taps[0], taps[1], taps[2], piece, i);
        for (int t = 0; t < PIECE; t += LANES) {
            lanes phi = spread(0);
            IN_REGISTERS for (int n = 0; n < BASIS; n++) phi += theta[n] * load(v + n * PIECE + t);
            store(v + t, phi);
        }
        for (int j = 0; j < m; j++)
            gradient[i * m + j] +=
                taps[0] * dot(v, RISE(piece, j), PIECE) + taps[1] * dot(v, SUM(piece, j), PIECE);
    }
}

/* Add a window that is only opened to the sums and return 1, if it is steady. */
static NOT_INLINED int add_window(window *w, const block_state *s, const block_pending *p,
                                  const block_parameters *parameters, int l, int m, float *work) {
    const block_constants *k = &parameters->k;
    const score f = score_of(parameters, take(&work, (BASIS + 1) * PIECE));
    float *R = take(&work, l * m), *gradient = take(&work, m * m), *spare = work;
    zero(R, l * m), copy(gradient, p->summed_gradient, m * m);
    zero(w->trend, TERMS * l), zero(w->shift, l), copy(w->bad, s->bad, l);
    for (int t = 0; t < LENGTH; t++) w->kept[t] = t <= WINDOW;
    for (int t = 0; t < TILE(w); t++) w->usable[t] = 1;
    for (int start = 0; start < WINDOW; start += TILE(w)) {
        load_tile(w, start, s->centre, w->shift, s->scale, s->B, l, m);
        if (!has_plain_rows(w, k, m)) return 0;
        correlate(R, m, 1, w->x + 1, l, w->y + 1, m, PITCH(w), TILE(w));
        take_differences(w, m);
        for (int within = 0; within < TILE(w); within += PIECE) {
            window piece = *w;
            piece.x += within, piece.y += within;
            gather_gradient(gradient, &f, &piece, p, m);
        }
    }
    multiply(spare, s->B, R, m, l, m);
    for (int i = 0; i < m; i++)
        if (!is_level(spare[i * m + i] / WINDOW, k)) return 0;
    for (int at = 0; at < m * m; at++)
        spare[at] = squared(gradient[at]) * s->count[at] / larger(s->curvature[at], TINY);
    if (!(over_pairs(spare, m) / (*p->summed_rows + WINDOW) < k->steady_ratio)) return 0;
    *p->allowed_rows -= WINDOW, *p->summed_rows += WINDOW;
    blend(p->summed_R, 1, 1, R, l * m);
    copy(p->summed_gradient, gradient, m * m);
    return 1;
}

/* Add the sums to a window's means, and to its fresh rows. After a change they are stale. */
static void merge_sums(evidence *e, const block_state *s, const block_pending *p, int l, int m,
                       float *C) {
    if (!(e->fits && !e->silence && *p->summed_rows > 0)) return;
    const float share = 1 / (e->fresh + *p->summed_rows), own = e->fresh * share;
    multiply(C, s->B, p->summed_R, m, l, m);
    blend(e->C, own, share, C, m * m);
    blend(e->R, own, share, p->summed_R, l * m);
    blend(e->gradient, own, share, p->summed_gradient, m * m);
    e->fresh += *p->summed_rows;
}

#endif
