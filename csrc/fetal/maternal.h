/* Find each of the mother's beats, and subtract it. */

#ifndef SURESEP_FETAL_MATERNAL_H
#define SURESEP_FETAL_MATERNAL_H

#include "networks.h"

typedef struct {
    int found;
    float time, odds, height;
    match qrs;
    uint8_t phase[HOP];
} mother;

static inline int is_between(int phase) { return phase < BEFORE - QRS || phase > BEFORE + QRS; }

static const float *qrs_of(const fetal_cell *f, int channel) {
    return f->s.maternal_template + channel * (TEMPLATE + 1) + BEFORE - HALF;
}

/* It takes BANDS l HOP of work. */
static void maternal_inputs(const fetal_cell *f, const float *matches, float *bands) {
    const int l = CHANNELS(f->given), width = MATERNAL_INPUTS;
    float *inputs = f->s.maternal_inputs, power[HOP], live = 0;
    bands_of(f, bands, f->s.signal, SIGNAL_LINE);
    zero(inputs, FRAMES * width);
    for (int c = 0; c < l; c++) {
        const float *x = f->s.signal + (c + 1) * SIGNAL_LINE - HOP, level = level_of(f, c);
        live += sum_of_magnitudes(x, HOP) > 0;
        for (int t = 0; t < HOP; t++) inputs[t / FRAME * width + width - 1] += x[t] != 0;
        for (int b = 0; b < BANDS; b++)
            for (int t = 0; t < FRAMES; t++) {
                const float *frame = bands + (b * l + c) * HOP + t * FRAME;
                const float energy = log_of(1 + dot(frame, frame, FRAME) / FRAME / level);
                float *row = inputs + t * width;
                row[b] += energy;
                row[BANDS + b] = larger(row[BANDS + b], energy);
            }
    }
    live = larger(live, 1);
    f->s.peaks[0] -= PEAK_DECAY, f->s.peaks[1] -= PEAK_DECAY;
    for (int b = 0; b < BANDS; b++) {
        whitened_power(f, power, whitener_of(f, 1, b), bands + b * l * HOP, HOP);
        for (int t = 0; t < FRAMES; t++) {
            float *row = inputs + t * width + b;
            row[0] /= live;
            row[2 * BANDS] = log_of(1 + frame_mean(power, t));
            for (int i = 0; i < 3; i++) row[i * BANDS] = smaller(row[i * BANDS], MAX_LOG_ENERGY);
            for (int i = 0; i < 2 && b == 0; i++)
                f->s.peaks[i] = larger(f->s.peaks[i], row[2 * BANDS * i]);
        }
    }
    for (int t = 0; t < FRAMES; t++, inputs += width) {
        copy(inputs + 3 * BANDS, f->s.peaks, 2);
        for (int i = 0; i < 3 * BANDS + 2; i++) inputs[i] = inputs[i] / 3 - 0.5f;
        copy(inputs + 3 * BANDS + 2, matches + t * FRAME, FRAME);
        inputs[width - 4] = largest_of(f->s.likeness, l);
        for (int i = 0; i < 2; i++) inputs[width - 3 + i] = 3 * f->s.rivalry[i];
        inputs[width - 1] = 1 - inputs[width - 1] / (live * FRAME);
    }
}

/* Where her beat's template starts in the signal's line, or -1 if this hop has none. */
static int find_beat(const fetal_cell *f, mother *her, float min_odds) {
    const float *odds = f->s.maternal_odds, *matches = f->s.maternal_match;
    int start = -1, shift = 0;
    her->odds = min_odds, her->height = -FLT_MAX;
    for (int t = 0; t < HOP; t++) {
        const float own = odds[SINCE + t];
        if (own > her->odds && own >= largest_of(odds + t, SINCE + UNTIL + 1))
            her->odds = own, start = t;
    }
    for (int i = 0; start >= 0 && i <= 2 * SEARCH; i++) {
        const float height = matches[start + i] - SHIFT_COST * fabsf((float)(i - SEARCH));
        if (height > her->height) her->height = height, shift = i;
    }
    return start + shift;
}

