/* The front end: which rows and channels to trust, and their offset and scale. */

#define FEWEST_ROWS 24.0f
#define LOUDEST 8.0f
#define LENGTH (WINDOW + LANES) /* the rows after the window's first, in whole vectors */

/* Vectors run along time, so they need a copy of the window by channels. */
#define RAW_COPY (LANES > 1 ? LENGTH + 1 : 0)
#define RAW_STEP(l) (LANES > 1 ? 1 : (l))

/* The window is prepared in tiles. Firmware with many channels saves memory with short ones, and
 * pays by preparing each three times. */
static inline int tile_rows(int l) { return LANES > 1 || l <= 4 ? WINDOW : BLOCK; }
#define TILE(w) tile_rows(CHANNELS(w))
#define SPAN(w) (TILE(w) + LANES) /* with the row before it, in whole vectors */

typedef struct {
    const float *raw;
    float *whole;       /* 1 for each row that moved and is whole */
    float *bad, *leap;  /* for each channel */
    float *x, *y;       /* a tile of each channel, centred and scaled, and of each output */
    float *usable;      /* a tile: rows that are whole, and follow a whole row */
    float rows;
    int channels;
} window;

static inline int window_size(int l, int m) {
    return RAW_COPY * l + LENGTH + 2 * l + (l + m + 1) * (tile_rows(l) + LANES);
}

static inline const float *raw_channel(const window *w, int c) {
    return w->raw + c * (LANES > 1 ? RAW_COPY : 1);
}

static inline window open_window(const block_state *s, int l, int m, float **work) {
    window w;
    float *by_channel = take(work, RAW_COPY * l);
    for (int c = 0; LANES > 1 && c < l; c++) {
        float *to = by_channel + c * RAW_COPY;
        for (int t = 0; t < ROWS; t++) to[t] = s->window[t * l + c];
        for (int t = ROWS; t < RAW_COPY; t++) to[t] = to[t - 1]; /* padding never moves */
    }
    w.raw = LANES > 1 ? by_channel : s->window;
    w.whole = take(work, LENGTH), w.bad = take(work, l), w.leap = take(work, l);
    w.channels = l;
    w.x = take(work, l * SPAN(&w)), w.y = take(work, m * SPAN(&w)), w.usable = take(work, SPAN(&w));
    w.rows = 0;
    return w;
}

/* The bad channels, and the rows that moved and are whole in the other channels. */
static void survey(window *w, const float *was_bad, int l) {
    const int step = RAW_STEP(l);
    float *moves = w->x, *gaps = w->leap, *live = w->whole;
    zero(live, LENGTH);
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c);
        lanes moved_sum = spread(0), present_sum = spread(0);
        for (int t = 0; t < LENGTH; t += LANES, raw += LANES * step) {
            const lanes now = load(raw + step), present = is_below(now, spread(MISSING));
            const lanes moved = present * differs(now, load(raw));
            store(live + t, load(live + t) + moved);
            moved_sum += moved, present_sum += present;
        }
        moves[c] = total(moved_sum), gaps[c] = LENGTH - total(present_sum);
    }
    for (int t = 0; t < LENGTH; t += LANES) store(live + t, lesser(load(live + t), spread(1)));
    const float n_live = sum_of_magnitudes(live, LENGTH);
    for (int c = 0; c < l; c++) {
        float lost = 0;
        for (int t = 0; gaps[c] > 0 && t <= WINDOW; t++)
            if (raw_channel(w, c)[(t + 1) * step] >= MISSING) lost += live[t];
        /* A bad channel needs a better record to return than a good one needs to stay. */
        const int patchy = lost > n_live * (was_bad[c] > 0 ? 0.3f - 0.2f : 0.3f);
        w->bad[c] = n_live < FEWEST_ROWS ? was_bad[c] : (float)(patchy || moves[c] < 3);
    }
    for (int c = 0; c < l; c++)
        for (int t = 0; gaps[c] > 0 && w->bad[c] == 0 && t <= WINDOW; t++)
            if (raw_channel(w, c)[(t + 1) * step] >= MISSING) w->whole[t] = 0;
    w->rows = sum_of_magnitudes(w->whole, LENGTH);
}

