/* One layer of block Deep RLS: it updates the unmixing from a window of rows.
 *
 * The cell is a block_state, a block_fallback, the snapshot, which is another block_state, and a
 * block_pending. */

#ifndef SURESEP_BLOCK_CELL_H
#define SURESEP_BLOCK_CELL_H

#include "admission.h"
#include "front.h"
#include "offset.h"
#include "snapshot.h"
#include "steady.h"
#include "step.h"
#include "stride.h"
#include "whitening.h"

static inline int cell_size(int l, int m) {
    return 2 * block_state_size(l, m) + block_fallback_size(l, m) + block_pending_size(l, m);
}

#define ALIGNMENTS 4 /* the most calls of `align` on the way to any buffer */

static inline int update_size(int l, int m) {
    const int testing = most(admission_size(l, m), snapshot_size(m));
    const int measuring = most(most(front_size(l), testing), most(score_size(m), steady_size(l, m)));
    const int deciding = pair_planes_size(m) + source_planes_size(m);
    const int moving = 2 * m * m + l * m + whitening_size(l, m);
    const int stages = most(window_size(l, m) + measuring, m * m + most(deciding, moving));
    return evidence_size(l, m) + stages + ALIGNMENTS * (LANES - 1) + LANES;
}

/* Set the network's factors aside in robust mode, where its inputs mean little. */
static void adjust_factors(float *factors, const block_state *s, float alarm, float weight,
                           const block_constants *k, int m) {
    const float crowding = squared(smaller(k->many_sources / (float)m, 1));
    factors[FACTOR_PROCESS_NOISE] *= (1 - weight) * alarm * crowding;
    move_toward(factors + FACTOR_COVARIANCE_GAIN, 1, weight);
    factors[FACTOR_COVARIANCE_GAIN] = larger(factors[FACTOR_COVARIANCE_GAIN], *s->mismatched);
    move_toward(factors + FACTOR_SMOOTHING, 1, weight);
}

/* Return a quarter of the memory, or more with many sources, so that early rows are reused. */
static inline float next_hop(float memory, int m) {
    const float blocks = (memory + (float)(BLOCK / 2 * m - BLOCK / 4)) / (4 * BLOCK);
    return (float)(BLOCK * whole(larger(blocks, 1), WINDOW / BLOCK));
}

/* Publish B, and whiten the outputs, all but `slack` of the way. `move` gets that transform. */
static void whiten(const block_state *s, const evidence *e, float *move, const block_constants *k,
                   float slack, float rate, int l, int m, float *work) {
    float *A = take(&work, l * m), *whitener = move;
    const float whitened = (float)inverse_root(whitener, s->C, k, m, work);
    multiply(work, s->R, whitener, l, m, m);
    multiply(A, work, whitener, l, m, m);
    if (e->silence || l > m) refine_mixing(s, A, l, m, work);
    if (l > m && whitened > 0) track_subspace(s, A, e->excitation, k, l, m, work);
    publish(s, A, k, rate, l, m, work);
    shifted(move, whitened * slack, 1 - whitened * slack, whitener, m);
    transform(s, move, l, m, work);
    *s->memory = larger(*s->memory * whitened, SMALL);
    *s->hop = larger(*s->hop * whitened, BLOCK);
}

/* Run the recursion from the window's evidence on. */
static void learn(const block_state *s, evidence *e, const block_pending *pending,
                  const block_parameters *p, int faded, int l, int m, float *work) {
    const block_constants *k = &p->k;
    align(&work);
    float *step = take(&work, m * m), *spare = work, *envelope = step, factors[STREAM_FACTORS];
    measure_covariance(s, e, k, l, m, work);
    accumulate_cumulants(s, e, k, envelope, m, work);
    track_misfit(s, e, k, envelope, m);
    const float shift_ratio = correlation_shift(s, e, k, m, work);

    const rotation r = {e->m31, e->m22, e->virtual_noise}; /* which are spent by now */
    align(&spare);
    float *pairs = take(&spare, pair_planes_size(m));
    best_rotation(&r, s, k, m, spare);
    control(s, e, &r, p, factors, pairs, m, spare);
    const float own_rows = e->fresh;
    merge_sums(e, s, pending, l, m, step);
    adjust_factors(factors, s, alarm_factor(s, e, k), e->robust_weight, k, m);
    const float rotating = find_step(step, s, e, &r, k, factors, pairs, m, spare);

    const float memory = over_pairs(s->count, m), trusted = larger(memory - e->fresh, 0);
    const float rate = window_weight(s, e, k, trusted, factors[FACTOR_COVARIANCE_GAIN], m);
    accumulate_covariance(s, e, rate, l, m);
    *s->memory = memory, *s->hop = next_hop(memory, m);
    *s->age = smaller(*s->age + e->fresh, k->max_age), *s->held = 0;
    *s->elapsed = smaller(*s->elapsed + e->fresh, k->max_age);
    track_centre(s, e, k, rate, l, m, work);
    track_scale(s, e, rate, l, m);
    float *move = step, *whitening = take(&work, m * m), *total_move = take(&work, m * m);
    blend(move, 1, (*s->hop + e->fresh - own_rows) / WINDOW, s->velocity, m * m);
    take_step(s, move, k, l, m, work);

    const float separated = squared(smaller(*s->separation / k->converged_separation, 1));
    const float slack = separated * (1 - squared(rotating)) /
                        (1 + factors[FACTOR_WHITENING] * squared(WINDOW / memory));
    const float shortest = k->smoothing_rows * (float)(m * m) / (trusted + WINDOW);
    const float span = larger(k->smoothing * factors[FACTOR_SMOOTHING], shortest) * trusted;
    whiten(s, e, whitening, k, slack, e->fresh / (e->fresh + span), l, m, work);
    multiply(total_move, whitening, move, m, m, m);
    transform_cumulants(s, total_move, m, work);
    const int slow = find_slow_sources(s, e, k, m);
    const int false_start = slow || (faded && *s->elapsed < k->startup_rows);
    if (is_stride_settling(s, k)) *s->memory = SMALL;
    if (false_start || e->robust_weight * shift_ratio > k->shift_limit) *s->memory = 0;
    if (false_start) *s->age = *s->misfit_fraction = 0, *s->stride = 1;
    update_status(s, e->silence, k, m);
}

