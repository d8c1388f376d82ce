/* The network that decides how much to forget and how far to step. */

#define PAIR_FEATURES 13
#define PAIR_HIDDEN 10
#define MOST_TRAINED 64.0f /* with more sources, the network is told of this many */
#define MANY 32.0f         /* and with more than this it forgets less */
/* The planes that the network sees of each source. */
enum {
    SEEN_TRAITS = PAIR_HIDDEN,
    SEEN_SURPRISE = SEEN_TRAITS + TRAITS,
    SEEN_HABITS = SEEN_SURPRISE + 3,
    SEEN_STREAM = SEEN_HABITS + HABITS,
    SOURCE_FEATURES = SEEN_STREAM + 4
};
enum { CHANGE, HASTE, WHITEN, LAG, REACH, STREAM_KNOBS };
enum { PAIR_CHANGE, STRIDE, DAMPING, DECORRELATE, MOMENTUM, FRICTION, PAIR_KNOBS };

#define CONTROLLER_WEIGHTS                                                                      \
    (DENSE_SIZE(PAIR_FEATURES, PAIR_HIDDEN) + DENSE_SIZE(SOURCE_FEATURES, HIDDEN) +             \
     DENSE_SIZE(3 * HIDDEN, HIDDEN) + DENSE_SIZE(HIDDEN, PAIR_HIDDEN) +                         \
     DENSE_SIZE(PAIR_HIDDEN, PAIR_HIDDEN) + DENSE_SIZE(HIDDEN, STREAM_KNOBS) +                  \
     DENSE_SIZE(PAIR_HIDDEN, PAIR_KNOBS))

static const head stream_head = {HIDDEN, STREAM_KNOBS, {8, 3, 12, 6, 2}};
static const head pair_head = {PAIR_HIDDEN, PAIR_KNOBS, {16, 3, 5, 8, 6, 6}};

/* Planes a multiple of 1 kB apart would evict each other from a cache. */
static inline int pair_width(int m) { return PADDED(m * m) + (LANES > 1 && m % 16 == 0 ? 16 : 0); }
static inline int pair_planes_size(int m) { return PAIR_FEATURES * pair_width(m); }
static inline int source_planes_size(int m) { return 3 * HIDDEN * PADDED(m); }

/* The features of each pair, and each source's surprise. They ignore signs and order. */
static void observe_pairs(const block_state *s, const evidence *e, float *pairs, float *surprise,
                          int l, int m) {
    const int width = pair_width(m), source_width = PADDED(m);
    const float fast = 0.4f, slow = 0.08f, pace = sqrtf(e->fresh / WINDOW);
    const float gains[] = {sqrtf(2 / fast - 1), sqrtf(2 / slow - 1)};
    for (int at = 0; at < m * m; at++) {
        s->trends[2 * at] += (e->t[at] - s->trends[2 * at]) * (fast * pace);
        s->trends[2 * at + 1] += (e->t[at] - s->trends[2 * at + 1]) * (slow * pace);
    }
    for (int i = 0; i < PAIR_FEATURES; i++) zero(pairs + i * width + m * m, width - m * m);
    float *correlation = pairs + (PAIR_FEATURES - 1) * width;
    multiply(correlation, s->filters, s->cross, m, l, m);
    for (int k = 0; k < m; k++)
        for (int j = 0; j <= k; j++) {
            const int at = k * m + j, mirror = j * m + k;
            float shared[PAIR_FEATURES - 1];
            IN_REGISTERS for (int i = 0; i < 3; i++) {
                const float own = i ? s->trends[2 * at + i - 1] * gains[i - 1] : e->t[at];
                const float other = i ? s->trends[2 * mirror + i - 1] * gains[i - 1] : e->t[mirror];
                shared[i] = squared(own + other), shared[3 + i] = squared(own - other);
                if (j == k) continue;
                surprise[i * source_width + k] += own * own / (float)(m - 1);
                surprise[i * source_width + j] += other * other / (float)(m - 1);
            }
            const float count = s->count[at], other_count = s->count[mirror];
            const float information = s->curvature[at] / larger(count, 1);
            shared[6] = count / 1024;
            shared[7] = fabsf(information * (s->curvature[mirror] / larger(other_count, 1)) - 1);
            shared[8] = squared(s->velocity[at] * count) / WINDOW;
            shared[8] += squared(s->velocity[mirror] * other_count) / WINDOW;
            shared[9] = 4 * fabsf(s->dependence[at]);
            shared[10] = 4 * e->tie[at], shared[11] = e->strength[at];
            for (int i = 0; i < PAIR_FEATURES - 1; i++)
                pairs[i * width + at] = pairs[i * width + mirror] = shared[i];
            pairs[6 * width + mirror] = other_count / 1024;
        }
    for (int at = 0; at < m * m; at++) correlation[at] = 30 * squared(correlation[at]);
    take_logs(pairs, PAIR_FEATURES * width, 0.1f, 0.5f);
    take_logs(surprise, 3 * source_width, 0.1f, 0.7f);
}

