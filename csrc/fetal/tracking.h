/* Follow a train of beats through the fetal network's evidence, and propose each as a candidate. */

#ifndef SURESEP_FETAL_TRACKING_H
#define SURESEP_FETAL_TRACKING_H

#include "enhancement.h"

#define OLDEST (NOW - FETAL_LAG - SMOOTHED * FRAME) /* the time of the first smoothed sample */
enum { TRACKED_INPUTS = 13 };                       /* the gate's first */
enum { NEWEST = KEPT_BEATS - 1 };

typedef struct {
    int found, has_echo;
    float time, heights[2], exact[HOP], rough[HOP], peaked[HOP];
} tracked;

typedef struct {
    float mean, variance;
} moments;

/* Of the values, or of 0, 1, 2 and so on if there are none. The weights may have any sum. */
static NOT_INLINED moments moments_of(const float *weights, const float *values, int n) {
    const float scale = 1 / sum_of(weights, n);
    moments m = {0, 0};
    for (int i = 0; i < n; i++) m.mean += scale * weights[i] * (values ? values[i] : (float)i);
    for (int i = 0; i < n; i++)
        m.variance += scale * weights[i] * square((values ? values[i] : (float)i) - m.mean);
    return m;
}

/* q drawn to the matched filters' peak, for n samples from `at` of the smoothed frames. */
static NOT_INLINED void draw_to_peak(const fetal_cell *f, float *q, int at, int n, float size) {
    const float slope = PEAK_SLOPE / 2 * smaller(size, MAX_PEAK_SIZE), *near = f->s.traces + at;
    for (int i = 0; i < n; i++)
        q[i] = log_of(q[i]) +
               slope * (near[FAST_MATCH * TRACE_LINE + i] + near[SLOW_MATCH * TRACE_LINE + i]);
    const float top = largest_of(q, n);
    for (int i = 0; i < n; i++) q[i] = exp_of(larger(q[i] - top, -30));
    const float sum = sum_of(q, n);
    for (int i = 0; i < n; i++) q[i] /= sum;
}

/* f[t - i, i] for each new frame t, weighed by how well a beat there would keep time. */
static void arrivals(const fetal_cell *f, float *due, float size) {
    float *places = f->s.places, fresh[3][FRAMES], intervals[INTERVALS], weights[INTERVALS];
    for (int t = 0; t < FRAMES; t++, due += INTERVALS) {
        const int at = (SMOOTHED - FRAMES + t) * FRAME;
        for (int i = 0; i < FRAME; i++)
            weights[i] = f->s.traces[EVIDENCE_LAG + at + i] + MIN_EVIDENCE;
        draw_to_peak(f, weights, at, FRAME, size);
        const moments place = moments_of(weights, NULL, FRAME);
        for (int i = 0, last = LONGEST + t - SHORTEST; i < INTERVALS; i++, last--) {
            intervals[i] = (float)(FRAME * (SHORTEST + i)) + (place.mean - places[last]);
            const float squares = square(intervals[i] - places[LONGEST + last]);
            const float own = place.variance + square(STEADY_CHANGE * intervals[i]);
            const float narrow = places[2 * LONGEST + last] + own;
            const float broad = narrow + FRAME_VARIANCE, width = narrow / broad;
            const float tails = square((3 * broad + squares) / (3 * narrow + squares));
            float *train = f->s.forward + last * INTERVALS + i;
            due[i] = *train += *train * (STEADY_SHARE * (width * sqrtf(width) * tails - 1));
        }
        const float scale = 1 / larger(largest_of(due, INTERVALS), TINY);
        for (int i = 0; i < INTERVALS; i++) weights[i] = square(larger(due[i] * scale, 1e-6f));
        const moments interval = moments_of(weights, intervals, INTERVALS);
        fresh[0][t] = place.mean, fresh[1][t] = interval.mean;
        fresh[2][t] = interval.variance + 5 * place.variance;
    }
    for (int i = 0; i < 3 * LONGEST - FRAMES; i++) places[i] = places[i + FRAMES];
    for (int i = 0; i < 3; i++) copy(places + (i + 1) * LONGEST - FRAMES, fresh[i], FRAMES);
}

