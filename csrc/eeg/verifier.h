/* Whether a kind is really there: the record of its events, and the network that reads it. */

#ifndef SURESEP_EEG_VERIFIER_H
#define SURESEP_EEG_VERIFIER_H

#include "detector.h"

static const int FIRST_VIEWS[KINDS] = {STEP_PEAK, WHITENED_PEAK, EDGE_PEAK, EDGE_PEAK};

/* lobe[2]: the power of a view's peak, with its sign and without. A high-pass's rebound has none. */
static void first_lobe(const eeg_cell *e, const float *view, float *lobe) {
    const float peak = 2 * view[CORE / 2], sign = flag(peak > 0) - flag(peak < 0);
    float before = 0;
    for (int i = 0; i < JUDGED / COARSE; i++) before = larger(before, -sign * view[CORE + i]);
    const float height = larger(fabsf(peak) - e->k->rebound * before, 0);
    lobe[1] = height * height, lobe[0] = sign * lobe[1];
}

/* Add the judged hop to a kind's record. `inputs` are the detector's: its views, then its context. */
static void note_event(const eeg_cell *e, int kind, float weight, const float *inputs,
                       const float *chances) {
    const eeg_state *s = &e->s;
    const int is_known = s->seen[kind] > 0;
    const int view = is_known ? VIEWS - KINDS + kind : FIRST_VIEWS[kind];
    s->seen[kind] = smaller(s->seen[kind] + weight, e->k->typical_hops);
    const float share = weight / floored(s->seen[kind]);
    float hop[TYPICAL];
    hop[0] = inputs[view * VIEW_INPUTS + CORE / 2];
    copy(hop + 1, inputs + (view + 1) * VIEW_INPUTS - DESCRIPTORS, DESCRIPTORS);
    copy(hop + CHANCES_PLACE, chances, KINDS);
    copy(hop + CHANCES_PLACE + KINDS, inputs + VIEWS * VIEW_INPUTS, SETTING);
    hop[TYPICAL - 1] = s->was_on[kind] * log_of(s->since[kind] + 2);
    blend(s->typical + kind * TYPICAL, 1 - share, share, hop, TYPICAL);
    first_lobe(e, inputs + view * VIEW_INPUTS, hop);
    blend(s->sides + 2 * kind, 1 - share, share, hop, 2);
    s->trust[kind] = larger(s->trust[kind] - weight / (s->count[kind] + 1), 0);
    if (!is_known || s->was_on[kind] != 0) return;

    if (s->since[kind] >= e->k->apart_hops) s->earlier[kind] = s->count[kind];
    s->returns[kind] = smaller(s->returns[kind] + 1, e->k->typical_returns);
    const float period = log_of(s->since[kind] + 1), moments[2] = {period, period * period};
    blend(s->periods + 2 * kind, 1 - 1 / s->returns[kind], 1 / s->returns[kind], moments, 2);
}

static void count_hop(const eeg_cell *e, int kind, float weight) {
    const eeg_state *s = &e->s;
    const int is_onset = flag(weight > 0) > s->was_on[kind];
    s->since[kind] = is_onset ? 0 : smaller(s->since[kind] + 1, e->k->longest_period);
    s->was_on[kind] = flag(weight > 0);
}

static int is_tall(const eeg_cell *e, int kind, float height) {
    return e->s.typical[kind * TYPICAL + HEIGHT_PLACE] >= 2 * log_of(height) / 3;
}

static int is_focal(const eeg_cell *e, int kind) {
    const int l = CHANNELS_OF(e);
    const float *map = e->s.maps + FIRSTS[kind] * l, power = floored(dot(map, map, l));
    float focus = 0;
    for (int c = 0; c < l; c++) focus += (map[c] * map[c] / power) * (map[c] * map[c] / power);
    return focus > e->k->max_focus && good_count(e) > e->k->sparse_cap;
}

