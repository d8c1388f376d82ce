/* The controller: a recurrent network that sets the forgetting and the step sizes. */

#ifndef SURESEP_BLOCK_CONTROLLER_H
#define SURESEP_BLOCK_CONTROLLER_H

#include "covariance.h"
#include "cumulants.h"
#include "network.h"

/* The first plane of each group of a source's features. */
enum {
    FEATURE_DESCRIPTORS = PAIR_HIDDEN,
    FEATURE_INNOVATIONS = FEATURE_DESCRIPTORS + DESCRIPTORS,
    FEATURE_BASELINES = FEATURE_INNOVATIONS + INNOVATIONS,
    FEATURE_STREAM = FEATURE_BASELINES + BASELINES
};

/* Planes a multiple of 1 kB apart would evict each other from a cache. */
static inline int pair_width(int m) { return PADDED(m * m) + (LANES > 1 && m % 16 == 0 ? 16 : 0); }
static inline int pair_planes_size(int m) { return PAIR_SIZES * pair_width(m); }
static inline int source_planes_size(int m) { return 3 * HIDDEN * PADDED(m); }

/* Fill the planes of each pair's t and its two running means, and each source's innovations. */
static void observe_t(const block_state *s, const evidence *e, const block_constants *k,
                      float *pairs, float *innovations, int m) {
    const int width = pair_width(m), source_width = PADDED(m);
    const float pace = sqrtf(e->fresh / WINDOW), share = 1 / (float)(m - 1);
    const float rates[] = {k->fast_trend, k->slow_trend};
    const float gains[] = {sqrtf(2 / rates[0] - 1), sqrtf(2 / rates[1] - 1)};
    for (int i = 0; i < m; i++)
        for (int j = 0; j <= i; j++) {
            const int at = i * m + j, mirror = j * m + i;
            const float excited = sqrtf(e->excitation[i] * e->excitation[j]);
            const float t = e->t[at] * excited, mirrored_t = e->t[mirror] * excited;
            IN_REGISTERS for (int n = 0; n < INNOVATIONS; n++) {
                float own = t, other = mirrored_t;
                if (n > 0) {
                    float *trend = s->trends + 2 * at + n - 1, *twin = s->trends + 2 * mirror + n - 1;
                    move_toward(trend, t, rates[n - 1] * pace);
                    if (j < i) move_toward(twin, mirrored_t, rates[n - 1] * pace);
                    own = *trend * gains[n - 1], other = *twin * gains[n - 1];
                }
                float *symmetric = pairs + (PAIR_SYMMETRIC_T + n) * width;
                float *skew = pairs + (PAIR_SKEW_T + n) * width;
                symmetric[at] = symmetric[mirror] = squared(own + other);
                skew[at] = skew[mirror] = squared(own - other);
                if (j == i) continue;
                innovations[n * source_width + i] += own * own * share;
                innovations[n * source_width + j] += other * other * share;
            }
        }
}

/* Fill the pairs' other planes. */
static void observe_pairs(const block_state *s, const evidence *e, const rotation *r,
                          const block_constants *k, float *pairs, int m, float *work) {
    const int width = pair_width(m);
    float *contrast = pairs + PAIR_CONTRAST * width, *speed = pairs + PAIR_SPEED * width;
    float *h = pairs + PAIR_DEPENDENCE * width, *own_speed = pairs + PAIR_COVARIANCE * width;
    for (int at = 0; at < m * m; at++) {
        h[at] = s->curvature[at] / larger(s->count[at], 1);
        own_speed[at] = squared(s->velocity[at] * s->count[at]);
    }
    for (int i = 0; i < m; i++) {
        for (int j = 0, at = i * m; j < m; j++, at++) {
            contrast[at] = fabsf(h[at] * h[j * m + i] - 1);
            speed[at] = own_speed[at] + own_speed[j * m + i];
        }
        copy(pairs + PAIR_EXCITATION * width + i * m, e->excitation, m);
    }
    for (int at = 0; at < m * m; at++) {
        pairs[PAIR_DEPENDENCE * width + at] = fabsf(s->dependence[at]);
        pairs[PAIR_COVARIANCE * width + at] = squared(s->C[at]);
    }
    copy(pairs + PAIR_COUNT * width, s->count, m * m);
    copy(pairs + PAIR_SADDLE * width, r->saddle, m * m);
    copy(pairs + PAIR_STRENGTH * width, r->strength, m * m);
    squared_correlations(pairs + PAIR_WINDOW_CORRELATION * width, e->C, k, m, work);
    for (int p = 0; p < PAIR_SIZES; p++) zero(pairs + p * width + m * m, width - m * m);
}

