/* Admission of a new source to an output that was empty. */

#ifndef SURESEP_BLOCK_ADMISSION_H
#define SURESEP_BLOCK_ADMISSION_H

#include "readout.h"
#include "window.h"

static inline int admission_size(int l, int m) { return m * m + l * m + 2 * l; }

/* Give the loudest output to a new source and return 1, if the measured window holds one. */
static int admit(const window *w, const block_state *s, const block_constants *k,
                 float least_power, int l, int m, float *work) {
    float *C = take(&work, m * m), *R = take(&work, l * m);
    int j = 0;
    zero(R, l * m);
    for (int start = 0; start < WINDOW; start += TILE(w)) {
        load_tile(w, start, s->centre, w->mean, s->scale, s->B, l, m);
        correlate(R, m, 1 / w->rows, w->x, l, w->y, m, PITCH(w), own_rows(w, start));
    }
    multiply(C, s->B, R, m, l, m);
    for (int i = 1; i < m; i++) j = C[i * m + i] > C[j * m + j] ? i : j;
    const float power = C[j * m + j], gain = 1 / sqrtf(power);
    if (!(power > least_power)) return 0;
    for (int i = 0; i < m; i++) {
        const float share = i == j ? 0 : C[i * m + j] / power;
        const float rest = i == j ? 0 : k->leak_onset * C[i * m + i] - share * C[i * m + j];
        const float interference = share * share * (s->power[2 * j] + s->power[2 * j + 1]) / 4;
        if (!(rest < squared(k->loud_level) && interference < k->separated_interference)) return 0;
    }
    for (int i = 0; i < m; i++)
        if (i != j) blend(s->B + i * l, 1, -C[i * m + j] / power, s->B + j * l, l);
    blend(s->B + j * l, gain, 0, s->B + j * l, l);
    for (int c = 0; c < l; c++) s->R[c * m + j] = R[c * m + j] * gain;
    copy(R, s->R, l * m);
    publish(s, R, k, 1, l, m, work);
    return 1;
}

#endif
