/* Mains hum: a resonator for each harmonic of 50 and of 60 Hz. */

#ifndef SURESEP_EEG_HUM_H
#define SURESEP_EEG_HUM_H

#include "cell.h"

#define PI 3.14159265f

typedef struct {
    float real[LINES], imaginary[LINES]; /* of each pole, and 0 for a line that cannot appear */
    float gain;                          /* 1 - rho */
} hum_poles;

/* sin(2 pi turns), to 1e-7. */
static NOT_INLINED float sine(float turns) {
    turns -= floorf(turns + 0.25f);
    const float x = 2 * PI * (turns > 0.25f ? 0.5f - turns : turns);
    float sum = 1;
    for (int n = 13; n > 1; n -= 2) sum = 1 - sum * x * x / (float)(n * (n - 1));
    return x * sum;
}

static inline float harmonic(int line) { return (float)(line % HARMONICS + 1); }
static inline float nominal(int line) {
    return harmonic(line) * (line < HARMONICS ? LOW_MAINS : HIGH_MAINS);
}
static inline float folded(float hertz, float rate) {
    return fabsf(hertz - rate * floorf(hertz / rate + 0.5f));
}
static inline float tuned(const eeg_cell *e, int line) {
    return nominal(line) * (1 + *e->s.mains_error);
}

static void find_poles(const eeg_cell *e, hum_poles *poles) {
    const float radius = exp_of(-PI * e->k->notch_width / e->rate), half = e->rate / 2;
    poles->gain = 1 - radius;
    for (int line = 0; line < LINES; line++) {
        const float seen = folded(nominal(line), e->rate), turns = tuned(e, line) / e->rate;
        const int passed = nominal(line) < half || harmonic(line) <= e->k->folded_harmonics;
        const int eligible = passed && seen >= e->k->lowest_line && seen < half - e->k->notch_width;
        poles->real[line] = eligible ? radius * sine(turns + 0.25f) : 0;
        poles->imaginary[line] = eligible ? radius * sine(turns) : 0;
    }
}

/* Take the hum out of a row, in place. `hum` is scratch for a row. */
static void notch_row(const eeg_cell *e, const hum_poles *poles, float *RESTRICT row,
                      float *RESTRICT hum) {
    const int l = CHANNELS_OF(e);
    for (int pass = 0; pass < NOTCH_PASSES; pass++) {
        zero(hum, l);
        for (int line = 0; line < LINES; line++) {
            const float a = poles->real[line], b = poles->imaginary[line], on = e->s.notched[line];
            float *re = e->s.resonators + (2 * pass * LINES + line) * l, *im = re + LINES * l;
            if (pass ? on == 0 : a == 0 && b == 0) continue;
            for (int c = 0; c < l; c += LANES) {
                const int width = least(LANES, l - c);
                const lanes fed = poles->gain * load_some(row + c, width);
                const lanes x = load_some(re + c, width), y = load_some(im + c, width);
                const lanes turned = a * x - b * y;
                store_some(re + c, turned + fed, width);
                store_some(im + c, b * x + a * y, width);
                store_some(hum + c, load_some(hum + c, width) + on * (2 * turned + fed), width);
            }
        }
        blend(row, 1, -1, hum, l);
    }
}

/* At the end of a hop: which lines to notch, and at what frequency. */
static void retune(const eeg_cell *e, float *weights) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    const eeg_constants *k = e->k;
    const float n_good = larger(good_count(e), 1);
    float errors[LINES], ranks[LINES], seen[LINES], pulls = 0, error = 0;
    for (int c = 0; c < l; c++) {
        float sum = exp_of(s->recent[c]);
        for (int i = c; i < 2 * LINES * l; i += l)
            sum += s->resonators[i] * s->resonators[i] + s->phasors[i] * s->phasors[i];
        weights[c] = s->good[c] / floored(sum * n_good);
    }
    for (int line = 0; line < LINES; line++) {
        const float *re = s->resonators + line * l, *im = re + LINES * l;
        const float *was_re = s->phasors + line * l, *was_im = was_re + LINES * l;
        float along = 0, across = 0, power = 0;
        for (int c = 0; c < l; c++) {
            along += weights[c] * (re[c] * was_re[c] + im[c] * was_im[c]);
            across += weights[c] * (im[c] * was_re[c] - re[c] * was_im[c]);
            power += weights[c] * (re[c] * re[c] + im[c] * im[c] + was_re[c] * was_re[c] +
                                   was_im[c] * was_im[c]);
        }
        const float turns = tuned(e, line) / e->rate * (float)e->hop, scale = 2 / floored(power);
        const float a = sine(turns + 0.25f) * scale, b = sine(turns) * scale;
        const float ahead = across * a - along * b;
        const float rate = clamp(power * flag(*s->quiet_count < k->young_hops), 1 / k->hum_hops, MAX_RATE);
        s->turns[line] += rate * (along * a + across * b - s->turns[line]);
        s->turns[LINES + line] += rate * (ahead - s->turns[LINES + line]);
        s->line_power[line] += rate * (power - s->line_power[line]);
        errors[line] = ahead / (2 * PI * turns), seen[line] = folded(tuned(e, line), e->rate);
        ranks[line] = s->line_power[line] * (1 - (harmonic(line) + (float)line / LINES) / 50);
        ranks[line] *= 1 + INCUMBENCY * s->notched[line];
    }
    for (int line = 0; line < LINES; line++) {
        float leak = 0;
        for (int other = 0; other < LINES; other++) {
            const float apart = 2 * (seen[line] - seen[other]) / k->notch_width;
            if (ranks[other] > ranks[line])
                leak = larger(leak, s->line_power[other] / (1 + apart * apart));
        }
        const float needed = k->coherence - k->coherence_slack * s->notched[line];
        const float a = s->turns[line], b = s->turns[LINES + line], power = s->line_power[line];
        s->notched[line] = flag(a * a + b * b > needed * needed && power > k->leak_margin * leak);
        const float pull = power * s->notched[line] * flag(harmonic(line) <= 2);
        pulls += pull, error += pull * errors[line];
    }
    error = *s->mains_error + k->clock_gain * error / floored(pulls);
    *s->mains_error = clamp(error, -k->clock_error, k->clock_error);
    copy(s->phasors, s->resonators, 2 * LINES * l);
    for (int row = 2 * LINES; row < 2 * LINES * NOTCH_PASSES; row++)
        if (s->notched[row % LINES] == 0) zero(s->resonators + row * l, l);
}

#endif