/* Replace a state that overflowed by the snapshot, or else by a fresh start. */
static void restore_finite_state(float *cell, const block_fallback *f, int l, int m) {
    const block_state s = block_state_parts(cell, l, m);
    if (*f->snapshot_memory > 0) {
        copy(cell, f->end, block_state_size(l, m));
        return;
    }
    zero(cell, block_state_size(l, m));
    set_initial_state(&s, l, m);
}

/* Run the whole cell on a window. Return how many rows may be only summed after it.
 * `spare` follows the window in `work`, and `learn` overwrites both. */
static float run_cell(window *w, evidence *e, const block_state *s, const block_pending *pending,
                      const block_parameters *p, int l, int m, float *work, float *spare) {
    const int size = block_state_size(l, m);
    const block_constants *k = &p->k;
    const block_fallback fallback = block_fallback_parts(s->end, l, m), *f = &fallback;
    const int exists = *f->snapshot_memory > 0, was_disturbed = *f->disturbed_rows > 0;
    float *cell = s->end - size, level = 0;
    int toggled = 0;

    find_bad_channels(w, s->bad, k, l);
    for (int c = 0; c < l; c++) toggled |= is_toggled(s, w, c);
    if (toggled && w->rows > 0) screen_new_channels(w, s, k, l, m, spare);
    const int empty = w->rows < clamp(k->rows_per_source * (float)m, k->min_rows, k->enough_rows);
    if (!empty) level = measure_window(w, s, e, k, l, m, spare);
    const int outgrown = level > 1 && *s->silent > 0;
    const int large = outgrown || e->base.largest * WINDOW > k->new_source_power;
    const int surge = large && *s->memory > 0 && !toggled;
    if (surge && admit(w, s, k, outgrown ? k->loud_level : k->new_source_power, l, m, spare)) {
        if (!was_disturbed) *f->snapshot_memory = 0; /* which lacks the new source too */
        return 0;
    }
    const int questioned = !empty && is_questioned(f, k, l, m);
    const int fitting = questioned && snapshot_fits(f, s, w, k, l, m, spare);
    if (fitting && *f->lost > 0) {
        copy(cell, f->end, size);
        *f->disturbed_rows = *f->lost = *f->stale_rows = 0;
        return 0;
    }
    const float hold_limit = toggled ? 0 : smaller(*s->memory, k->max_hold) * *s->settled;
    const int hold = level > 0 && *s->held < hold_limit;
    int finite = 1;
    if (empty || hold) {
        *s->held += hold ? *s->hop : 0;
        *s->hop = !(*s->age > 0) && w->rows > 1 ? BLOCK : WINDOW;
    } else {
        e->robust_weight = robust_weight(s, k), e->unreliable = unreliable(s, e->robust_weight, k);
        prepare(w, s, e, k, level, toggled, l, m, spare);
        measure_virtual_noise(s, e, k, l, m, spare);
        measure_evidence(w, s, e, p, pending->scores, l, m, spare);
        update_stride(s, e, k);
        learn(s, e, pending, p, w->faded, l, m, work);
        finite = sum_of_magnitudes(cell, size) < OVERFLOW_SIZE;
        if (!finite) restore_finite_state(cell, f, l, m);
    }

    *s->changed = *s->mismatched = 0;
    if (finite && e->fits && *s->settled > 0 && !was_disturbed && !has_forgotten(s, f, k)) {
        copy(f->end, cell, size);
        *f->snapshot_memory = *s->memory, *f->stale_rows = 0;
        return surge ? 0 : allowed_rows(s, e, k, m);
    }
    if (exists) {
        const int collapsed = *s->memory < k->collapsed_share * *f->snapshot_memory;
        const int sign = (!empty && !e->calm) || (questioned && *s->silent > 0);
        const int disturbed = (was_disturbed || collapsed || sign) && !fitting;
        const int loud = e->level > k->min_level;
        update_snapshot(f, s, k, disturbed, !empty && !hold, loud, hold, l, m, work);
    }
    return 0;
}

/* Run one layer. `rows` is ROWS x l, oldest first, with MISSING for a non-finite sample. */
static void update(const stream *setup, const float *rows, const block_state *s, float *work) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_parameters *p = block_parameters_of(setup);
    float *sums = s->end + block_fallback_size(l, m) + block_state_size(l, m);
    const block_pending pending = block_pending_parts(sums, l, m);
    evidence e = empty_evidence(&work, l, m);
    float *spare = work;
    window w = open_window(rows, l, m, &spare);
    if (*pending.allowed_rows >= WINDOW && add_window(&w, s, &pending, p, l, m, spare)) return;
    begin_sums(&pending, run_cell(&w, &e, s, &pending, p, l, m, work, spare));
}

#endif