static void seed_filters(float *filters, int l, int m) {
    for (int32_t k = 0; k < m; k++)
        for (int32_t c = 0; c < l; c++) {
            const int32_t scatter = (k + 3) * (c + 5) % 101 * (k + c + 7) % 101;
            filters[k * l + c] = c < m ? (float)(k == c) : (float)scatter / 101 - 0.5f;
        }
}

/* B for the channels that are good now. If they are not those of before, memory starts over. */
static void rewire(const block_state *s, const float *bad, int l, int m, float *died) {
    const int begun = *s->age > 0;
    /* With channels to spare, a dead one is just left out. */
    const float too_few = (float)l - sum_of(bad, l) < (float)m ? 1 : 0;
    float *B = s->filters;
    if (!begun) seed_filters(B, l, m);
    zero(died, m);
    for (int c = 0; c < l; c++) {
        if (begun && bad[c] == s->bad[c]) continue;
        float power = 0;
        for (int k = 0; k < m; k++) power += squared(B[k * l + c]);
        const float size = sqrtf(larger(power, 1e-30f));
        for (int k = 0; k < m; k++) {
            died[k] += B[k * l + c] / size * too_few * bad[c] * (1 - s->bad[c]);
            B[k * l + c] *= (bad[c] > 0 ? too_few * (1 + 1 / VIRTUAL_NOISE) : 1) / size;
        }
        *s->memory = 0;
    }
    /* Projecting out a dead channel's column predicts that channel from the others. */
    const float power = dot(died, died, m);
    for (int c = 0; begun && power > 0 && c < l; c++) {
        if (bad[c] != s->bad[c]) continue;
        float along = 0;
        for (int k = 0; k < m; k++) along += died[k] * B[k * l + c];
        for (int k = 0; k < m; k++) B[k * l + c] -= died[k] * along / larger(power, 1e-6f);
    }
}

/* Each channel's mean about its centre, and its mean absolute deviation about that. */
static void measure_channels(const window *w, const float *centres, int l, float *means,
                             float *sizes) {
    const int step = RAW_STEP(l);
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + step, centre = centres[c];
        const int n = w->bad[c] > 0 ? 0 : LENGTH;
        lanes sum = spread(0), deviation = spread(0);
        BY_FOURS for (int t = 0; t < n; t += LANES)
            sum += (load(raw + t * step) - centre) * load(w->whole + t);
        const float mean = total(sum) / w->rows;
        BY_FOURS for (int t = 0; t < n; t += LANES)
            deviation += magnitude(load(raw + t * step) - centre - mean) * load(w->whole + t);
        means[c] = mean, sizes[c] = total(deviation) / w->rows;
    }
}

/* Whether the centre must leap: the window is far outside the usual range, or long to one side. */
static int astray(const block_state *s, const float *means, const float *sizes, int l) {
    int leaps = 0;
    for (int c = 0; c < l; c++) {
        const float beyond = fabsf(means[c]) - 4 * sizes[c] - 0.003f * s->scale[c];
        const float side = beyond > 0 ? (means[c] > 0 ? 1.0f : -1.0f) : 0;
        s->lean[c] = side * (larger(side * s->lean[c], 0) + *s->hop);
        leaps |= beyond > 8 * sizes[c] + 2.5f * s->scale[c];
        leaps |= fabsf(s->lean[c]) > clamp(*s->age / 2, 128, 2048);
    }
    if (leaps) zero(s->lean, l);
    return leaps;
}

/* Each channel's scale, and how far its centre is to leap. */
static void place_channels(const window *w, const block_state *s, int l, float *sizes) {
    measure_channels(w, s->centre, l, w->leap, sizes);
    const int leaps = astray(s, w->leap, sizes, l);
    for (int c = 0; c < l; c++) {
        const int stale = leaps && 10 * sizes[c] < s->scale[c] * (1 - s->bad[c]);
        const int is_new = stale || !(*s->age > 0) || (1 - w->bad[c]) * s->bad[c] > 0;
        if (stale) *s->memory = 0;
        if (!is_new && !leaps) w->leap[c] = 0;
        s->scale[c] = larger(is_new ? sizes[c] : s->scale[c], 1e-30f);
        s->bad[c] = w->bad[c];
    }
}

