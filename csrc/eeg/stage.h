/* The EEG cell on rows at any sample rate. */

#ifndef SURESEP_EEG_STAGE_H
#define SURESEP_EEG_STAGE_H

#include "../common/family.h"
#include "gates.h"
#include "hum.h"
#include "spatial.h"
#include "verifier.h"

enum { HUM = KINDS, SWINGS }; /* their places in `removals`, and hum's in `exclude` */

#define MAX_HOP 1000000

static eeg_cell cell_of(const stream *s, float *state) {
    eeg_cell e;
    e.k = &eeg_parameters_of(s)->k, e.w = &eeg_parameters_of(s)->w, e.info = s->channel_info;
    e.s = eeg_state_parts(state, CHANNELS(s), CHANNELS(s));
    e.rate = s->sample_rate, e.channels = CHANNELS(s);
    e.hop = whole(larger(s->sample_rate / HOPS_A_SECOND + 0.5f, 1), MAX_HOP);
    return e;
}

/* The cell's own view of a row. A step of `limits` or more is a glitch. */
static void centre(const eeg_cell *e, const float *x, const float *limits, float pole) {
    const eeg_state *s = &e->s;
    for (int c = 0; c < CHANNELS_OF(e); c++) {
        float step = 0;
        if (is_finite(x[c])) {
            const float value = clamp(x[c], -LARGEST, LARGEST);
            step = (value - s->last[c]) * s->started[c];
            s->last[c] = value, s->started[c] = 1;
        }
        const int passed = fabsf(step) < limits[c];
        if (step != 0 && step != s->step[c]) s->moved[c] = larger(s->moved[c], 1 + flag(passed));
        s->step[c] = step;
        step = (passed ? step : 0) - s->slope[c] / e->rate;
        s->centred[c] = s->age[c] > 0 ? pole * (s->centred[c] + step) : 0;
    }
}

static void add_to_ticks(const eeg_cell *e, const float *row, int32_t position) {
    const int32_t start = position * TICKS, end = start + TICKS;
    for (int32_t tick = start / e->hop; tick * e->hop < end; tick++) {
        const int32_t from = tick * e->hop, to = from + e->hop;
        const int32_t overlap = (end < to ? end : to) - (start > from ? start : from);
        blend(e->s.ticks + tick * CHANNELS_OF(e), 1, (float)overlap / (float)e->hop, row,
              CHANNELS_OF(e));
    }
}

static void note_removal(const eeg_cell *e, int kind) {
    if (!(whole(e->s.removals[kind], MAX_EXACT) & 1)) e->s.removals[kind] += 1;
}

static void remove_part(const eeg_cell *e, int kind, const float *part, float *removal) {
    if (largest_magnitude(part, CHANNELS_OF(e)) > 0) note_removal(e, kind);
    blend(removal, 1, 1, part, CHANNELS_OF(e));
}

/* Turn `rest` into the part of it that is a huge swing. Returns 0 if there is none. */
static int find_swing(const eeg_cell *e, float *rest, const float *weights, float release) {
    const int l = CHANNELS_OF(e);
    const eeg_constants *k = e->k;
    if (*e->s.quiet_count < k->warm_hops && *e->s.swing == 0) return 0;
    float highest[2][2] = {{0, 0}, {0, 0}}; /* the two largest ratios: below the crown, and of all */
    for (int c = 0; c < l; c++) {
        const float ratio = smaller(rest[c] * rest[c] * weights[c], LARGEST);
        for (int i = e->info[c * INFO_WIDTH + HEIGHT] >= k->crown; i < 2; i++)
            if (ratio > highest[i][1])
                highest[i][1] = smaller(highest[i][0], ratio), highest[i][0] = larger(highest[i][0], ratio);
    }
    const float envelope = larger(*e->s.swing, sqrtf(highest[0][1]));
    const float gate = clamp((envelope - k->swing_height) / k->swing_width, 0, 1);
    const float bound = larger(k->lone_ratio * sqrtf(highest[1][1]), k->lone_height);
    *e->s.swing = envelope * release * flag(envelope * release > k->swing_height);
    if (gate == 0 && highest[1][0] <= bound * bound) return 0;
    for (int c = 0; c < l; c++) {
        const float ratio = smaller(rest[c] * rest[c] * weights[c], LARGEST);
        const float clipped = 1 - bound / larger(sqrtf(ratio), bound);
        rest[c] *= larger(gate * ratio / (ratio + k->swing_floor), clipped);
    }
    return 1;
}