/* Add the fit of a new beat's QRS to its line. It takes 10 l QRS + 20 l l + 2 l of work. */
static void fit_qrs(const fetal_cell *f, int start, float *work) {
    const int l = CHANNELS(f->given), n = 2 * QRS, m = 2 * l, first = BEFORE - QRS;
    const float *taper = f->w->qrs_taper;
    float *error = take(&work, l * n), *shapes = take(&work, m * n), *basis = take(&work, m * n);
    float *gram = take(&work, m * m), *scale = take(&work, m);
    const float memory = clamp(f->s.template_total[BEFORE], 1, LIKENESS_BEATS);
    *f->s.beat_likeness = -FLT_MAX;
    for (int c = 0; c < l; c++) {
        float *usual = f->s.maternal_template + c * (TEMPLATE + 1) + first;
        const float *x = f->s.signal + c * SIGNAL_LINE + start + first;
        float *beat = error + c * n, *qrs = shapes + c * n, *slope = qrs + l * n;
        for (int t = 0; t < n; t++) {
            beat[t] = x[t] * taper[t];
            qrs[t] = usual[t] * taper[t];
            slope[t] = (usual[t + 1] - usual[t - 1]) * (taper[t] / 2);
        }
        const float energy = larger(dot(beat, beat, n), TINY);
        const float likeness =
            dot(beat, qrs, n) / sqrtf(energy) / sqrtf(larger(dot(qrs, qrs, n), TINY));
        *f->s.beat_likeness = larger(*f->s.beat_likeness, likeness);
        if (sum_of_magnitudes(beat, n) > 0) {
            float *mean = f->s.likeness + c, *all = usual - first;
            *mean = larger(*mean + (likeness - *mean) / memory, 0);
            const float power = dot(all, all, TEMPLATE) / (TEMPLATE + 1);
            if (*mean < SPOILED_LIKENESS && power > energy * (SPOILED_POWER / n)) {
                for (int t = 0; t < TEMPLATE; t++) all[t] *= SPOILED_SHRINKAGE;
                for (int t = 0; t < n; t++)
                    qrs[t] *= SPOILED_SHRINKAGE, slope[t] *= SPOILED_SHRINKAGE;
            }
        }
        for (int t = 0; t < n; t++) beat[t] = beat[t] != 0 ? beat[t] - qrs[t] : 0;
    }
    for (int half = 0; half < 2; half++)
        multiply(basis + half * l * n, whitener_of(f, 1, 0), shapes + half * l * n, l, l, n);
    const float share = square(smaller(FITTED_CHANNELS / channels_used(f), 1));
    for (int i = 0; i < m * n; i++) basis[i] *= share * (i < l * n ? GAIN_PRIOR : SHIFT_PRIOR);
    for (int i = 0; i < m; i++) {
        apply(gram + i * m, basis, basis + i * n, m, n);
        scale[i] = 1 / sqrtf(gram[i * m + i] + 1);
    }
    whiten(f, gram, gram, scale, m, work);
    multiply(shapes, gram, basis, m, m, n);
    for (int c = 0; c < l; c++) {
        apply(scale, shapes, error + c * n, m, n);
        apply_transposed(basis, shapes, scale, m, n);
        blend(f->s.fit + c * SIGNAL_LINE + start + first, 1, 1, basis, n);
    }
}

/* It takes TEMPLATE of work. */
static void count_rivals(const fetal_cell *f, const uint8_t *phase, float *hers) {
    const float *odds = f->s.maternal_odds + ODDS_LINE + MATERNAL_LAG - SIGNAL_LINE;
    float power[HOP] = {0}, between = 0, likeliest = 0;
    zero(hers, TEMPLATE);
    for (int c = 0; c < CHANNELS(f->given); c++) {
        const float *usual = f->s.maternal_template + c * (TEMPLATE + 1), gain = 1 / level_of(f, c);
        for (int t = 0; t < HOP; t++) power[t] += square(f->s.signal[c * SIGNAL_LINE + t]) * gain;
        for (int t = 0; t < TEMPLATE; t++) hers[t] += square(usual[t]) * gain;
    }
    for (int t = 0; t < HOP; t++)
        if (is_between(phase[t]))
            between = larger(between, power[t]), likeliest = larger(likeliest, odds[t]);
    const int is_rival = between > RIVAL_POWER * largest_of(hers, TEMPLATE);
    f->s.rivalry[0] += ((float)is_rival - f->s.rivalry[0]) / RIVAL_HOPS;
    f->s.rivalry[1] += (likeliest - f->s.rivalry[1]) / RIVAL_HOPS;
}