static void forward_pass(const fetal_cell *f, const float *evidence, const float *due) {
    float *table = f->s.forward, *fresh = table + (LONGEST - FRAMES) * INTERVALS, sum = 0;
    for (int t = 0; t < LONGEST - FRAMES; t++)
        copy(table + t * INTERVALS, table + (t + FRAMES) * INTERVALS, INTERVALS);
    multiply(fresh, due, f->w->transitions, FRAMES, INTERVALS, INTERVALS);
    for (int t = 0; t < FRAMES; t++, fresh += INTERVALS)
        for (int j = 0; j < INTERVALS; j++)
            fresh[j] = evidence[t] * (fresh[j] + RESTART / INTERVALS);
    for (int t = 0; t < LONGEST; t++) {
        const int pending = least(t + 1, INTERVALS);
        sum += sum_of(table + (t + 1) * INTERVALS - pending, pending);
    }
    const float scale = 1 / larger(sum, 1e-12f), gained = clamp(-log_of(scale), -3, MAX_EVIDENCE);
    int i = 0;
    for (; i + LANES <= LONGEST * INTERVALS; i += LANES)
        store(table + i, -lesser(load(table + i) * -scale, spread(-MIN_FORWARD)));
    for (; i < LONGEST * INTERVALS; i++) table[i] = larger(table[i] * scale, MIN_FORWARD);
    f->s.merit[0] += (gained - f->s.merit[0]) / QUICK_MERIT_HOPS;
    f->s.merit[1] += (gained - f->s.merit[1]) / SLOW_MERIT_HOPS;
}

/* b[t, j] of the smoothed frame t. */
static float backward(const fetal_cell *f, const float *evidence, int t, int j) {
    const int next = t + SHORTEST + j, seen = SMOOTHED - next - SHORTEST;
    const float *chances = f->w->transitions + j * INTERVALS;
    if (seen <= 0) return evidence[next];
    return evidence[next] * (dot(chances, evidence + next + SHORTEST, seen) +
                             sum_of(chances + seen, INTERVALS - seen));
}

static void smooth(const fetal_cell *f, const float *evidence, float *posterior, float *support) {
    for (int t = 0; t < POSTERIOR; t++) {
        const float *row = f->s.forward + (LONGEST - SMOOTHED + t) * INTERVALS;
        const int seen = SMOOTHED - SHORTEST - t;
        float sum = sum_of(row + seen, INTERVALS - seen);
        for (int j = 0; j < seen; j++) sum += row[j] * backward(f, evidence, t, j);
        posterior[t] = clamp(sum, 1e-12f, 1);
        support[t] = sum / sum_of(row, INTERVALS);
    }
}

/* The candidate's time, and what the gate is told of its sharpness and its height. */
static void measure_candidate(const fetal_cell *f, tracked *next, const float *exact, int frame,
                              float *inputs) {
    const int first = (frame - 1) * FRAME;
    float weights[3 * FRAME], matches[7];
    for (int i = 0; i < 3 * FRAME; i++) weights[i] = larger(exact[first + i], 1e-20f);
    const moments centroid = moments_of(weights, NULL, 3 * FRAME);
    const int start = first + whole(centroid.mean + 0.5f, 3 * FRAME) - 3;
    const float *near = f->s.traces + start;
    int peak = 1;
    for (int i = 0; i < 7; i++)
        matches[i] = near[FAST_MATCH * TRACE_LINE + i] + near[SLOW_MATCH * TRACE_LINE + i];
    for (int i = 2; i < 6; i++) peak = matches[i] > matches[peak] ? i : peak;
    const float before = matches[peak - 1], after = matches[peak + 1];
    const float bend = larger(2 * matches[peak] - before - after, 1e-3f);
    const float place = (float)(start + peak) + clamp(0.5f * (after - before) / bend, -0.5f, 0.5f);
    next->time = OLDEST + place;
    *inputs++ = sqrtf(centroid.variance) - 1.5f;
    *inputs++ = fabsf(place - (float)first - centroid.mean);
    *inputs++ = log_of(1 + bend);
    for (int i = 0; i < 2; i++) {
        next->heights[i] = near[(FAST_MATCH + i) * TRACE_LINE + peak];
        *inputs++ = compressed(next->heights[i]) - 1;
    }
    const float *soon = near + SLOW_MATCH * TRACE_LINE + peak + ECHO_START;
    const float echo = largest_of(soon, ECHO_END - ECHO_START);
    next->has_echo = echo > larger(ECHO_SHARE * next->heights[1], MIN_ECHO);
    *inputs++ = smaller(sum_of(near + LOUDNESS * TRACE_LINE, 7) / 7, MAX_LOG_SIZE) / 2;
    *inputs = 1 - sum_of(near + COVERAGE * TRACE_LINE, 7) / 7;
}

