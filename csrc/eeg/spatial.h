/* Where each kind of artefact is on the scalp: the covariances, and their eigenvectors. */

#ifndef SURESEP_EEG_SPATIAL_H
#define SURESEP_EEG_SPATIAL_H

#include "channels.h"

/* The judged hop, with the channels that are not good at zero. The tick before it can be read too. */
typedef struct {
    const float *ticks, *change; /* the second is [2][l]: its log powers, less the levels */
    float n_good, distance; /* the second is the mean squared Mahalanobis distance from quiet EEG */
} judged_hop;

static judged_hop take_judged_hop(const eeg_cell *e, float **work) {
    const int l = CHANNELS_OF(e);
    float *ticks = take(work, (TICKS + 1) * l) + l, *change = take(work, 2 * l);
    for (int t = -1; t < TICKS; t++)
        for (int c = 0; c < l; c++) ticks[t * l + c] = e->s.window[(JUDGED + t) * l + c] * e->s.good[c];
    multiply(*work, ticks, e->s.precision, TICKS, l, l);
    log_powers(change, ticks, l);
    blend(change, 1, -1, e->s.level, 2 * l);
    const float distance = floored(dot(*work, ticks, TICKS * l) / TICKS);
    const judged_hop hop = {ticks, change, good_count(e), distance};
    return hop;
}

/* Whether the hop is far quieter than the little that came before it. */
static int has_settled(const eeg_cell *e, const judged_hop *hop) {
    const float fall = dot(hop->change, e->s.good, CHANNELS_OF(e));
    return fall < -e->k->settling_fall * hop->n_good && *e->s.quiet_count < e->k->young_hops;
}

static void follow_levels(const eeg_cell *e, const judged_hop *hop, float calm) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    for (int i = 0; i < 2 * l; i++) {
        const float memory = larger(smaller(s->age[i % l] - LAG_HOPS, *s->quiet_count + 1), 1);
        s->level[i] += calm * s->good[i % l] / memory * smaller(hop->change[i], e->k->level_rise);
    }
}

/* covariance <- (1 - share) covariance + share huber X'X / TICKS */
static void add_moments(float *covariance, const float *X, float share, float huber, int l,
                        float *row) {
    for (int c = 0; c < l; c++) {
        float column[TICKS];
        for (int t = 0; t < TICKS; t++) column[t] = X[t * l + c];
        apply_transposed(row, X, column, TICKS, l);
        blend(covariance + c * l, 1 - share, share * huber / TICKS, row, l);
    }
}

static void add_quiet(const eeg_cell *e, const judged_hop *hop, float weight, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    float stale = 0;
    for (int c = 0; c < l; c++) {
        const float misfit = fabsf(log_of(s->quiet[c * l + c]) - s->level[c]);
        stale += larger(misfit - e->k->stale_margin, 0) * s->good[c] / hop->n_good;
    }
    *s->quiet_count = smaller(*s->quiet_count * exp_of(-stale) + weight, e->k->quiet_hops);
    const float huber = smaller(e->k->quiet_limit * hop->n_good / hop->distance, 1);
    add_moments(s->quiet, hop->ticks, weight / *s->quiet_count, huber, l, work);
}

static void add_event(const eeg_cell *e, int kind, const judged_hop *hop, float weight, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    const eeg_constants *k = e->k;
    float *seen = take(&work, TICKS * l);
    s->count[kind] = smaller(s->count[kind] + weight, k->event_hops);
    const float share = weight / floored(s->count[kind]);
    const float huber = smaller((k->quiet_limit * hop->n_good + k->event_limit) / hop->distance, 1);
    s->huber[kind] += share * (huber - s->huber[kind]);
    for (int i = 0; i < TICKS * l; i++) seen[i] = hop->ticks[i] - flag(kind == MUSCLE) * hop->ticks[i - l];
    add_moments(s->covariance + kind * l * l, seen, share, huber, l, work);
}

/* The precision, by sweeping each pivot of the loaded covariance at a unit diagonal. */
static void invert(const eeg_cell *e, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    float *scale = take(&work, l), *row = work, *P = s->precision;
    const float n_good = larger(good_count(e), 1);
    const float ridge = e->k->ridge + n_good / (n_good + e->k->shrinkage * *s->quiet_count);
    for (int c = 0; c < l; c++) {
        const float least_variance = e->k->variance_floor * exp_of(s->level[c]);
        const float variance = larger(s->quiet[c * l + c], least_variance);
        scale[c] = s->good[c] / sqrtf(floored(variance * (1 + ridge)));
    }
    for (int i = 0; i < l; i++)
        for (int j = 0; j < l; j++)
            P[i * l + j] = i == j ? 1 : s->quiet[i * l + j] * (scale[i] * scale[j]);
    for (int pivot = 0; pivot < l; pivot++) {
        const float gain = -1 / P[pivot * l + pivot];
        copy(row, P + pivot * l, l);
        row[pivot] -= 1;
        for (int i = 0; i < l; i++) blend(P + i * l, 1, gain * row[i], row, l);
    }
    for (int i = 0; i < l; i++)
        for (int j = 0; j < l; j++)
            P[i * l + j] = (2 * flag(i == j) - P[i * l + j]) * (scale[i] * scale[j]);
}

/* One power step for a kind's components, and Gram-Schmidt among them. Writes their ratios. */
static void refit(const eeg_cell *e, int kind, float *ratios, float *work) {
    const int l = CHANNELS_OF(e), rank = RANKS[kind];
    const eeg_state *s = &e->s;
    const float n_good = good_count(e);
    float *maps = s->maps + FIRSTS[kind] * l, *filters = s->filters + FIRSTS[kind] * l;
    float floors[MUSCLE_RANK];
    for (int i = 0; i < rank; i++) {
        apply_transposed(work, s->precision, s->window + (JUDGED + SEED_SPACING * i) * l, l, l);
        blend(filters + i * l, 1, e->k->seed, work, l);
    }
    multiply(maps, filters, s->covariance + kind * l * l, rank, l, l);
    for (int i = 0; i < rank; i++)
        for (int c = 0; c < l; c++) maps[i * l + c] *= s->good[c] * flag((float)i < n_good);
    multiply(filters, maps, s->precision, rank, l, l);
    for (int i = 0; i < rank; i++)
        floors[i] = floored(e->k->rank_floor * dot(maps + i * l, filters + i * l, l));
    for (int c = 0; c < l; c++) work[c] = exp_of(-s->level[c]);
    for (int i = 0; i < rank; i++) {
        float *map = maps + i * l, *filter = filters + i * l, largest = 1 / TALLEST;
        const float own = larger(dot(map, filter, l), 0), norm = larger(own, floors[i]);
        for (int later = i + 1; later < rank; later++) {
            const float overlap = dot(maps + later * l, filter, l) / norm;
            blend(maps + later * l, 1, -overlap, map, l);
            blend(filters + later * l, 1, -overlap, filter, l);
        }
        blend(map, 1 / sqrtf(norm), 0, map, l);
        blend(filter, 1 / sqrtf(norm), 0, filter, l);
        for (int c = 0; c < l; c++) largest = larger(largest, map[c] * map[c] * work[c]);
        s->floors[FIRSTS[kind] + i] = e->w->gate_visible[FIRSTS[kind] + i] / largest;
        ratios[i] = sqrtf(own) / larger(s->huber[kind], 1 / TALLEST);
    }
}

#endif
