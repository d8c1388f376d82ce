/* The window's rows, and a tile of them made ready to learn from. */

#ifndef SURESEP_BLOCK_WINDOW_H
#define SURESEP_BLOCK_WINDOW_H

#include "evidence.h"

#define LENGTH (WINDOW + LANES) /* the rows after the window's first, in whole vectors */

/* Vectors run along time, so they need a copy of the window by channels. */
#define RAW_COPY (LANES > 1 ? LENGTH + LANES : 0)
#define RAW_STEP(l) (LANES > 1 ? 1 : (l))

/* Firmware with many channels saves memory with short tiles, and prepares each several times. */
static inline int tile_rows(int l) { return LANES > 1 || l <= 4 ? WINDOW : BLOCK; }
#define TILE(w) tile_rows(CHANNELS(w))
#define PITCH(w) (TILE(w) + LANES) /* with the row before it, in whole vectors */

typedef struct {
    const float *raw;
    float *kept;          /* 1 for each row that is learned from */
    float *bad, *known;   /* 1 for each bad channel, and each that has a centre and a scale */
    float *trend;         /* TERMS for each channel: its wander about the mean, as a polynomial */
    float *mean, *spread; /* of each channel: about the centre, and about the mean and trend */
    float *shift;         /* the part of the mean that is removed */
    float *x, *y;         /* a tile of each channel, centred and scaled, and of each output */
    float *usable;        /* a tile: rows that are kept, and follow a kept row */
    float rows;           /* how many are kept */
    int faded;            /* a channel is far fainter in it than usual */
    int channels, loaded; /* `loaded`: x and y hold the kept rows of the only tile */
} window;

static inline int window_size(int l, int m) {
    return RAW_COPY * l + LENGTH + (5 + TERMS) * l + (l + m + 1) * (tile_rows(l) + LANES);
}

static inline const float *raw_channel(const window *w, int c) {
    return w->raw + c * (LANES > 1 ? RAW_COPY : 1);
}

static inline window open_window(const float *rows, int l, int m, float **work) {
    window w;
    align(work);
    float *by_channel = take(work, RAW_COPY * l) + (LANES - 1); /* sums start at row 1 */
    for (int c = 0; LANES > 1 && c < l; c++) {
        float *to = by_channel + c * RAW_COPY;
        for (int t = 0; t < ROWS; t++) to[t] = rows[t * l + c];
        for (int t = ROWS; t <= LENGTH; t++) to[t] = to[t - 1]; /* padding never moves */
    }
    w.raw = LANES > 1 ? by_channel : rows;
    w.channels = l, w.loaded = w.faded = 0, w.rows = 0;
    w.kept = take(work, LENGTH), w.usable = take(work, PITCH(&w));
    w.x = take(work, l * PITCH(&w)), w.y = take(work, m * PITCH(&w));
    w.bad = take(work, l), w.known = take(work, l);
    w.mean = take(work, l), w.spread = take(work, l);
    w.trend = take(work, TERMS * l), w.shift = take(work, l);
    align(work);
    return w;
}

/* How many of the tile's rows count in a sum over the window: tiles overlap by a row. */
static inline int own_rows(const window *w, int start) {
    return start + TILE(w) < WINDOW ? TILE(w) : PITCH(w);
}

#define TICK (2.0f / WINDOW)