/* Fill each output's features, followed by those of the whole stream. */
static void observe_sources(const block_state *s, const evidence *e, const block_parameters *p,
                            const float *pairs, float *features, int m) {
    const int width = PADDED(m);
    const float rate = e->fresh / (smaller(*s->age, p->k.usual_span) + e->fresh);
    float overall[STREAM_SIZES];
    overall[STREAM_MEMORY] = *s->memory, overall[STREAM_AGE] = *s->age;
    overall[STREAM_FRESH] = e->fresh, overall[STREAM_SOURCES] = smaller((float)m, p->k.max_trained);
    overall[STREAM_CORRELATION_RATIO] = e->correlation_ratio;
    overall[STREAM_SEPARATION] = *s->separation;
    overall[STREAM_MISFIT_FRACTION] = *s->misfit_fraction;
    copy(features + FEATURE_DESCRIPTORS * width, e->descriptors, DESCRIPTORS * width);
    for (int i = 0; i < m; i++) {
        for (int n = 0; n < PAIR_HIDDEN; n++) {
            const float *row = pairs + n * pair_width(m) + i * m;
            features[n * width + i] = (sum_of(row, m) - row[i]) / (float)(m - 1);
        }
        float *baselines = s->baselines + BASELINES * i;
        const float level = e->descriptors[i], innovation = features[FEATURE_INNOVATIONS * width + i];
        const float now[BASELINES] = {level, innovation, fabsf(level - baselines[0]),
                                      fabsf(innovation - baselines[1])};
        for (int n = 0; n < BASELINES; n++) {
            move_toward(baselines + n, now[n], rate);
            features[(FEATURE_BASELINES + n) * width + i] = baselines[n];
        }
        for (int n = 0; n < STREAM_SIZES; n++)
            features[(FEATURE_STREAM + n) * width + i] = overall[n];
    }
    LOG_FEATURES(features + FEATURE_STREAM * width, width, &p->w, controller_stream_features);
}

/* Run the recurrent layer. The new hidden units replace its inputs in the first planes. */
static void recur(const block_state *s, float *planes, const block_weights *w, int m) {
    const int width = PADDED(m);
    for (int n = 0; n < HIDDEN; n++) {
        const float pooled = sum_of(planes + n * width, m) / (float)m;
        for (int i = 0; i < m; i++) {
            planes[(HIDDEN + n) * width + i] = pooled;
            planes[(2 * HIDDEN + n) * width + i] = s->hidden[i * HIDDEN + n];
        }
    }
    DENSE(planes, planes, width, w, controller_recur);
    take_softsigns(planes, HIDDEN * width);
    for (int i = 0; i < m; i++)
        for (int n = 0; n < HIDDEN; n++) s->hidden[i * HIDDEN + n] = planes[n * width + i];
}

/* Put the stream's factors in `factors`, and the pairs' in the first planes of `pairs`. */
static void control(const block_state *s, const evidence *e, const rotation *r,
                    const block_parameters *p, float *factors, float *pairs, int m, float *sources) {
    const block_weights *w = &p->w;
    const int width = PADDED(m), wide = pair_width(m);
    observe_pairs(s, e, r, &p->k, pairs, m, sources);
    zero(sources, source_planes_size(m));
    observe_t(s, e, &p->k, pairs, sources + FEATURE_INNOVATIONS * width, m);
    LOG_FEATURES(pairs, wide, w, controller_pair_features);
    LOG_FEATURES(sources + FEATURE_INNOVATIONS * width, width, w, controller_innovations);
    DENSE(pairs, pairs, wide, w, controller_pair_in);
    take_softsigns(pairs, PAIR_HIDDEN * wide);
    observe_sources(s, e, p, pairs, sources, m);
    DENSE(sources, sources, width, w, controller_source_in);
    take_softsigns(sources, HIDDEN * width);
    recur(s, sources, w, m);

    float *hidden = sources, *message = hidden + HIDDEN * width, *pooled = message + HIDDEN * width;
    DENSE(message, hidden, width, w, controller_source_out);
    DENSE(pairs, pairs, wide, w, controller_pair_mix);
    for (int n = 0; n < PAIR_HIDDEN; n++, message += width)
        for (int i = 0; i < m; i++) {
            float *row = pairs + n * wide + i * m;
            const float own = message[i];
            for (int j = 0; j < m; j++) row[j] += own + message[j];
        }
    take_softsigns(pairs, PAIR_HIDDEN * wide);
    HEAD(pairs, pairs, wide, w, controller_pair_factors);

    for (int n = 0; n < HIDDEN; n++)
        store(pooled + n * LANES, spread(sum_of(hidden + n * width, m) / (float)m));
    HEAD(pooled, pooled, LANES, w, controller_stream_factors);
    for (int n = 0; n < STREAM_FACTORS; n++) factors[n] = pooled[n * LANES];
}

#endif
