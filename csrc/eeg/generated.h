/* Written by `python -m suresep_export.firmware.c_header` from suresep_train/cells/eeg. Do not edit. */

#ifndef SURESEP_EEG_GENERATED_H
#define SURESEP_EEG_GENERATED_H

#include "../common/basics.h"

#define HOPS_A_SECOND 4
#define TICKS 32
#define WINDOW 192
#define JUDGED 96
#define LAG_HOPS 3
#define COMPONENTS 11
#define CANDIDATES 4
#define VIEWS 7
#define TRACE 160
#define CORE 32
#define COARSE 4
#define ROUGH 8
#define SLOW_TICKS 8
#define EDGE_TICKS 3
#define CONTEXT 38
#define VIEW_INPUTS 111
#define VIEW_UNITS 48
#define VIEW_OUTPUTS 24
#define JOINT_UNITS 64
#define LAST_UNITS 24
#define SETTING 6
#define FACTS 6
#define TYPICAL 31
#define VERIFIER_UNITS 40
#define VERIFIER_OUTPUTS 20
#define ENVELOPES 45
#define HARMONICS 8
#define BLINK_LIKENESS 100
#define HEIGHT_PLACE 3
#define CHANCES_PLACE 20
#define RATIO_FACT 2
#define LINES 16
#define DESCRIPTORS 19
#define NOTCH_PASSES 2
#define TINY 1e-32f
#define LARGEST 1000000000000.0f
#define TALLEST 100000.0f
#define MUSCLE_RANK 6
#define BLINKS_RANK 2
#define SACCADES_RANK 2
#define HEART_RANK 1
#define LOW_MAINS 50.0f
#define HIGH_MAINS 60.0f
#define HISTORY 213
#define HISTORY_A_CHANNEL 327
#define VERSION 2
#define KINDS 4
#define INFO_WIDTH 5
#define STATUS_WORDS 9
#define INCUMBENCY 0.5f
#define SEED_SPACING 5
#define MAX_RATE 0.5f

typedef struct {
    float baseline_seconds;
    float drift_share;
    float drift_gain;
    float drift_corner;
    float slope_gain;
    float glitch;
    float recent_hops;
    float loose_ratio;
    float loose_hops;
    float level_hops;
    float level_rise;
    float young_hops;
    float settling_fall;
    float busy_share;
    float quiet_hops;
    float event_hops;
    float warm_hops;
    float quiet_floor;
    float quiet_limit;
    float event_limit;
    float stale_margin;
    float ridge;
    float shrinkage;
    float variance_floor;
    float invert_every;
    float seed;
    float rank_floor;
    float doubt;
    float first_lobe;
    float min_likeness;
    float typical_hops;
    float typical_returns;
    float longest_period;
    float min_chance;
    float sided_chance;
    float tall_chance;
    float tall_blink;
    float tall_beat;
    float min_sided;
    float rebound;
    float apart_hops;
    float min_hops;
    float min_repeat;
    float ample_hops;
    float lone_chance;
    float lone_share;
    float max_focus;
    float sparse_cap;
    float chance_width;
    float loudness_hops;
    float loudness_step;
    float clear_ratio;
    float shared_power;
    float fast_seconds;
    float coherence_seconds;
    float usual_distance;
    float chance_dimensions;
    float max_explained;
    float guard_seconds;
    float max_added;
    float swing_height;
    float swing_width;
    float swing_seconds;
    float swing_floor;
    float lone_height;
    float lone_ratio;
    float crown;
    float notch_width;
    float lowest_line;
    float folded_harmonics;
    float hum_hops;
    float coherence;
    float coherence_slack;
    float leak_margin;
    float disturbing_hum;
    float clock_gain;
    float clock_error;
} eeg_constants;