/* Also the alarm: a change of mixing surprises every output by more than it is used to. */
static float observe_sources(const block_state *s, const evidence *e, const float *pairs,
                            float *seen, int m) {
    const int width = PADDED(m);
    const float rate = e->fresh / (smaller(*s->age, 4096) + e->fresh);
    const float breadth = smaller((float)m, MOST_TRAINED) / 4;
    const float overall[] = {*s->memory / 1024, *s->age / 4096, e->fresh / WINDOW, breadth};
    float alarm = 0;
    copy(seen + SEEN_TRAITS * width, e->traits, TRAITS * width);
    for (int k = 0; k < m; k++) {
        for (int i = 0; i < PAIR_HIDDEN; i++) {
            const float *row = pairs + i * pair_width(m) + k * m;
            seen[i * width + k] = (sum_of(row, m) - row[k]) / (float)(m - 1);
        }
        float *habits = s->habits + HABITS * k;
        const float level = e->traits[k], sudden = seen[SEEN_SURPRISE * width + k];
        const float usual[] = {level, sudden, fabsf(level - habits[0]), fabsf(sudden - habits[1])};
        alarm += (sudden - habits[1] - 2 * habits[3]) / (float)m;
        for (int i = 0; i < HABITS; i++)
            seen[(SEEN_HABITS + i) * width + k] = habits[i] += (usual[i] - habits[i]) * rate;
        for (int i = 0; i < 4; i++) seen[(SEEN_STREAM + i) * width + k] = overall[i];
    }
    take_logs(seen + SEEN_STREAM * width, 4 * width, 0.03f, 0.5f);
    return clamp(alarm, 0, 2);
}

/* The recurrent layer, from what was seen in the first planes to the new hidden units there. */
static const float *recur(const block_state *s, float *planes, const float *weights, int m) {
    const int width = PADDED(m);
    for (int i = 0; i < HIDDEN; i++) {
        const float pooled = sum_of(planes + i * width, m) / (float)m;
        for (int k = 0; k < m; k++) {
            planes[(HIDDEN + i) * width + k] = pooled;
            planes[(2 * HIDDEN + i) * width + k] = s->hidden[k * HIDDEN + i];
        }
    }
    weights = dense(planes, planes, width, weights, 3 * HIDDEN, HIDDEN);
    take_softsigns(planes, HIDDEN * width);
    for (int k = 0; k < m; k++)
        for (int i = 0; i < HIDDEN; i++) s->hidden[k * HIDDEN + i] = planes[i * width + k];
    return weights;
}

/* The stream's knobs, and the pairs' as the first planes of `pairs`. */
static void control(const block_state *s, const evidence *e, const float *weights, float *knobs,
                    float *pairs, int l, int m, float *sources) {
    const int width = PADDED(m), wide = pair_width(m);
    zero(sources, source_planes_size(m));
    observe_pairs(s, e, pairs, sources + SEEN_SURPRISE * width, l, m);
    weights = dense(pairs, pairs, wide, weights, PAIR_FEATURES, PAIR_HIDDEN);
    take_softsigns(pairs, PAIR_HIDDEN * wide);
    const float alarm = observe_sources(s, e, pairs, sources, m);
    weights = dense(sources, sources, width, weights, SOURCE_FEATURES, HIDDEN);
    take_softsigns(sources, HIDDEN * width);
    weights = recur(s, sources, weights, m);

    float *told = sources + HIDDEN * width, *pooled = told + HIDDEN * width;
    weights = dense(told, sources, width, weights, HIDDEN, PAIR_HIDDEN);
    weights = dense(pairs, pairs, wide, weights, PAIR_HIDDEN, PAIR_HIDDEN);
    for (int i = 0; i < PAIR_HIDDEN; i++, told += width)
        for (int k = 0; k < m; k++) {
            float *row = pairs + i * wide + k * m;
            const float own = told[k];
            for (int j = 0; j < m; j++) row[j] += own + told[j];
        }
    take_softsigns(pairs, PAIR_HIDDEN * wide);

    for (int i = 0; i < HIDDEN; i++)
        store(pooled + i * LANES, spread(sum_of(sources + i * width, m) / (float)m));
    weights = apply_head(&stream_head, pooled, pooled, LANES, weights);
    for (int i = 0; i < STREAM_KNOBS; i++) knobs[i] = pooled[i * LANES];
    knobs[CHANGE] *= first_lane(exponential(spread(6 * alarm)));
    knobs[CHANGE] *= squared(smaller(MANY / (float)m, 1));
    apply_head(&pair_head, pairs, pairs, wide, weights);
}
