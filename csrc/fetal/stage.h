/* The fetal cell: rows of abdominal ECG in, and rows of beats and rates out. */

#ifndef SURESEP_FETAL_STAGE_H
#define SURESEP_FETAL_STAGE_H

#include "../common/family.h"
#include "conditioning.h"
#include "decisions.h"

static int fetal_size(const stream *s) { return fetal_state_size(CHANNELS(s), SOURCES(s)); }

/* Without its window the cell would meet a step, so all of the state is kept. */
static int fetal_history_size(const stream *s) { return (void)s, 0; }

/* The most that any stage takes, and a vector more, which a short row may be read as. */
static int fetal_work_size(const stream *s) {
    const int l = CHANNELS(s), length = grid_at(s->sample_rate).bins + KERNEL_BINS;
    const int conditioning = 2 * l * (HOP + length) + 2 * HUM_LINES * HOP;
    const int filtering = 20 * l * l + (10 * QRS + 2) * l + (2 * BANDS + 2) * HOP;
    const int most = conditioning > filtering ? conditioning : filtering;
    return (most > 5 * FRAMES * FETAL_WIDTH ? most : 5 * FRAMES * FETAL_WIDTH) + 8;
}

static NOT_INLINED void fetal_update(const stream *s, const grid *g, float *state, float *work) {
    const int l = CHANNELS(s);
    const fetal_parameters *p = fetal_parameters_of(s);
    const fetal_cell cell = {s, &p->k, &p->w, fetal_state_parts(state, l, l)}, *f = &cell;
    mother her;
    enhanced e;
    tracked next;
    advance_clock(f);
    resample(f, g, work, work + l * HOP, work + 2 * l * HOP);
    condition(f, work, work + l * HOP, work + 2 * l * HOP);
    cancel(f, &her, min_odds(f), work);
    enhance(f, &her, &e, work);
    track(f, &next, e.qrs[1].size, work);
    adapt_to_beats(f, next.exact, next.rough, next.peaked, e.live);
    if (her.found) judge_maternal(f, &her, &e, work);
    if (next.found) judge_fetal(f, &her, &e, &next, work);
    show(f, &her, &e);
    for (float *age = f->s.events; age < f->s.events + 2; age++) {
        const float place = g->first + *f->s.phase + (HOP + 0.5f - *age) * g->ratio;
        if (*age > 0) *age = ((float)g->bins - place - 0.5f) * (float)g->rows + 0.5f;
    }
    slide(f, g);
    const int learned = (int)(f->s.end - f->s.signal);
    if (!is_finite(sum_of_magnitudes(f->s.signal, learned))) zero(f->s.signal, learned);
}

static int fetal_run(const stream *s, float *state, float *work, const float *rows,
                     const float *steady, int samples, const float *exclude, float *y,
                     float *cleaned) {
    const int l = CHANNELS(s);
    const fetal_state at = fetal_state_parts(state, l, l);
    const grid g = grid_at(s->sample_rate);
    (void)steady, (void)exclude, (void)cleaned;
    for (int t = 0; t < samples; t++, rows += l, y += OUTPUTS) {
        const int filled = whole(*at.filled, g.bins * g.rows - 1);
        float *bin = at.window + filled / g.rows;
        int is_whole = 1;
        for (int c = 0; c < l; c++) {
            const int present = fabsf(rows[c]) < MISSING;
            bin[c * WINDOW] += present ? rows[c] / (float)g.rows : 2 * MISSING;
            is_whole &= present;
        }
        if (!is_whole) *at.skipped = smaller(*at.skipped + 1, (float)MAX_EXACT);
        *at.filled = (float)(filled + 1);
        y[0] = at.events[0], y[1] = at.events[1];
        y[2] = y[0] > 0 ? at.events[2] : at.shown[0];
        y[3] = at.shown[1], y[4] = at.shown[2];
        zero(at.events, 3);
        if (filled + 1 == g.bins * g.rows) fetal_update(s, &g, state, work);
    }
    return 0;
}

/* After the channels that are not in use: the reason, and the fetal lead's age in microseconds. */
static void fetal_report(const stream *s, float *state, float *work, int64_t *status) {
    const int l = CHANNELS(s);
    const fetal_state at = fetal_state_parts(state, l, l);
    (void)work;
    *status++ = at.shown[0] > 0;
    *status++ = 0;
    *status++ = whole(*at.skipped, MAX_EXACT);
    for (int c = 0; c < l; c++) *status++ = *at.age > 0 && at.used[c] == 0;
    *status++ = whole(*at.reason + LEARNING, NO_FETUS);
    const grid g = grid_at(s->sample_rate);
    const float waiting = (*at.filled / (float)g.rows - g.first - *at.phase) / g.ratio;
    *status = whole((waiting + (SIGNAL_LINE - 0.5f)) * (1e6f / RATE), MAX_EXACT);
}

static const family fetal_family = {
    .version = VERSION,
    .parameters = FETAL_PARAMETERS,
    .outputs = OUTPUTS,
    .status_words = 2,
    .delays = 2,
    .state_size = fetal_size,
    .work_size = fetal_work_size,
    .history_size = fetal_history_size,
    .run = fetal_run,
    .report = fetal_report,
};

#endif