static void track(const fetal_cell *f, tracked *next, float size, float *work) {
    float *fine = f->s.traces + EVIDENCE_LAG, *logits = fine + SMOOTHED * FRAME - HOP;
    detect(logits, f->s.fetal_inputs, f->w->fetal_first_weight, FETAL_INPUTS, FETAL_WIDTH,
           FETAL_LAYERS, f->s.fetal_memory, *f->s.hops, work);
    const float fall = SHIFT_FALL * (clamp(size, FAINT_SIZE, CLEAR_SIZE) - FAINT_SIZE);
    for (int t = 0; t < HOP; t++) {
        const float log_ratio = EVIDENCE_SLOPE * (logits[t] - PRIOR_LOGIT) + EVIDENCE_SHIFT - fall;
        logits[t] = exp_of(MAX_EVIDENCE * hyperbolic_tangent(log_ratio / MAX_EVIDENCE));
    }
    float *evidence = take(&work, SMOOTHED), *exact = take(&work, POSTERIOR * FRAME);
    float *posterior = take(&work, POSTERIOR), *support = take(&work, POSTERIOR);
    float *mass = take(&work, POSTERIOR), *score = take(&work, POSTERIOR);
    for (int t = 0; t < SMOOTHED; t++) evidence[t] = frame_mean(fine, t) + MIN_EVIDENCE;
    arrivals(f, work, size);
    forward_pass(f, evidence + SMOOTHED - FRAMES, work);
    smooth(f, evidence, posterior, support);

    float top = 0, unexplained = 0;
    for (int t = 0; t < POSTERIOR; t++) {
        mass[t] = t > 0 && t < POSTERIOR - 1 ? sum_of(posterior + t - 1, 3) : 0;
        score[t] = mass[t] + posterior[t];
        unexplained = larger(unexplained, evidence[t] * (1 - 4 * mass[t]));
        for (int i = t * FRAME; i < (t + 1) * FRAME; i++)
            exact[i] = (fine[i] + MIN_EVIDENCE) * (posterior[t] / (FRAME * evidence[t]));
    }
    for (int i = 0; i < HOP; i++) {
        const int t = SETTLED + i / FRAME;
        next->exact[i] = next->peaked[i] = exact[SETTLED * FRAME + i] * mass[t];
        next->rough[i] = score[t] * mass[t];
    }
    draw_to_peak(f, next->peaked, SETTLED * FRAME, HOP, size);
    int frame = RIVALS;
    for (int t = RIVALS; t < RIVALS + CHOICES; t++) {
        const int is_top = score[t] >= largest_of(score + t - RIVALS, 2 * RIVALS + 1);
        const int is_new = OLDEST + (float)(FRAME * (t - RIVALS - 1)) > f->s.candidates[NEWEST];
        if (is_top && is_new && mass[t] > top) top = mass[t], frame = t;
    }
    next->found = top > MIN_POSTERIOR;
    if (!next->found) return;
    float *inputs = f->s.fetal_gate_inputs;
    *inputs++ = 2 * top - 1;
    *inputs++ = log_of(evidence[frame]) / 3;
    *inputs++ = log_of(support[frame]) / 3;
    *inputs++ = log_of(1 + unexplained) / 3;
    for (int i = 0; i < 2; i++) *inputs++ = compressed(MERIT_SCALE * f->s.merit[i]);
    measure_candidate(f, next, exact, frame, inputs);
}

#endif