/* The times of the rows from `row` on. They run from -1 to 1 over the window. */
static inline lanes time_of(int row) {
    static const float places[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return (load(places) + (float)row) * TICK - 1;
}

/* What is removed from a channel. A local copy stays in registers. */
typedef struct {
    float centre, terms[TERMS];
} polynomial;

static inline polynomial baseline_of(const window *w, int c, float centre, float shift) {
    const float *trend = w->trend + TERMS * c;
    const polynomial p = {centre, {trend[0] + shift, trend[1], trend[2], trend[3]}};
    return p;
}

static inline lanes detrended(const float *raw, const polynomial *p, lanes time) {
    const float *a = p->terms;
    return load(raw) - p->centre - (a[0] + time * (a[1] + time * (a[2] + time * a[3])));
}

/* x = (row - centre - shift - trend) / scale and y = B x, from row `start` on. */
static void load_tile(const window *w, int start, const float *centres, const float *shifts,
                      const float *scales, const float *B, int l, int m) {
    const int step = RAW_STEP(l);
    const float *kept = w->kept + start;
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + (start + 1) * step;
        const polynomial p = baseline_of(w, c, centres[c], shifts[c]);
        const float gain = (1 - w->bad[c]) / larger(scales[c], TINY);
        float *x = w->x + c * PITCH(w);
        lanes size = spread(0), time = time_of(start);
        BY_FOURS for (int t = 0; t < PITCH(w); t += LANES, time += LANES * TICK) {
            const lanes scaled = detrended(raw + t * step, &p, time) * load(kept + t) * gain;
            store(x + t, scaled);
            size += magnitude(scaled);
        }
        if (total(size) <= 1 / EPSILON) continue;
        for (int t = 0; t < PITCH(w); t++) x[t] = clamp(x[t], -1 / EPSILON, 1 / EPSILON);
    }
    multiply_fixed(w->y, B, w->x, m, l, PITCH(w));
}

/* Find the outputs' summed and largest power, in the tile's rows from t on. */
static inline void measure_rows(const window *w, int t, lanes *sum, lanes *largest, int m) {
    *sum = *largest = spread(0);
    UNROLLED for (int i = 0; i < m; i++) {
        const lanes y = load(w->y + i * PITCH(w) + t);
        *sum += y * y, *largest = greater(*largest, y * y);
    }
}

/* Load a tile, and scale down the rows whose outputs are too loud. */
static void prepare_tile(const window *w, const block_state *s, const block_constants *k, int start,
                         int l, int m) {
    const float limit = squared(k->max_rms) * (float)m, *kept = w->kept + start;
    if (!w->loaded) load_tile(w, start, s->centre, w->shift, s->scale, s->B, l, m);
    for (int t = 0; t < PITCH(w); t += LANES) {
        lanes sum = spread(0);
        UNROLLED for (int i = 0; i < m; i++)
            sum += load(w->y + i * PITCH(w) + t) * load(w->y + i * PITCH(w) + t);
        if (total(sum) <= limit) continue;
        float weight[LANES];
        store(weight, sum);
        for (int i = 0; i < LANES; i++) weight[i] = sqrtf(limit / larger(weight[i], limit));
        for (int row = 0; row < l + m; row++) /* y follows x in memory */
            store(w->x + row * PITCH(w) + t, load(w->x + row * PITCH(w) + t) * load(weight));
    }
    BY_FOURS for (int t = 0; t < TILE(w); t += LANES)
        store(w->usable + t, load(kept + t) * load(kept + t + 1));
}

/* product_i = a_i y_i, for each output. */
static void times_outputs(float *product, const float *a, const window *w, int m) {
    BY_FOURS for (int i = 0; i < m * PITCH(w); i += LANES)
        store(product + i, load(a + i) * load(w->y + i));
}

/* Add the tile's share of the moments. This overwrites x. */
static void gather_moments(const window *w, evidence *e, const float *scales, int start, int l, int m) {
    const int n = own_rows(w, start);
    const float share = 1 / w->rows;
    correlate(e->R, m, share, w->x, l, w->y, m, PITCH(w), n);
    autocorrelate(e->C, share, w->y, m, PITCH(w), n);
    for (int c = 0; c < l; c++) e->mean[c] += share * (sum_of(w->x + c * PITCH(w), n) * scales[c]);
    float *squares = w->x, *cubes = w->x;
    times_outputs(squares, w->y, w, m);
    autocorrelate(e->m22, share, squares, m, PITCH(w), n);
    times_outputs(cubes, squares, w, m);
    correlate(e->m31, m, share, cubes, m, w->y, m, PITCH(w), n);
}

#endif
