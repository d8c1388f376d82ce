/* The stage of the default model: a fixed affine map, updated whenever the state says so.
 *
 * Its state is the window's ROWS rows, COUNTERS counters, and the cell. */

#ifndef SURESEP_BLOCK_STAGE_H
#define SURESEP_BLOCK_STAGE_H

#include "../common/family.h"
#include "cell.h"

typedef struct {
    float *window, *since, *skipped; /* `skipped` has two digits, the low one first */
    block_state head;                /* the cell's fields */
} block_stage;

static inline block_stage block_stage_parts(float *state, int l, int m) {
    block_stage s;
    s.window = take(&state, ROWS * l), s.since = take(&state, 1), s.skipped = take(&state, 2);
    s.head = block_state_parts(state, l, m);
    if (*s.head.hop == 0) set_initial_state(&s.head, l, m);
    return s;
}

static int block_stage_size(const stream *s) {
    return ROWS * CHANNELS(s) + COUNTERS + cell_size(CHANNELS(s), SOURCES(s));
}

static int block_work_size(const stream *s) { return update_size(CHANNELS(s), SOURCES(s)); }

static int block_history_size(const stream *s) { return ROWS * CHANNELS(s) + 1; /* with `since` */ }

static inline float bounded(float x, float missing) {
    if (fabsf(x) <= MAX_SAMPLE) return x;
    return is_finite(x) ? clamp(x, -MAX_SAMPLE, MAX_SAMPLE) : missing;
}

/* In this order, `larger` gives 1 for the NaN of a damaged state. */
static inline int hop_of(const block_state *s) { return (int)whole(larger(1, *s->hop), WINDOW); }

static inline int stride_of(const block_state *s) {
    return (int)whole(larger(1, *s->stride), MAX_STRIDE);
}

/* Make room for n more rows of a hop that has `taken` so far, and say where they go. */
static inline float *window_slot(float *rows, int hop, int taken, int n, int l) {
#ifdef FIXED_CHANNELS /* room for a whole hop at once, so that short calls stay cheap */
    const int dropped = taken == 0 ? hop : 0, first = ROWS - hop + taken;
    (void)n;
#else /* the ONNX file's layout, with the latest row last */
    const int dropped = n, first = ROWS - n;
    (void)hop, (void)taken;
#endif
    float *to = rows;
    const float *from = to + dropped * l, *end = to + ROWS * l;
    if (LANES > 1) memmove(to, from, (size_t)(end - from) * sizeof *to);
    /* A small C library's memmove goes byte by byte. */
    while (LANES == 1 && dropped && from < end) *(volatile float *)to++ = *from++;
    return rows + first * l;
}

static inline void remember(float *to, const float *steady, int n) {
    if (LANES > 1 && sum_of_magnitudes(steady, n) < MAX_SAMPLE)
        copy(to, steady, n);
    else
        for (int i = 0; i < n; i++) to[i] = bounded(steady[i], MISSING);
}

/* Of n rows that come `since` samples into a hop, each stride's last enters the window. */
static inline void pick_rows(const block_stage *s, const float *steady, int32_t since, int n, int l) {
    const int stride = stride_of(&s->head), taken = (int)(since / stride);
    const int picks = (int)((since + n) / stride) - taken, first = stride - 1 - (int)(since % stride);
    if (picks == 0) return;
    float *to = window_slot(s->window, hop_of(&s->head), taken, picks, l);
    if (stride == 1) remember(to, steady, n * l);
    for (int t = first; stride > 1 && t < n; t += stride, to += l) remember(to, steady + t * l, l);
}

static inline float output_limit(const stream *setup, float peak, float size) {
    return block_parameters_of(setup)->k.output_limit * (peak + size);
}

/* Keep a row's outputs within a few times the size of the input. A NaN stays, and gives 1. */
static inline int limit_row(const stream *setup, float *y, const float *centred, float peak, int l,
                            int m) {
    const float limit = output_limit(setup, peak, sqrtf(dot(centred, centred, l)));
    for (int i = 0; i < m; i++) y[i] = clamp(y[i], -limit, limit);
    return *y != *y;
}

/* A NaN is within no limit. */
static inline int all_within(const float *a, int n, float limit) {
    lanes within = spread(0);
    int i = 0, count = 0;
    UNROLLED for (; i + LANES <= n; i += LANES)
        within += is_below(magnitude(load(a + i)), spread(limit));
    for (; i < n; i++) count += fabsf(a[i]) < limit;
    return total(within) == (float)(n - count);
}

