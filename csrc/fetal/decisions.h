/* Which beats to report, both rates, and why there is no fetal one. */

#ifndef SURESEP_FETAL_DECISIONS_H
#define SURESEP_FETAL_DECISIONS_H

#include "tracking.h"

#define PER_MINUTE (60.0f * RATE)
enum { HAS_RATE, LEARNING, NO_SIGNAL, NO_MOTHER, NOISE, NO_FETUS }; /* the reasons */
enum { MEDIAN, PER_MINUTE_OR_0 };     /* of a rhythm */
enum { INTERVAL, OFFSET, DEVIATION }; /* of the candidate */

static void advance_clock(const fetal_cell *f) {
    for (int i = 0; i < KEPT_BEATS; i++) {
        f->s.fetal_beats[i] = larger(f->s.fetal_beats[i] - HOP, 0);
        f->s.maternal_beats[i] = larger(f->s.maternal_beats[i] - HOP, 0);
        f->s.candidates[i] = larger(f->s.candidates[i] - HOP, 0);
    }
    *f->s.hops = smaller(*f->s.hops + 1, CONTEXT_HOPS);
    zero(f->s.events, 3);
}

/* Keep a beat, and set the median interval, and the rate or 0 if the intervals disagree. */
static void push_beat(float *beats, float *rhythm, float time) {
    float intervals[NEWEST], median = 1;
    int agreeing = 0;
    for (int i = 0; i < NEWEST; i++) beats[i] = beats[i + 1];
    beats[NEWEST] = time;
    for (int i = 0; i < NEWEST; i++) intervals[i] = beats[i + 1] - beats[i];
    for (int i = 0; i < NEWEST; i++) {
        int as_long = 0;
        for (int j = 0; j < NEWEST; j++) as_long += intervals[j] >= intervals[i];
        if (as_long >= KEPT_BEATS / 2) median = larger(median, intervals[i]);
    }
    rhythm[MEDIAN] = median = smaller(median, MAX_INTERVAL);
    for (int i = 0; i < NEWEST; i++) agreeing += fabsf(intervals[i] - median) < AGREEMENT * median;
    const int is_recent = (time - beats[NEWEST - MIN_AGREEING]) / MIN_AGREEING < OVERDUE * median;
    const int is_known = agreeing >= MIN_AGREEING && is_recent && median < MAX_INTERVAL;
    rhythm[PER_MINUTE_OR_0] = is_known ? PER_MINUTE / median : 0;
}

static int is_followed(const fetal_cell *f) {
    const int is_recent = f->s.maternal_beats[NEWEST] > MATERNAL_DECIDED - MAX_INTERVAL;
    return is_recent && *f->s.maternal_trust > f->k->min_maternal_trust;
}

static float min_odds(const fetal_cell *f) {
    return !is_followed(f) && *f->s.age >= LEARNING_HOPS ? f->k->min_search_odds : f->k->min_odds;
}

static float log_size(const mother *her) { return smaller(log_of(1 + her->qrs.size), 10) / 2 - 2; }
static float log_interval(float samples) { return 2 * log_of(larger(samples, REFRACTORY) / 120); }
static float log_distance(float samples) { return log_of(0.5f + fabsf(samples)) / 2 - 1; }

/* The distance of a time, 0 or more, from the nearest whole number of periods. */
static float wrapped(float time, float period) {
    return time - period * (float)whole(time / period + 0.5f, (int)NOW);
}