/* x and y from row `start` on. Rows whose outputs are too loud are scaled down. */
static void prepare_tile(const window *w, const block_state *s, int start, int l, int m) {
    const int step = RAW_STEP(l);
    const float *whole = w->whole + start;
    for (int c = 0; c < l; c++) {
        const float *raw = raw_channel(w, c) + (start + 1) * step;
        const float centre = s->centre[c], leap = w->leap[c], gain = (1 - s->bad[c]) / s->scale[c];
        float *x = w->x + c * SPAN(w);
        lanes power = spread(0);
        BY_FOURS for (int t = 0; t < SPAN(w); t += LANES) {
            const lanes scaled = (load(raw + t * step) - centre - leap) * load(whole + t) * gain;
            store(x + t, scaled);
            power += scaled * scaled;
        }
        for (int t = 0; total(power) > 1e12f && t < SPAN(w); t++) x[t] = clamp(x[t], -1e6f, 1e6f);
    }
    multiply(w->y, s->filters, w->x, m, l, SPAN(w));

    const float limit = LOUDEST * LOUDEST * (float)m;
    for (int t = 0; t < SPAN(w); t += LANES) {
        lanes sum = spread(0);
        UNROLLED for (int k = 0; k < m; k++)
            sum += load(w->y + k * SPAN(w) + t) * load(w->y + k * SPAN(w) + t);
        if (total(sum) <= limit) continue;
        float shrink[LANES];
        store(shrink, sum);
        for (int i = 0; i < LANES; i++) shrink[i] = sqrtf(limit / larger(shrink[i], limit));
        for (int row = 0; row < l + m; row++) /* y follows x in memory */
            store(w->x + row * SPAN(w) + t, load(w->x + row * SPAN(w) + t) * load(shrink));
    }
    BY_FOURS for (int t = 0; t < TILE(w); t += LANES)
        store(w->usable + t, load(whole + t) * load(whole + t + 1));
}

/* x_k = a_k y_k, for each output. */
static void times_outputs(const window *w, const float *a, int m) {
    BY_FOURS for (int i = 0; i < m * SPAN(w); i += LANES)
        store(w->x + i, load(a + i) * load(w->y + i));
}

/* Add the tile's share of the moments. This spends x. */
static void gather_moments(const window *w, const evidence *e, int start, int l, int m) {
    const int n = start + TILE(w) < WINDOW ? TILE(w) : SPAN(w); /* tiles overlap by a row */
    const float share = 1 / w->rows;
    correlate(e->cross, m, share, w->x, l, w->y, m, SPAN(w), n);
    for (int c = 0; c < l; c++) {
        lanes sum = spread(0), size = spread(0);
        BY_FOURS for (int t = 0; t < n; t += LANES) {
            const lanes x = load(w->x + c * SPAN(w) + t);
            sum += x, size += magnitude(x);
        }
        e->mean[c] += share * total(sum), e->size[c] += share * total(size);
    }
    times_outputs(w, w->y, m);
    for (int first = 0; first < m; first += 4)
        correlate(e->m22 + first, m, share, w->x, least(first + 4, m), w->x + first * SPAN(w),
                  least(4, m - first), SPAN(w), n);
    times_outputs(w, w->x, m);
    correlate(e->m31, m, share, w->x, m, w->y, m, SPAN(w), n);
}

/* Track the offset and scale, and carry B and E[x y'] to the new scale. */
static void follow(const block_state *s, const evidence *e, float gain, int l, int m, float *gap) {
    const float age = smaller(*s->age + e->fresh, 65536);
    float far = 0;
    for (int c = 0; c < l; c++) {
        s->centre[c] += e->mean[c] * (e->fresh / age) * s->scale[c];
        gap[c] = clamp((s->centre[c] - s->offset[c]) * (1 - s->bad[c]) / s->scale[c], -1e6f, 1e6f);
    }
    for (int k = 0; k < m; k++) far = larger(far, squared(dot(gap, s->filters + k * l, l)));
    const float stay = 1 / (1 + squared(smaller(far, 1e6f)) + squared(512 / age));
    for (int c = 0; c < l; c++) {
        const float ratio = larger(1 + gain * (e->size[c] + s->bad[c] - 1), 0.01f);
        s->offset[c] = s->centre[c] + stay * (s->offset[c] - s->centre[c]);
        s->scale[c] *= ratio;
        for (int k = 0; k < m; k++) s->filters[k * l + c] *= ratio, s->cross[c * m + k] /= ratio;
    }
    *s->age = age;
}
