/* How much of each component to subtract from a row. */

#ifndef SURESEP_EEG_GATES_H
#define SURESEP_EEG_GATES_H

#include "cell.h"

/* The envelopes. Each is one for every component, but the last. */
enum { ATTACK, RELEASE, FAST_PART, OWN_POWER, WHITENED_POWER };

/* What holds through a hop. A rate is the share of its input that a one-pole mean takes in a row. */
typedef struct {
    float split_rates[COMPONENTS], band_rates[COMPONENTS], band_gains[COMPONENTS];
    float envelope_rates[ENVELOPES], guard_rate;
    float scales[COMPONENTS], spared[COMPONENTS]; /* 1 / threshold, and the fast part's power */
    float usual, needed;                          /* whitened power, and the share to explain */
} gate_settings;

static inline float rate_of(const eeg_cell *e, float seconds) {
    return 1 - exp_of(-1 / (seconds * e->rate));
}

static inline float bounded(float power) {
    return fabsf(power) < TALLEST * TALLEST ? power : TALLEST * TALLEST;
}

static void set_gates(const eeg_cell *e, gate_settings *g) {
    const eeg_weights *w = e->w;
    const eeg_state *s = &e->s;
    const float fast_rate = rate_of(e, e->k->fast_seconds);
    const float coherence_rate = rate_of(e, e->k->coherence_seconds);
    const float per_fact = 3 / log_of(e->k->clear_ratio);
    for (int j = 0, kind = 0; j < COMPONENTS; j++) {
        const float top = (1 + exp_of(1 / (w->gate_band[j] * e->rate))) / 2;
        g->split_rates[j] = rate_of(e, w->gate_split[j]);
        g->band_rates[j] = rate_of(e, w->gate_band[j]);
        g->band_gains[j] = 1 + w->gate_is_fast[j] * (top * top - 1);
        g->envelope_rates[ATTACK * COMPONENTS + j] = rate_of(e, w->gate_attack[j]);
        g->envelope_rates[RELEASE * COMPONENTS + j] = rate_of(e, w->gate_release[j]);
        g->envelope_rates[FAST_PART * COMPONENTS + j] = fast_rate;
        g->envelope_rates[OWN_POWER * COMPONENTS + j] = coherence_rate;
        kind += kind < HEART && j == FIRSTS[kind + 1];
        const float clarity = s->facts[kind * FACTS + RATIO_FACT] * per_fact;
        const float level = exp_of(s->loudness[j]) * clamp(clarity, w->gate_faint[j], 1);
        const float threshold = larger(w->gate_threshold[j] * level, s->floors[j]);
        g->scales[j] = s->strengths[j] / floored(threshold);
        g->spared[j] = w->gate_spared[j] * exp_of(s->loudness[FAST_PART * COMPONENTS + j]);
    }
    g->envelope_rates[ENVELOPES - 1] = coherence_rate;
    g->guard_rate = rate_of(e, e->k->guard_seconds);
    g->usual = e->k->usual_distance * exp_of(s->loudness[ENVELOPES - 1]);
    g->needed = smaller(e->k->chance_dimensions / larger(good_count(e), 1), e->k->max_explained);
}

/* Run a row through the filters and the envelopes. Writes each component, less what is spared. */
static void follow_components(const eeg_cell *e, const gate_settings *g, const float *row, float *y,
                              float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    float powers[ENVELOPES], fast[COMPONENTS];
    apply(y, s->filters, row, COMPONENTS, l);
    for (int j = 0; j < COMPONENTS; j++) {
        y[j] = clamp(y[j], -TALLEST, TALLEST);
        s->slow[j] += g->split_rates[j] * (y[j] - s->slow[j]);
        const float is_fast = e->w->gate_is_fast[j], fed = y[j] - is_fast * s->slow[j];
        s->smooth[j] += g->band_rates[j] * (fed - s->smooth[j]);
        const float band = clamp((is_fast * fed - s->smooth[j]) * g->band_gains[j], -TALLEST, TALLEST);
        fast[j] = y[j] - s->slow[j];
        powers[ATTACK * COMPONENTS + j] = powers[RELEASE * COMPONENTS + j] = band * band;
        powers[FAST_PART * COMPONENTS + j] = fast[j] * fast[j];
        powers[OWN_POWER * COMPONENTS + j] = y[j] * y[j];
    }
    powers[ENVELOPES - 1] = bounded(fabsf(quadratic(s->precision, row, l, work)));
    for (int i = 0; i < ENVELOPES; i++)
        s->envelopes[i] += g->envelope_rates[i] * (powers[i] - s->envelopes[i]);
    blend(s->energies + (LAG_HOPS - 1) * ENVELOPES, 1, 1, powers, ENVELOPES);
    for (int j = 0; j < COMPONENTS; j++) {
        const float power = larger(s->envelopes[FAST_PART * COMPONENTS + j], fast[j] * fast[j]);
        y[j] -= fast[j] * smaller(g->spared[j] / floored(power), 1);
    }
}