/* Whether one clear blink has ended, and no other has been judged yet. */
static int awaits_second(const eeg_cell *e) {
    const eeg_state *s = &e->s;
    const float chance = s->typical[BLINKS * TYPICAL + CHANCES_PLACE + BLINKS];
    const int is_first = s->earlier[BLINKS] < e->k->min_repeat && s->trust[BLINKS] == 0;
    const int has_ended = s->was_on[BLINKS] == 0 && s->since[BLINKS] >= e->k->apart_hops;
    return is_first && has_ended && chance > e->k->lone_chance && !is_focal(e, BLINKS);
}

/* What no answer of the network overrules: one movement, one electrode, a faint heart, or blinks
 * that look more like saccades. */
static int is_plausible(const eeg_cell *e, int kind) {
    const eeg_constants *k = e->k;
    const float count = e->s.count[kind], earlier = e->s.earlier[kind];
    if (count == 0 || kind == MUSCLE) return count > 0;
    if (kind == HEART) return is_tall(e, kind, k->tall_beat);
    const float *chances = e->s.typical + kind * TYPICAL + CHANCES_PLACE;
    if (kind == BLINKS && chances[SACCADES] > chances[BLINKS]) return 0;
    const int is_alone = smaller(earlier, count - earlier) < k->min_repeat && count < k->ample_hops;
    return count >= k->min_hops && !is_alone && !is_focal(e, kind);
}

/* Write a kind's facts, its trust, and its components' strengths, given their ratios. */
static void verify(const eeg_cell *e, int kind, const float *ratios, float *work) {
    const eeg_state *s = &e->s;
    const eeg_weights *w = e->w;
    const float *typical = s->typical + kind * TYPICAL, *periods = s->periods + 2 * kind;
    float *evidence = take(&work, TYPICAL + FACTS), *first = take(&work, VERIFIER_UNITS);
    float *facts = evidence + TYPICAL;
    copy(evidence, typical, TYPICAL);
    facts[0] = soft_log(s->seen[kind]);
    facts[1] = soft_log(s->returns[kind]);
    facts[RATIO_FACT] = soft_log(ratios[0]);
    facts[3] = periods[0] / 2;
    facts[4] = 2 * sqrtf(larger(periods[1] - periods[0] * periods[0], 0) + 0.01f);
    facts[5] = typical[0];
    copy(s->facts + kind * FACTS, facts, FACTS);

    rectified_layer(first, w->verifier_first_weight, w->verifier_first_bias + kind * VERIFIER_UNITS,
                    evidence, VERIFIER_UNITS, TYPICAL + FACTS);
    rectified_layer(work, w->verifier_second_weight, w->verifier_second_bias + kind * VERIFIER_OUTPUTS,
                    first, VERIFIER_OUTPUTS, VERIFIER_UNITS);
    const float chance = sigmoid(dot(work, w->verifier_head + kind * VERIFIER_OUTPUTS, VERIFIER_OUTPUTS));
    const float *sides = s->sides + 2 * kind;
    const int is_one_sided = kind == BLINKS && fabsf(sides[0]) > e->k->min_sided * sides[1];
    const int is_clear = is_tall(e, kind, e->k->tall_blink);
    const float if_sided = is_clear ? e->k->tall_chance : e->k->sided_chance;
    const float needed = is_one_sided ? if_sided : e->k->min_chance;
    const float vote = smaller((chance - needed) / e->k->chance_width, 1);
    s->trust[kind] = larger(s->trust[kind], vote * flag(is_plausible(e, kind)));
    for (int i = 0, j = FIRSTS[kind]; i < RANKS[kind]; i++, j++) {
        const float stands_out = clamp(ratios[i] / w->gate_min_ratio[j] - 1, 0, 1);
        s->strengths[j] = smaller(2 * s->trust[kind], 1) * stands_out;
    }
    if (kind != BLINKS || !awaits_second(e)) return;
    s->strengths[FIRSTS[kind]] = 1;
    s->floors[FIRSTS[kind]] = larger(s->floors[FIRSTS[kind]], e->k->lone_share * ratios[0]);
}

#endif
