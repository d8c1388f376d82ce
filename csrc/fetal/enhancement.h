/* Bring out the fetal beats in what is left, with filters that the tracker's beats teach. */

#ifndef SURESEP_FETAL_ENHANCEMENT_H
#define SURESEP_FETAL_ENHANCEMENT_H

#include "maternal.h"

enum { EVIDENCE, FAST_MATCH, SLOW_MATCH, LOUDNESS, COVERAGE }; /* the traces */
/* Where each group starts in a row of the fetal network's inputs */
enum { ENERGIES = 4 * FRAME, USUAL = ENERGIES + 2 * BANDS + 1, TIMING = USUAL + 3 };

typedef struct {
    match qrs[2]; /* by the fast covariance and by the slow one */
    float summary[4], live, excess;
} enhanced;

/* Returns 1 if any channel is used. It takes l of work. */
static float choose_channels(const fetal_cell *f, float *present) {
    const int l = CHANNELS(f->given);
    float best = 0;
    for (int c = 0; c < l; c++) {
        const float *x = f->s.residual + (c + 1) * RESIDUAL_LINE - HOP - 2 * HALF;
        int count = 0;
        for (int t = 0; t < HOP + 2 * HALF; t++) count += x[t] != 0;
        present[c] = (float)count;
    }
    const float enough = larger(largest_of(present, l) - MAX_MISSING, HALF);
    for (int c = 0; c < l; c++)
        if (present[c] >= enough) best = larger(best, f->s.likeness[c]);
    for (int c = 0; c < l; c++) {
        const float *R = f->s.covariance + (BANDS + 1) * l * l;
        int is_ecg = f->s.likeness[c] >= MIN_LIKENESS_SHARE * best;
        for (int j = 0; j < l && !is_ecg; j++) {
            const float own = larger(R[c * l + c], TINY), other = larger(R[j * l + j], TINY);
            is_ecg = j != c && square(R[c * l + j] / (sqrtf(own) * sqrtf(other))) > MIN_SHARED;
        }
        f->s.used[c] = present[c] >= enough && is_ecg;
    }
    return largest_of(f->s.used, l);
}

/* `loudness` is each whitened power by the last hop's whiteners. It takes l + 4 l l of work. */
static void update_covariances(const fetal_cell *f, const float *bands, const float *loudness,
                               float live, float *work) {
    const int l = CHANNELS(f->given);
    float *scale = take(&work, l), weighted[HOP];
    *f->s.age = smaller(*f->s.age + live, LEARNING_HOPS);
    for (int which = 0; which < 2 * BANDS; which++, loudness += HOP) {
        const int slow = which / BANDS;
        const float *x = bands + which % BANDS * l * HOP;
        const float limit = slow ? SLOW_OUTLIER : FAST_OUTLIER;
        const float memory = slow ? SLOW_HOPS : channels_used(f) + FAST_HOPS;
        const float gain = live / smaller(memory, larger(*f->s.age, 1));
        const float quietness = clamp(sum_of(loudness, HOP) / HOP / QUIET, MAX_SHRINKAGE, 1);
        const float shrinkage = slow && live > 0 ? quietness : 1;
        float *R = f->s.covariance + which * l * l, weights[HOP];
        for (int t = 0; t < HOP; t++) weights[t] = limit / larger(loudness[t], limit);
        for (int i = 0; i < l; i++) {
            for (int t = 0; t < HOP; t++) weighted[t] = x[i * HOP + t] * weights[t];
            for (int j = 0; j <= i; j++) {
                const float old = R[i * l + j] * shrinkage, now = dot(weighted, x + j * HOP, HOP);
                R[i * l + j] = R[j * l + i] = old + gain * (now / HOP - old);
            }
            const float power = R[i * l + i] + POWER_FLOOR * level_of(f, i);
            scale[i] = f->s.used[i] / sqrtf(larger(power, TINY));
        }
        whiten(f, f->s.whitener + which * l * l, R, scale, l, work);
    }
}

static void band_powers(const fetal_cell *f, float *power, const float *bands) {
    for (int which = 0; which < 2 * BANDS; which++)
        whitened_power(f, power + which * HOP, whitener_of(f, which / BANDS, which % BANDS),
                       bands + which % BANDS * CHANNELS(f->given) * HOP, HOP);
}

/* Scale a vector to unit length, and return the length that it had. */
static float normalise(float *v, int n) {
    const float norm = sqrtf(larger(dot(v, v, n), 1e-20f));
    for (int i = 0; i < n; i++) v[i] /= norm;
    return norm;
}