typedef struct {
    float view_bias[7 * 48];
    float view_weight[48 * 111];
    float summary_weight[24 * 48];
    float summary_bias[24];
    float joint_weight[64 * 206];
    float joint_bias[64];
    float last_weight[24 * 64];
    float last_bias[24];
    float head_weight[4 * 24];
    float head_bias[4];
    float verifier_first_bias[4 * 40];
    float verifier_second_bias[4 * 20];
    float verifier_head[4 * 20];
    float verifier_first_weight[40 * 37];
    float verifier_second_weight[20 * 40];
    float gate_is_fast[11];
    float gate_split[11];
    float gate_band[11];
    float gate_attack[11];
    float gate_release[11];
    float gate_threshold[11];
    float gate_faint[11];
    float gate_visible[11];
    float gate_spared[11];
    float gate_min_ratio[11];
} eeg_weights;

typedef struct {
    eeg_constants k;
    eeg_weights w;
} eeg_parameters;

#define EEG_PARAMETERS ((int)(sizeof(eeg_parameters) / sizeof(float)))

static inline const eeg_parameters *eeg_parameters_of(const stream *s) {
    return (const eeg_parameters *)(const void *)s->parameters;
}

typedef struct {
    real *position, *filled, *removals, *swing, *slow, *smooth, *envelopes, *energies, *guard;
    real *started, *last, *step, *centred, *slope, *hum_baseline, *moved, *resonators, *phasors;
    real *window, *ticks, *corner, *clock, *mains_error, *turns, *line_power, *notched, *age;
    real *loose, *good, *recent, *level, *loudness, *was_on, *since, *maps, *filters, *floors;
    real *strengths, *trust, *facts, *seen, *typical, *returns, *periods, *earlier, *sides;
    real *quiet_count, *quiet, *precision, *count, *huber, *covariance, *end;
} eeg_state;

static inline int eeg_state_size(int l, int m) {
    (void)m;
    return 544 + 356 * l + 6 * l * l;
}

static inline eeg_state eeg_state_parts(real *flat, int l, int m) {
    eeg_state s;
    (void)m;
    s.position = take(&flat, 1);
    s.filled = take(&flat, 1);
    s.removals = take(&flat, 6);
    s.swing = take(&flat, 1);
    s.slow = take(&flat, 11);
    s.smooth = take(&flat, 11);
    s.envelopes = take(&flat, 45);
    s.energies = take(&flat, 135);
    s.guard = take(&flat, 2);
    s.started = take(&flat, l);
    s.last = take(&flat, l);
    s.step = take(&flat, l);
    s.centred = take(&flat, l);
    s.slope = take(&flat, l);
    s.hum_baseline = take(&flat, l);
    s.moved = take(&flat, l);
    s.resonators = take(&flat, 64 * l);
    s.phasors = take(&flat, 32 * l);
    s.window = take(&flat, 192 * l);
    s.ticks = take(&flat, 32 * l);
    s.corner = take(&flat, 1);
    s.clock = take(&flat, 1);
    s.mains_error = take(&flat, 1);
    s.turns = take(&flat, 32);
    s.line_power = take(&flat, 16);
    s.notched = take(&flat, 16);
    s.age = take(&flat, l);
    s.loose = take(&flat, l);
    s.good = take(&flat, l);
    s.recent = take(&flat, 2 * l);
    s.level = take(&flat, 2 * l);
    s.loudness = take(&flat, 45);
    s.was_on = take(&flat, 4);
    s.since = take(&flat, 4);
    s.maps = take(&flat, 11 * l);
    s.filters = take(&flat, 11 * l);
    s.floors = take(&flat, 11);
    s.strengths = take(&flat, 11);
    s.trust = take(&flat, 4);
    s.facts = take(&flat, 24);
    s.seen = take(&flat, 4);
    s.typical = take(&flat, 124);
    s.returns = take(&flat, 4);
    s.periods = take(&flat, 8);
    s.earlier = take(&flat, 4);
    s.sides = take(&flat, 8);
    s.quiet_count = take(&flat, 1);
    s.quiet = take(&flat, l * l);
    s.precision = take(&flat, l * l);
    s.count = take(&flat, 4);
    s.huber = take(&flat, 4);
    s.covariance = take(&flat, 4 * l * l);
    s.end = flat;
    return s;
}

#endif
