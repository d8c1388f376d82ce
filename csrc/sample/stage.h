/* The stage of rls, easi, deep-rls and deep-easi: one layer a row, and an update once a block. */

#ifndef SURESEP_SAMPLE_STAGE_H
#define SURESEP_SAMPLE_STAGE_H

#include "../common/family.h"
#include "cell.h"

static int sample_stage_size(const stream *s) { return sample_state_size(CHANNELS(s), SOURCES(s)); }

static int sample_work_size(const stream *setup) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    return row_work_size(l, m) + whitening_work_size(l, m) + LANES;
}

static void sample_run(const stream *setup, float *state, float *work, const float *rows,
                       const float *steady, int samples, const float *exclude, float *y,
                       float *cleaned) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const sample_state s = sample_state_parts(state, l, m);
    zero(work, GROUPED(m));
    for (; samples > 0; samples--, rows += l, steady += l, y += m) {
        take_row(setup, &s, rows, steady, exclude, y, cleaned, work);
        if (is_due(&s)) update(setup, &s, work + row_work_size(l, m));
        if (cleaned) cleaned += l;
    }
    keep_finite(&s, m);
}

static void sample_matrices(const stream *setup, float *state, float *work, float *unmixing,
                            float *mixing, float *offset) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const sample_constants *k = &sample_parameters_of(setup)->k;
    const sample_state s = sample_state_parts(state, l, m);
    multiply(unmixing, s.B, s.V, m, m, l);
    for (int i = 0; i < m; i++)
        for (int c = 0; c < l; c++) unmixing[i * l + c] *= is_good(&s, k, c) ? s.gains[i] : 0;
    scale_outputs(&s, k, l, m, work, mixing, work + m); /* B has moved since the block began */
    copy(offset, s.mean, l);
}

static void sample_report(const stream *setup, float *state, float *work, int64_t *status) {
    const int l = CHANNELS(setup);
    const sample_constants *k = &sample_parameters_of(setup)->k;
    const sample_state s = sample_state_parts(state, l, SOURCES(setup));
    (void)work;
    status[0] = *s.settled > 0 && *s.motion < k->settled;
    status[1] = *s.settled > 0 && *s.motion > k->moved;
    status[2] = (int64_t)whole(s.skipped[1], MOST_EXACT) * CARRY + whole(s.skipped[0], CARRY);
    for (int c = 0; c < l; c++) status[3 + c] = !is_good(&s, k, c);
}

static const family sample_family = {
    VERSION,    SAMPLE_PARAMETERS, sample_stage_size, sample_work_size,
    sample_run, sample_matrices,   sample_report,
};

#endif