static void judge_maternal(const fetal_cell *f, const mother *her, const enhanced *e, float *work) {
    const int l = CHANNELS(f->given);
    const float interval = smaller(her->time - f->s.maternal_beats[NEWEST], MAX_INTERVAL);
    float *rhythm = f->s.maternal_rhythm, chances[MATERNAL_GATE_OUTPUTS], sharpest = 0;
    push_beat(f->s.maternal_beats, rhythm, her->time);
    for (int c = 0; c < l; c++) {
        const float own = sharpness(qrs_of(f, c), TAPS, TINY);
        const int shows_a_heart = f->s.likeness[c] > MIN_LIKENESS && own < MAX_SHARPNESS;
        if (shows_a_heart) sharpest = larger(sharpest, own);
    }
    const float inputs[MATERNAL_GATE_INPUTS] = {
        2 * her->odds - 1,
        2 * her->height - 1,
        2 * *f->s.beat_likeness - 1,
        2 * largest_of(f->s.likeness, l) - 1,
        3 * her->qrs.shares[0] - 1,
        3 * her->qrs.shares[2] - 1,
        3 * sharpest - 1,
        2 * fetal_sharpness(f) - 2,
        log_size(her),
        log_interval(rhythm[MEDIAN]),
        log_interval(f->s.candidate[INTERVAL]),
        log_distance(interval - rhythm[MEDIAN]),
        compressed(MERIT_SCALE * f->s.rivalry[0]),
        compressed(MERIT_SCALE * f->s.rivalry[1]),
        compressed(MERIT_SCALE * f->s.merit[1]),
        e->summary[1],
        1 - *f->s.age / LEARNING_HOPS,
    };
    copy(f->s.maternal_gate_inputs, inputs, MATERNAL_GATE_INPUTS);
    judge(chances, inputs, f->w->maternal_gate_first_weight, MATERNAL_GATE_INPUTS,
          MATERNAL_GATE_WIDTH, MATERNAL_GATE_OUTPUTS, f->s.maternal_gate, work);
    if (sharpest == 0) zero(chances, MATERNAL_GATE_OUTPUTS);
    const float hers = chances[0], right = chances[1];
    *f->s.maternal_trust += (hers - *f->s.maternal_trust) / MATERNAL_TRUST_BEATS;

    const int looks_fetal = rhythm[MEDIAN] < FETAL_INTERVAL && sharpest > FETAL_SHARPNESS;
    const int is_halved = rhythm[PER_MINUTE_OR_0] < HALVED_RATE && f->s.rivalry[0] > MAX_RIVALRY;
    *f->s.looks_fetal = (float)looks_fetal;
    if (!(right > f->k->min_right) || looks_fetal || is_halved) rhythm[PER_MINUTE_OR_0] = 0;
    if (hers > f->k->min_hers && !looks_fetal) f->s.events[1] = NOW + FILTER_LAG - her->time;
}

/* Keep a record of this candidate, and fill the rest of the fetal gate's inputs. */
static void describe(const fetal_cell *f, const mother *her, const enhanced *e,
                     const tracked *next) {
    float *last = f->s.candidate, offset = FLT_MAX, rhythm[2];
    for (int i = 0; i < KEPT_BEATS; i++) {
        const float distance = next->time - f->s.maternal_beats[i];
        if (fabsf(distance) < fabsf(offset)) offset = distance;
    }
    offset = clamp(offset, -RATE, RATE);
    const float interval = clamp(next->time - f->s.candidates[NEWEST], 1, MAX_INTERVAL);
    const float slip = fabsf(offset - last[OFFSET]);
    push_beat(f->s.candidates, rhythm, next->time);
    for (int i = 0; i < DEVIATIONS; i++) {
        const float since = next->time - f->s.candidates[NEWEST - DEVIATIONS + i];
        last[DEVIATION + i] = clamp(wrapped(since, rhythm[MEDIAN]), -MAX_DEVIATION, MAX_DEVIATION);
    }
    const float inputs[FETAL_GATE_INPUTS - TRACKED_INPUTS] = {
        2 * fetal_sharpness(f) - 2,
        3 * e->qrs[1].shares[0] - 1,
        3 * e->qrs[1].shares[2] - 1,
        3 * her->qrs.shares[0] - 1,
        e->summary[0],
        e->summary[1],
        e->summary[2],
        e->summary[3],
        clamp(next->heights[0] / larger(e->qrs[0].size, 1), -1, 3),
        clamp(next->heights[1] / larger(e->qrs[1].size, 1), -1, 3),
        log_size(her),
        log_interval(interval),
        log_interval(f->s.maternal_rhythm[MEDIAN]),
        log_distance(interval - last[INTERVAL]),
        log_distance(offset),
        log_distance(wrapped(slip, larger(f->s.maternal_rhythm[MEDIAN], 1))),
        log_distance(last[DEVIATION + 1]),
        log_distance(last[DEVIATION + 2]),
        2 * largest_of(f->s.likeness, CHANNELS(f->given)) - 1,
        2 * *f->s.maternal_trust - 1,
        2 * largest_of(f->s.usual + 2 * PHASES, PHASES - 1) - 2,
        1 - *f->s.age / LEARNING_HOPS,
    };
    copy(f->s.fetal_gate_inputs + TRACKED_INPUTS, inputs, FETAL_GATE_INPUTS - TRACKED_INPUTS);
    last[INTERVAL] = interval, last[OFFSET] = offset;
}