/* Subtract the template and the fit from the oldest hop, and learn the template. */
static void subtract(const fetal_cell *f, const uint8_t *phase, float *error) {
    const int l = CHANNELS(f->given);
    float *residual = advance(f->s.residual, l, RESIDUAL_LINE), power[HOP];
    float totals[HOP]; /* read first, since two close beats can put one phase in a hop twice */
    for (int t = 0; t < HOP; t++) totals[t] = f->s.template_total[phase[t]];
    for (int c = 0; c < l; c++)
        for (int t = 0; t < HOP; t++) {
            const float x = f->s.signal[c * SIGNAL_LINE + t];
            const float left = x - f->s.maternal_template[c * (TEMPLATE + 1) + phase[t]];
            const int is_known = x != 0 && (totals[t] > 0 || is_between(phase[t]));
            error[c * HOP + t] = x != 0 ? left : 0;
            residual[c * RESIDUAL_LINE + t] = is_known ? left - f->s.fit[c * SIGNAL_LINE + t] : 0;
        }
    whitened_power(f, power, whitener_of(f, 1, 0), residual, RESIDUAL_LINE);
    const float loudness = larger(sum_of(power, HOP) / HOP, TEMPLATE_OUTLIER);
    const float weight = sqrtf(TEMPLATE_OUTLIER / loudness);
    for (int t = 0; t < HOP; t++) {
        if (phase[t] == TEMPLATE) continue;
        const float growth = weight - totals[t] / TEMPLATE_BEATS;
        const float gain = weight / larger(totals[t] + growth, 1e-12f);
        f->s.template_total[phase[t]] += growth;
        for (int c = 0; c < l; c++)
            f->s.maternal_template[c * (TEMPLATE + 1) + phase[t]] += gain * error[c * HOP + t];
    }
}

static void cancel(const fetal_cell *f, mother *her, float min_odds, float *work) {
    const int l = CHANNELS(f->given);
    for (int c = 0; c < l; c++) copy(work + c * TAPS, qrs_of(f, c), TAPS);
    matched(f, &her->qrs, work, 1, f->s.signal, SIGNAL_LINE, work + l * TAPS);
    float *matches = advance(f->s.maternal_match, 1, MATCH_LINE);
    for (int t = 0; t < HOP; t++)
        matches[t] = clamp(her->qrs.output[t] / larger(her->qrs.size, 1), -3, 3);
    maternal_inputs(f, matches, work);
    float *odds = advance(f->s.maternal_odds, 1, ODDS_LINE);
    detect(odds, f->s.maternal_inputs, f->w->maternal_first_weight, MATERNAL_INPUTS, MATERNAL_WIDTH,
           MATERNAL_LAYERS, f->s.maternal_memory, *f->s.hops, work);
    take_sigmoids(odds, HOP);

    const int start = find_beat(f, her, min_odds);
    float *fit = advance(f->s.fit, l, SIGNAL_LINE);
    float *fresh = advance(f->s.remaining, 1, SIGNAL_LINE);
    for (int c = 0; c < l; c++) zero(fit + c * SIGNAL_LINE, HOP);
    for (int t = 0; t < HOP; t++) fresh[t] = larger(fresh[t - 1] - 1, 0);
    her->found = start >= 0;
    her->time = NOW - SIGNAL_LINE + BEFORE + (float)start;
    if (her->found) {
        const float kept = 1 - smaller(square(her->height - 1), MAX_FORGETTING);
        fit_qrs(f, start, work);
        for (int t = 0; t < TEMPLATE; t++) f->s.template_total[t] *= kept;
        for (int t = start; t < SIGNAL_LINE; t++) f->s.remaining[t] = (float)(TEMPLATE - t + start);
    }
    for (int t = 0; t < HOP; t++)
        her->phase[t] = (uint8_t)(TEMPLATE - whole(f->s.remaining[t], TEMPLATE));
    count_rivals(f, her->phase, work);
    subtract(f, her->phase, work);
}

#endif
