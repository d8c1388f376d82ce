/* The stage of the default model: a fixed affine map, updated whenever the state says so. */

#ifndef SURESEP_BLOCK_STAGE_H
#define SURESEP_BLOCK_STAGE_H

#include "../common/algebra.h"
#include "../common/family.h"
#include "state.h"
#include "numerics.h"
#include "front.h"
#include "score.h"
#include "cumulants.h"
#include "caution.h"
#include "controller.h"
#include "step.h"
#include "whiten.h"
#include "cell.h"

static int block_stage_size(const stream *s) { return block_state_size(CHANNELS(s), SOURCES(s)); }
static int block_work_size(const stream *s) { return update_size(CHANNELS(s), SOURCES(s)); }

static inline float bounded(float x, float missing) {
    if (fabsf(x) <= LARGEST) return x;
    return is_finite(x) ? clamp(x, -LARGEST, LARGEST) : missing;
}

static inline int hop_of(const block_state *s) { return (int)whole(larger(*s->hop, 1), WINDOW); }

/* Make room in the window for n rows, and say where they go. */
static inline float *window_slot(const block_state *s, int since, int n, int l) {
#ifdef FIXED_CHANNELS /* room for a whole hop at once, so that short calls stay cheap */
    const int hop = hop_of(s), dropped = since == 0 ? hop : 0, first = ROWS - hop + since;
    (void)n;
#else /* the ONNX file's layout, with the latest row last */
    const int dropped = n, first = ROWS - n;
    (void)since;
#endif
    float *to = s->window;
    const float *from = to + dropped * l, *end = to + ROWS * l;
    if (LANES > 1) memmove(to, from, (size_t)(end - from) * sizeof *to);
    /* A small C library's memmove goes byte by byte. */
    while (LANES == 1 && dropped && from < end) *(volatile float *)to++ = *from++;
    return s->window + first * l;
}

static inline void remember(float *to, const float *steady, int n) {
    if (LANES > 1 && sum_of_magnitudes(steady, n) < LARGEST)
        copy(to, steady, n);
    else
        for (int i = 0; i < n; i++) to[i] = bounded(steady[i], MISSING);
}

/* y for up to a hop of rows. A NaN in a good channel fills its row. */
static inline void separate(const block_state *s, const float *rows, int n, float *y, int l, int m,
                            float *work) {
    const int plain = LANES > 1 && sum_of_magnitudes(rows, n * l) < LARGEST &&
                      sum_of_magnitudes(s->bad, l) == 0;
    float *turned = take(&work, l * m), *centred = work;
    for (int t = 0; t < n; t++, rows += l) {
        float *to = LANES > 1 ? centred + t * l : centred;
        if (plain && (n - t) * l >= PADDED(l)) /* the next row overwrites what spills over */
            for (int c = 0; c < l; c += LANES) store(to + c, load(rows + c) - load(s->offset + c));
        else
            for (int c = 0; c < l; c++)
                to[c] = s->bad[c] > 0 ? 0 : bounded(rows[c], NAN) - s->offset[c];
        if (LANES == 1) apply(y + t * m, s->unmixing, to, m, l);
    }
    if (LANES == 1) return;
    transpose(turned, s->unmixing, m, l);
    multiply(y, centred, turned, n, l, m);
}

static void remove_sources(const block_state *s, const float *rows, const float *y, int n,
                           const float *exclude, float *cleaned, int l, int m, float *column) {
    copy(cleaned, rows, n * l);
    for (int k = 0; exclude && k < m; k++) {
        if (exclude[k] == 0) continue;
        for (int c = 0; c < l; c++) column[c] = exclude[k] * s->mixing[c * m + k];
        for (int t = 0; t < n; t++) blend(cleaned + t * l, 1, -y[t * m + k], column, l);
    }
    for (int t = 0; t < n; t++)
        for (int c = 0; y[t * m] != y[t * m] && c < l; c++) cleaned[t * l + c] = NAN;
}

static void block_run(const stream *setup, float *state, float *work, const float *rows,
                      const float *steady, int samples, const float *exclude, float *y,
                      float *cleaned) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_state parts = block_parts(state, l, m), *s = &parts;
    int32_t skipped = whole(s->skipped[0], DIGIT);
    if (*s->hop == 0) {
        *s->hop = BLOCK;
        pass_through(s, l, m);
    }
    while (samples > 0) {
        const int hop = hop_of(s), since = (int)whole(*s->since, hop - 1);
        const int n = least(samples, hop - since);
        separate(s, rows, n, y, l, m, work);
        if (cleaned) remove_sources(s, rows, y, n, exclude, cleaned, l, m, work);
        for (int t = 0; t < n; t++) skipped += y[t * m] != y[t * m];
        remember(window_slot(s, since, n, l), steady, n * l);
        *s->since = since + n < hop ? (float)(since + n) : 0;
        if (since + n == hop) update(setup, state, work);
        samples -= n, rows += n * l, steady += n * l, y += n * m;
        if (cleaned) cleaned += n * l;
    }
    s->skipped[0] = (float)(skipped % DIGIT);
    s->skipped[1] += (float)(skipped / DIGIT);
}

static void block_matrices(const stream *setup, float *state, float *work,
                           float *unmixing, float *mixing, float *offset) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_state s = block_parts(state, l, m);
    (void)work;
    if (*s.hop == 0) pass_through(&s, l, m);
    copy(unmixing, s.unmixing, m * l);
    copy(mixing, s.mixing, l * m);
    copy(offset, s.offset, l);
}

/* Converged, changed, rows skipped, then 1 for each bad channel. */
static void block_report(const stream *setup, float *state, float *work,
                         int64_t *status) {
    const int l = CHANNELS(setup);
    const block_state s = block_parts(state, l, SOURCES(setup));
    (void)work;
    status[0] = *s.converged > 0;
    status[1] = *s.changed > 0;
    status[2] = (int64_t)whole(s.skipped[1], MOST_EXACT) * DIGIT + whole(s.skipped[0], DIGIT);
    for (int c = 0; c < l; c++) status[3 + c] = s.bad[c] > 0;
}

static const family block_family = {1, BLOCK_WEIGHTS, block_stage_size, block_work_size, block_run,
                                    block_matrices, block_report};

#endif