/* Clean n rows of one hop. */
static void emit(const eeg_cell *e, const float *x, int32_t position, int n, const float *exclude,
                 float *y, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    float *row = take(&work, l), *removal = take(&work, l), *part = take(&work, l);
    float *limits = take(&work, l), *weights = work;
    const float pole = exp_of((-1 / e->k->baseline_seconds - *s->corner) / e->rate);
    const float release = exp_of(-1 / (e->k->swing_seconds * e->rate));
    const int is_disturbing = dot(s->line_power, s->notched, LINES) > e->k->disturbing_hum;
    const float any_notched = largest_magnitude(s->notched, LINES);
    int all_go = 1;
    for (int kind = 0; kind < KINDS; kind++) all_go &= exclude[kind] != 0;
    for (int c = 0; c < l; c++) {
        limits[c] = s->age[c] > 1 ? e->k->glitch * exp_of(s->recent[c] / 2) : FLT_MAX;
        weights[c] = s->good[c] / floored(exp_of(s->level[c]));
    }
    hum_poles poles;
    gate_settings gates;
    find_poles(e, &poles);
    set_gates(e, &gates);

    for (int t = 0; t < n; t++, x += l, y += l) {
        centre(e, x, limits, pole);
        copy(row, s->centred, l);
        notch_row(e, &poles, row, part);
        zero(removal, l);
        for (int c = 0; c < l; c++) {
            /* The high-pass has turned the hum's phase, by too much for a notch that is 60 dB deep. */
            const float hum = s->centred[c] - row[c];
            s->hum_baseline[c] += (1 - pole) * (hum - s->hum_baseline[c]);
            part[c] = (hum + s->hum_baseline[c] * any_notched) * s->good[c];
        }
        if (exclude[HUM] != 0)
            remove_part(e, HUM, part, removal);
        else if (!is_disturbing)
            copy(row, s->centred, l);
        add_to_ticks(e, row, position + t);

        const int found = find_artefact(e, &gates, row, exclude, weights, part);
        for (int kind = 0; kind < KINDS; kind++)
            if (found >> kind & 1) note_removal(e, kind);
        blend(removal, 1, 1, part, l);
        blend(row, 1, -1, part, l);
        if (find_swing(e, row, weights, release) && all_go) remove_part(e, SWINGS, row, removal);
        for (int c = 0; c < l; c++) y[c] = x[c] - (fabsf(removal[c]) <= LARGEST ? removal[c] : 0);
    }
    *s->position = (float)(position + n);
}

/* A DC-coupled amplifier's wander would hide the artefacts, so the high-pass rises to meet it. */
static void follow_drift(const eeg_cell *e) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    const float gain = *s->corner * *s->corner * e->k->slope_gain / HOPS_A_SECOND;
    float excess = 0;
    for (int c = 0; c < l; c++) {
        float mean = 0, power = 0, latest = 0;
        for (const float *x = s->window + c; x < s->ticks; x += l) mean += *x, power += *x * *x;
        for (int t = 0; t < TICKS; t++) latest += s->ticks[t * l + c] / TICKS;
        mean /= WINDOW;
        excess += (mean * mean / floored(power / WINDOW) - e->k->drift_share) * s->good[c];
        s->slope[c] = (s->slope[c] + gain * latest) * flag(s->age[c] > 0 && *s->filled > 0);
    }
    const float corner = *s->corner + e->k->drift_gain * excess / larger(good_count(e), 1);
    *s->corner = clamp(corner, 0, e->k->drift_corner);
}

/* Judge a hop, and add it to the levels and, if `learning`, to the covariances and the records.
 * Returns whether it was an event. */
static int learn(const eeg_cell *e, int learning, float *work) {
    const eeg_constants *k = e->k;
    float *inputs = take(&work, DETECTOR_INPUTS), chances[KINDS];
    detect(e, chances, inputs, work);
    const judged_hop hop = take_judged_hop(e, &work);
    const int is_valid = *e->s.filled >= LAG_HOPS && hop.n_good > 0;
    if (is_valid && learning && has_settled(e, &hop)) *e->s.quiet_count = 0;
    const float scale = 2 * flag(*e->s.quiet_count >= k->warm_hops);
    const float quiet = larger(1 - scale * largest_magnitude(chances, KINDS), k->quiet_floor);
    const float calm = flag(is_valid) * larger(quiet, k->busy_share);
    follow_levels(e, &hop, calm);
    follow_loudness(e, calm);
    if (is_valid && learning) add_quiet(e, &hop, quiet, work);
    int is_event = 0;
    for (int kind = 0; kind < KINDS; kind++) {
        const float weight = larger(scale * chances[kind] - 1, 0) * flag(is_valid && learning);
        if (weight > 0) {
            is_event = 1;
            note_event(e, kind, weight, inputs, chances);
            add_event(e, kind, &hop, weight, work);
        }
        count_hop(e, kind, weight);
    }
    return is_event;
}