static void judge_fetal(const fetal_cell *f, const mother *her, const enhanced *e,
                        const tracked *next, float *work) {
    const float *candidate = f->s.candidate;
    float chances[FETAL_GATE_OUTPUTS];
    describe(f, her, e, next);
    judge(chances, f->s.fetal_gate_inputs, f->w->fetal_gate_first_weight, FETAL_GATE_INPUTS,
          FETAL_GATE_WIDTH, FETAL_GATE_OUTPUTS, f->s.fetal_gate, work);
    const float is_real = chances[0], unbroken = *f->s.unbroken * chances[1];
    const float error = MIN_ERROR + MAX_ERROR * chances[2];
    float time = next->time;
    for (int i = 0; i < DEVIATIONS; i++) time -= chances[3 + i] * candidate[DEVIATION + i];
    time = larger(time, EARLIEST);
    const float interval = time - f->s.fetal_beats[NEWEST];
    const int is_suspect = next->has_echo || fetal_sharpness(f) > MAX_FETAL_SHARPNESS;
    const float trusted = is_real * (is_suspect ? SUSPECT_TRUST : 1);
    const float clarity = is_real / (1 + square(error / HALF_QUALITY));
    *f->s.fetal_trust += (trusted - *f->s.fetal_trust) / f->k->trust_beats;
    *f->s.clarity += (clarity - *f->s.clarity) / QUALITY_BEATS;
    *f->s.unbroken = larger(unbroken * (1 - is_real), 1e-6f);

    const int has_signal = f->s.fetal_gate_inputs[TRACKED_INPUTS - 1] < 1;
    if (*f->s.looks_fetal > 0 && candidate[INTERVAL] > f->s.maternal_rhythm[MEDIAN]) return;
    if (!(is_followed(f) && has_signal && interval > REFRACTORY)) return;
    if (!(is_real > f->k->min_real && *f->s.fetal_trust > f->k->min_trust)) return;

    const float median = f->s.fetal_rhythm[MEDIAN];
    const float enough = interval > DOUBLED * median ? SURELY_UNBROKEN : f->k->min_unbroken;
    const float surprise = smaller(fabsf(interval - median), MAX_SURPRISE);
    const float doubt = 1 - smaller(is_real, *f->s.last_real) + f->k->mistiming * error;
    const float risk = error * surprise * doubt;
    const int is_timed = error < f->k->max_error && risk < f->k->max_risk;
    const int has_rate = is_timed && unbroken > enough && interval < MAX_INTERVAL;
    f->s.events[0] = NOW + FILTER_LAG - time;
    f->s.events[2] = has_rate ? PER_MINUTE / interval : 0;
    *f->s.unbroken = 1, *f->s.last_real = is_real;
    push_beat(f->s.fetal_beats, f->s.fetal_rhythm, time);
}

static float unless_overdue(const float *beats, const float *rhythm, float decided) {
    return decided - beats[NEWEST] < OVERDUE * rhythm[MEDIAN] ? rhythm[PER_MINUTE_OR_0] : 0;
}

static void show(const fetal_cell *f, const mother *her, const enhanced *e) {
    const float fetal = unless_overdue(f->s.fetal_beats, f->s.fetal_rhythm, FETAL_DECIDED);
    const float hers = unless_overdue(f->s.maternal_beats, f->s.maternal_rhythm, MATERNAL_DECIDED);
    const int has_rate = is_followed(f) && fetal > 0 && fabsf(fetal - hers) >= IN_STEP * hers;
    f->s.shown[0] = has_rate ? fetal : 0;
    f->s.shown[1] = hers;
    f->s.shown[2] = has_rate ? *f->s.clarity : 0;

    const int is_learning = *f->s.age < LEARNING_HOPS;
    *f->s.noise += ((is_learning ? 0 : e->excess) - *f->s.noise) / NOISE_HOPS;
    int reason = NO_FETUS;
    if (*f->s.noise > f->k->noisy || her->qrs.size < f->k->min_maternal_size) reason = NOISE;
    if (!is_followed(f) || *f->s.looks_fetal > 0) reason = NO_MOTHER;
    if (is_learning) reason = LEARNING;
    if (sum_of_magnitudes(f->s.signal, CHANNELS(f->given) * SIGNAL_LINE) == 0) reason = NO_SIGNAL;
    if (has_rate) reason = HAS_RATE;
    *f->s.reason = (float)(reason - LEARNING);
}

#endif