static float fetal_sharpness(const fetal_cell *f) {
    float qrs[TAPS];
    apply_transposed(qrs, f->s.fetal_qrs, f->s.lead, CHANNELS(f->given), TAPS);
    for (int t = 0; t < TAPS - 1; t++) qrs[t] = qrs[t + 1] - qrs[t];
    return smaller(sharpness(qrs, TAPS - 1, 1e-12f), 3);
}

static void turn_upright(const fetal_cell *f) {
    const int l = CHANNELS(f->given);
    float qrs[TAPS], sum = 0, high = -FLT_MAX, low = FLT_MAX;
    apply_transposed(qrs, f->s.fetal_template, f->s.lead, l, TAPS);
    for (int t = 0; t < TAPS; t++) sum += qrs[t], high = larger(high, sum), low = smaller(low, sum);
    if (high + low < -CLEAR_LEAN * (high - low))
        for (int c = 0; c < l; c++) f->s.lead[c] = -f->s.lead[c];
}

static void fetal_ecg(const fetal_cell *f, const float *field) {
    const int l = CHANNELS(f->given);
    float size = 0;
    for (int c = 0; c < l; c++) size = larger(size, fabsf(field[c]) * f->s.used[c]);
    zero(f->s.ecg, HOP);
    accumulate(f->s.ecg, f->s.lead, l, f->s.residual + RESIDUAL_LINE - HOP, RESIDUAL_LINE);
    for (int t = 0; t < HOP; t++) f->s.ecg[t] *= size;
}

/* The beamformer's output for the middle band. Returns its contrast. It takes 2 l of work. */
static float beamform(const fetal_cell *f, float *output, const float *middle, float *work) {
    const int l = CHANNELS(f->given);
    const float *fast = whitener_of(f, 0, 1), *slow = whitener_of(f, 1, 1);
    float *a = take(&work, l), *b = work, *lead = f->s.lead;
    for (int i = 0; i < l; i++) blend(lead, 1, LEAD_SEED, slow + i * l, l);
    apply(a, f->s.fetal_covariance, lead, l, l);
    apply(b, slow, a, l, l);
    const float contrast = normalise(b, l);
    apply_transposed(lead, slow, b, l, l);
    turn_upright(f);
    apply(a, f->s.covariance + (BANDS + 1) * l * l, lead, l, l);
    fetal_ecg(f, a);
    apply(b, fast, a, l, l);
    normalise(b, l);
    apply_transposed(a, fast, b, l, l);
    zero(output, HOP);
    accumulate(output, a, l, middle, HOP);
    return contrast;
}

/* `power` has rows for both covariances' bands, for what was removed, and for the lead's output. */
static void fetal_inputs(const fetal_cell *f, const mother *her, const enhanced *e,
                         const float *power, const float *coverage) {
    float changes[FRAMES][3];
    for (int t = 0; t < FRAMES; t++) {
        float *row = f->s.fetal_inputs + t * FETAL_INPUTS;
        const int phase = her->phase[t * FRAME];
        for (int i = 0, at = t * FRAME; i < FRAME; i++, at++) {
            const float lead = power[(2 * BANDS + 1) * HOP + at];
            row[i] = compressed(e->qrs[0].output[at]);
            row[FRAME + i] = compressed(e->qrs[1].output[at]);
            row[2 * FRAME + i] = log_of(1 + lead * lead);
            row[3 * FRAME + i] = log_of(1 + power[HOP + at]);
        }
        for (int i = 0; i < ENERGIES; i++) row[i] = clamp(row[i], -MAX_LOG_SIZE, MAX_LOG_SIZE);
        for (int i = 0; i <= 2 * BANDS; i++)
            row[ENERGIES + i] = smaller(log_of(1 + frame_mean(power + i * HOP, t)), 12) / 2;
        const float seen[] = {2 * row[ENERGIES + BANDS + 1], frame_mean(row, 2),
                              largest_of(row, FRAME)};
        for (int i = 0; i < 3; i++) {
            row[USUAL + i] = f->s.usual[i * PHASES + phase / FRAME];
            changes[t][i] = (seen[i] - row[USUAL + i]) / USUAL_BEATS;
        }
        row[TIMING] = exp_of(-square((float)(phase - BEFORE - HALF) / QRS));
        row[TIMING + 1] = (float)phase / TEMPLATE;
        row[TIMING + 2] = 1 - frame_mean(coverage, t);
        copy(row + TIMING + 3, e->summary, 4);
    }
    for (int t = 0; t < FRAMES; t++)
        for (int i = 0; i < 3; i++)
            f->s.usual[i * PHASES + her->phase[t * FRAME] / FRAME] += changes[t][i];
}