static void end_hop(const eeg_cell *e, int learning, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    const int changed = survey(e, work), is_event = learn(e, learning, work);
    const int is_young = learning && *s->quiet_count < e->k->warm_hops;
    *s->clock += flag(learning);
    const int is_due = changed || is_young || *s->clock >= e->k->invert_every;
    if (is_due) {
        *s->clock = 0;
        invert(e, work);
    }
    for (int kind = 0; kind < KINDS && (is_due || is_event); kind++) {
        float ratios[MUSCLE_RANK];
        refit(e, kind, ratios, work);
        verify(e, kind, ratios, work);
    }
    retune(e, work);
    follow_drift(e);

    *s->position = 0;
    zero(s->moved, l), zero(s->ticks, TICKS * l);
    if (*s->filled == 0) zero(s->centred, l), zero(s->resonators, NOTCH_PASSES * 2 * LINES * l);
    for (int kind = 0; kind <= SWINGS; kind++)
        s->removals[kind] = (float)(2 * whole(s->removals[kind], MAX_EXACT) % MAX_EXACT);
    /* Every overflow reaches these fields, and the cell then starts afresh. */
    const float size = sum_of(s->line_power, LINES) + sum_of_magnitudes(s->maps, (int)(s->precision - s->maps));
    if (!is_finite(size)) zero(s->position, eeg_state_size(l, l));
}

static int eeg_run(const stream *s, float *state, float *work, const float *rows,
                   const float *steady, int samples, const float *exclude, float *y,
                   float *cleaned) {
    const eeg_cell e = cell_of(s, state);
    (void)steady, (void)cleaned;
    while (samples > 0) {
        const int32_t position = whole(*e.s.position, e.hop - 1), left = e.hop - position;
        const int n = left < samples ? (int)left : samples;
        emit(&e, rows, position, n, exclude, y, work);
        if (n == left) end_hop(&e, !s->frozen, work);
        samples -= n, rows += n * CHANNELS(s), y += n * CHANNELS(s);
    }
    return 0;
}

static void eeg_report(const stream *s, float *state, float *work, int64_t *status) {
    const eeg_cell e = cell_of(s, state);
    const int l = CHANNELS(s), any_moves = largest_magnitude(e.s.age, l) > 0;
    *status++ = *e.s.quiet_count >= e.k->warm_hops, *status++ = 0, *status++ = 0;
    for (int c = 0; c < l; c++) {
        const int is_bad = e.s.loose[c] > 0 || (e.s.age[c] == 0 && any_moves);
        *status++ = is_bad && e.info[c * INFO_WIDTH + LEFT_ALONE] == 0;
    }
    for (int kind = 0; kind <= SWINGS; kind++) *status++ = whole(e.s.removals[kind], MAX_EXACT);
    *status++ = whole(*e.s.position, MAX_HOP);
    for (int line = 0; line < LINES; line++) work[line] = e.s.line_power[line] * e.s.notched[line];
    const float low = largest_magnitude(work, 2), high = largest_magnitude(work + HARMONICS, 2);
    *status++ = low + high > 0 ? (int)(low >= high ? LOW_MAINS : HIGH_MAINS) : 0;
    *status = whole(100 * sum_of(work, LINES) + 0.5f, 100);
}

static int eeg_size(const stream *s) { return eeg_state_size(CHANNELS(s), CHANNELS(s)); }

/* No other part needs as much as the detector. */
static int eeg_work_size(const stream *s) { return DETECTOR_INPUTS + detector_work_size(CHANNELS(s)); }

static int eeg_history_size(const stream *s) { return HISTORY + HISTORY_A_CHANNEL * CHANNELS(s); }

static const family eeg_family = {
    .version = VERSION,
    .parameters = EEG_PARAMETERS,
    .outputs = 0,
    .kinds = KINDS + 1,
    .info_per_channel = INFO_WIDTH,
    .status_words = STATUS_WORDS,
    .delays = 0,
    .moves_each_row = 0,
    .largest = 0,
    .state_size = eeg_size,
    .work_size = eeg_work_size,
    .history_size = eeg_history_size,
    .run = eeg_run,
    .publish = NULL,
    .limit = NULL,
    .matrices = NULL,
    .report = eeg_report,
};

#endif