/* y for up to WINDOW rows. A NaN in a good channel fills its row. Gives the number of such rows. */
static inline int separate(const stream *setup, const block_state *s, const float *rows, int n,
                           float *y, int l, int m, float *work) {
    const float safe = output_limit(setup, *s->peak, 0);
    const int plain = LANES > 1 && sum_of_magnitudes(rows, n * l) < MAX_SAMPLE &&
                      sum_of_magnitudes(s->bad, l) == 0;
    float *turned = take(&work, LANES > 1 ? l * m : 0), *centred = align(&work);
    int skipped = 0;
    for (int t = 0; t < n; t++, rows += l) {
        float *to = LANES > 1 ? centred + t * l : centred;
        if (plain && (n - t) * l >= PADDED(l)) /* the next row overwrites what spills over */
            for (int c = 0; c < l; c += LANES) store(to + c, load(rows + c) - load(s->offset + c));
        else
            for (int c = 0; c < l; c++)
                to[c] = s->bad[c] > 0 ? 0 : bounded(rows[c], NAN) - s->offset[c];
        if (LANES > 1) continue;
        apply(y + t * m, s->unmixing, to, m, l);
        if (!all_within(y + t * m, m, safe))
            skipped += limit_row(setup, y + t * m, to, *s->peak, l, m);
    }
    if (LANES == 1) return skipped;
    transpose(turned, s->unmixing, m, l);
    multiply(y, centred, turned, n, l, m);
    if (all_within(y, n * m, safe)) return 0;
    for (int t = 0; t < n; t++)
        skipped += limit_row(setup, y + t * m, centred + t * l, *s->peak, l, m);
    return skipped;
}

static void remove_sources(const block_state *s, const float *rows, const float *y, int n,
                           const float *exclude, float *cleaned, int l, int m, float *column) {
    copy(cleaned, rows, n * l);
    for (int i = 0; exclude && i < m; i++) {
        if (exclude[i] == 0) continue;
        for (int c = 0; c < l; c++) column[c] = exclude[i] * s->mixing[c * m + i];
        for (int t = 0; t < n; t++) blend(cleaned + t * l, 1, -y[t * m + i], column, l);
    }
}

/* Count the rows whose outputs are NaN, and make their cleaned channels so too. */
static inline void mark_skipped(float *digits, int skipped, const float *y, float *cleaned, int n,
                                int l, int m) {
    const int32_t low = whole(digits[0], DIGIT) + skipped;
    digits[0] = (float)(low % DIGIT), digits[1] += (float)(low / DIGIT);
    for (int t = 0; cleaned && t < n; t++)
        for (int c = 0; y[t * m] != y[t * m] && c < l; c++) cleaned[t * l + c] = NAN;
}

static int block_run(const stream *setup, float *state, float *work, const float *rows,
                     const float *steady, int samples, const float *exclude, float *y,
                     float *cleaned) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_stage s = block_stage_parts(state, l, m);
    int updated = 0;
    while (samples > 0) {
        const int32_t due = (int32_t)hop_of(&s.head) * stride_of(&s.head);
        const int32_t since = whole(*s.since, due - 1);
        const int n = least(samples, due - since < WINDOW ? (int)(due - since) : WINDOW);
        if (y) {
            const int skipped = separate(setup, &s.head, rows, n, y, l, m, work);
            if (cleaned) remove_sources(&s.head, rows, y, n, exclude, cleaned, l, m, work);
            if (skipped) mark_skipped(s.skipped, skipped, y, cleaned, n, l, m);
            y += n * m;
        }
        pick_rows(&s, steady, since, n, l);
        *s.since = since + n < due ? (float)(since + n) : 0;
        if (since + n == due) update(setup, s.window, &s.head, work), updated = 1;
        samples -= n, rows += n * l, steady += n * l;
        if (cleaned) cleaned += n * l;
    }
    return updated;
}

static void block_publish(const stream *setup, float *state, const affine_map *map) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_state s = block_stage_parts(state, l, m).head;
    copy(map->unmixing, s.unmixing, m * l);
    copy(map->mixing, s.mixing, l * m);
    copy(map->offset, s.offset, l);
    copy(map->bad, s.bad, l);
    *map->peak = *s.peak;
}

static void block_matrices(const stream *setup, float *state, float *work, float *unmixing,
                           float *mixing, float *offset) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_state s = block_stage_parts(state, l, m).head;
    (void)work;
    copy(unmixing, s.unmixing, m * l);
    copy(mixing, s.mixing, l * m);
    copy(offset, s.offset, l);
}

/* Converged, changed, rows skipped, then 1 for each bad channel. */
static void block_report(const stream *setup, float *state, float *work, int64_t *status) {
    const int l = CHANNELS(setup);
    const block_stage s = block_stage_parts(state, l, SOURCES(setup));
    (void)work;
    status[0] = *s.head.converged > 0;
    status[1] = *s.head.changed > 0;
    status[2] = (int64_t)whole(s.skipped[1], MAX_EXACT) * DIGIT + whole(s.skipped[0], DIGIT);
    for (int c = 0; c < l; c++) status[3 + c] = s.head.bad[c] > 0;
}

static const family block_family = {
    .version = VERSION,
    .parameters = BLOCK_PARAMETERS,
    .moves_each_row = 0,
    .largest = MAX_SAMPLE,
    .state_size = block_stage_size,
    .work_size = block_work_size,
    .history_size = block_history_size,
    .run = block_run,
    .publish = block_publish,
    .limit = output_limit,
    .matrices = block_matrices,
    .report = block_report,
};

#endif