/* Fill the fetal network's inputs, and the newest hop of every trace but the evidence. */
static void enhance(const fetal_cell *f, const mother *her, enhanced *e, float *work) {
    const int l = CHANNELS(f->given);
    float *bands = take(&work, BANDS * l * HOP), *power = take(&work, (2 * BANDS + 2) * HOP);
    float *traces = advance(f->s.traces, TRACES, TRACE_LINE);
    float *coverage = traces + COVERAGE * TRACE_LINE;
    float *middle = advance(f->s.middle, l, MIDDLE_LINE);
    bands_of(f, bands, f->s.residual, RESIDUAL_LINE);
    band_powers(f, power, bands);
    e->live = choose_channels(f, work);
    update_covariances(f, bands, power, e->live, work);
    band_powers(f, power, bands);
    const float count = channels_used(f), *loudness = power + (BANDS + 1) * HOP;
    const float contrast = beamform(f, power + (2 * BANDS + 1) * HOP, bands + l * HOP, work);

    zero(coverage, HOP);
    for (int c = 0; c < l; c++) {
        const float *residual = f->s.residual + (c + 1) * RESIDUAL_LINE - HOP;
        copy(middle + c * MIDDLE_LINE, bands + (l + c) * HOP, HOP);
        for (int t = 0; t < HOP; t++) {
            work[c * HOP + t] = f->s.signal[c * SIGNAL_LINE + t] - residual[t];
            coverage[t] += residual[t - HALF] != 0 ? f->s.used[c] / count : 0;
        }
    }
    whitened_power(f, power + 2 * BANDS * HOP, whitener_of(f, 1, 1), work, HOP);
    for (int slow = 0; slow < 2; slow++) {
        matched(f, e->qrs + slow, f->s.fetal_template, slow, f->s.residual, RESIDUAL_LINE, work);
        copy(traces + (FAST_MATCH + slow) * TRACE_LINE, e->qrs[slow].output, HOP);
    }
    for (int t = 0; t < HOP; t++) traces[LOUDNESS * TRACE_LINE + t] = log_of(1 + loudness[t]);
    const float sizes[] = {e->qrs[0].size, e->qrs[1].size, contrast, count};
    for (int i = 0; i < 4; i++) e->summary[i] = smaller(log_of(1 + sizes[i]), MAX_LOG_SIZE) - 1.5f;
    e->excess = log_of(larger(sum_of(loudness, HOP) / HOP, 0.1f));
    fetal_inputs(f, her, e, power, coverage);
}

/* Update the fetal template and covariance from the hop that has settled. */
static void adapt_to_beats(const fetal_cell *f, const float *exact, const float *rough,
                           const float *peaked, float live) {
    const int l = CHANNELS(f->given);
    const float sure = sum_of(exact, HOP), broad = larger(sum_of(rough, HOP), 1e-20f);
    float scratch[HOP];
    whitened_power(f, scratch, whitener_of(f, 1, 1), f->s.middle, MIDDLE_LINE);
    const float loudness = larger(sum_of(scratch, HOP) / HOP, FETAL_OUTLIER);
    const float weight = sure * live * FETAL_OUTLIER / loudness;
    *f->s.fetal_total = *f->s.fetal_total * (1 - 1.0f / FETAL_HOPS) + weight;
    const float gain = weight / larger(*f->s.fetal_total, 1e-12f);
    for (int c = 0; c < l; c++) {
        float *h = f->s.fetal_template + c * TAPS, *qrs = f->s.fetal_qrs + c * TAPS;
        float *S = f->s.fetal_covariance + c * l;
        for (int t = 0; t < HOP; t++) scratch[t] = exact[t] / larger(sure, 1e-20f);
        for (int i = 0; i < TAPS; i++) {
            const float *x = f->s.residual + c * RESIDUAL_LINE + i;
            const float blurred = dot(scratch, x, HOP), aligned = dot(peaked, x, HOP);
            h[i] += gain * (blurred + PEAKED_SHARE * (aligned - blurred) - h[i]);
            qrs[i] += gain * (aligned - qrs[i]);
        }
        for (int t = 0; t < HOP; t++)
            scratch[t] = rough[t] / broad * f->s.middle[c * MIDDLE_LINE + t];
        for (int j = 0; j < l; j++)
            S[j] += gain * (dot(scratch, f->s.middle + j * MIDDLE_LINE, HOP) - S[j]);
    }
}

#endif