/* Writes each component's gate, and the whitened power that each kind's gates pass. */
static void open_gates(const eeg_cell *e, const gate_settings *g, float *gates, float *taken) {
    const float *envelopes = e->s.envelopes;
    for (int j = 0; j < COMPONENTS; j++)
        gates[j] = larger(envelopes[j], envelopes[RELEASE * COMPONENTS + j]) * g->scales[j];
    for (int kind = 0; kind < KINDS; kind++) {
        const float shared = e->k->shared_power * sum_of(gates + FIRSTS[kind], RANKS[kind]);
        taken[kind] = 0;
        for (int j = FIRSTS[kind]; j < FIRSTS[kind] + RANKS[kind]; j++) {
            const float height = larger(larger(gates[j], shared), 1);
            gates[j] = (1 - 1 / (height * height)) * e->s.strengths[j];
            taken[kind] += gates[j] * envelopes[OWN_POWER * COMPONENTS + j];
        }
    }
}

/* Scale the artefact so that subtracting it adds little power. `weights` are 1 / level. */
static void guard(const eeg_cell *e, const gate_settings *g, const float *row, const float *weights,
                  float *artefact) {
    const int l = CHANNELS_OF(e);
    const float n_good = larger(good_count(e), 1);
    float products[2] = {0, 0}, *means = e->s.guard;
    for (int c = 0; c < l; c++) {
        const float weighted = artefact[c] * (weights[c] / n_good);
        products[0] += row[c] * weighted, products[1] += artefact[c] * weighted;
    }
    for (int i = 0; i < 2; i++) means[i] += g->guard_rate * (bounded(products[i]) - means[i]);
    const float scale = means[0] + sqrtf(means[0] * means[0] + e->k->max_added * means[1]);
    blend(artefact, smaller(scale / floored(means[1]), 1), 0, artefact, l);
}

/* artefact[l]: that of the `wanted` kinds in a row. Returns a bit for each kind that is in it. */
static int find_artefact(const eeg_cell *e, const gate_settings *g, const float *row,
                         const float *wanted, const float *weights, float *artefact) {
    const int l = CHANNELS_OF(e);
    float y[COMPONENTS], gates[COMPONENTS], taken[KINDS];
    follow_components(e, g, row, y, artefact);
    open_gates(e, g, gates, taken);
    zero(artefact, l);
    int found = 0;
    for (int kind = 0; kind < KINDS; kind++) {
        if (taken[kind] == 0 || wanted[kind] == 0) continue;
        const float explained = taken[kind] + taken[kind == MUSCLE ? BLINKS : MUSCLE];
        const float rest = e->s.envelopes[ENVELOPES - 1] - g->usual - explained;
        const float coherent = clamp(2 - rest * g->needed / floored(taken[kind]), 0, 1);
        const int first = FIRSTS[kind], end = first + RANKS[kind];
        for (int j = first; j < end; j++)
            y[j] = gates[j] * coherent * (y[j] - dot(artefact, e->s.filters + j * l, l));
        for (int j = first; j < end; j++) {
            blend(artefact, 1, y[j], e->s.maps + j * l, l);
            found |= (y[j] != 0) << kind;
        }
    }
    guard(e, g, row, weights, artefact);
    return found;
}

/* At the end of a hop: move each envelope's level towards the judged hop's. */
static void follow_loudness(const eeg_cell *e, float calm) {
    const eeg_state *s = &e->s;
    const float step = e->k->loudness_step;
    for (int i = 0; i < ENVELOPES; i++) {
        const float change = clamp(log_of(s->energies[i] / (float)e->hop) - s->loudness[i], -step, step);
        s->loudness[i] += change * flag(s->energies[i] > 0) * calm / e->k->loudness_hops;
    }
    memmove(s->energies, s->energies + ENVELOPES, sizeof(float) * (LAG_HOPS - 1) * ENVELOPES);
    zero(s->energies + (LAG_HOPS - 1) * ENVELOPES, ENVELOPES);
}

#endif
