/* Written by `python -m suresep_export.firmware.c_header` from suresep_train/cells/block. Do not edit. */

#ifndef SURESEP_BLOCK_GENERATED_H
#define SURESEP_BLOCK_GENERATED_H

#include "../common/basics.h"

#define BLOCK 32
#define WINDOW 256
#define ROWS 258
#define MAX_STRIDE 256
#define TERMS 4
#define UNITS 5
#define BASIS 8
#define HIDDEN 16
#define PAIR_HIDDEN 10
#define LONG_ITERATION 7
#define SHORT_ITERATION 3
#define MAX_SAMPLE 1e+20f
#define MISSING 1e+30f
#define OVERFLOW_SIZE 1e+37f
#define TINY 1e-30f
#define SMALL 1e-20f
#define EPSILON 1e-06f
#define MAX_RANGE 1000000000000000.0f
#define VERSION 3
#define COUNTERS 3
#define DIGIT 1048576
#define BASELINES 4
#define SCORE_SIZE 11
#define DESCRIPTORS 8
#define INNOVATIONS 3
#define PAIR_SIZES 15
#define STREAM_SIZES 7
#define SCORE_FACTORS 5
#define STREAM_FACTORS 5
#define PAIR_FACTORS 6
#define DESCRIPTOR_DIFFERENCE_LEVEL 0
#define DESCRIPTOR_SUM_LEVEL 1
#define DESCRIPTOR_COLOUR 2
#define DESCRIPTOR_EXCESS_INFORMATION 3
#define DESCRIPTOR_MIN_VARIANCE 4
#define DESCRIPTOR_SCORE_POWER 5
#define DESCRIPTOR_FIRST_UNIT_POWER 6
#define PAIR_SYMMETRIC_T 0
#define PAIR_SYMMETRIC_FAST 1
#define PAIR_SYMMETRIC_SLOW 2
#define PAIR_SKEW_T 3
#define PAIR_SKEW_FAST 4
#define PAIR_SKEW_SLOW 5
#define PAIR_COUNT 6
#define PAIR_CONTRAST 7
#define PAIR_SPEED 8
#define PAIR_DEPENDENCE 9
#define PAIR_SADDLE 10
#define PAIR_STRENGTH 11
#define PAIR_COVARIANCE 12
#define PAIR_WINDOW_CORRELATION 13
#define PAIR_EXCITATION 14
#define STREAM_MEMORY 0
#define STREAM_AGE 1
#define STREAM_FRESH 2
#define STREAM_SOURCES 3
#define STREAM_CORRELATION_RATIO 4
#define STREAM_SEPARATION 5
#define STREAM_MISFIT_FRACTION 6
#define FACTOR_SCORE_GAIN 0
#define FACTOR_PREDICTION 1
#define FACTOR_FLOOR 2
#define FACTOR_SECANT 3
#define FACTOR_FISHER 4
#define FACTOR_PROCESS_NOISE 0
#define FACTOR_COVARIANCE_GAIN 1
#define FACTOR_WHITENING 2
#define FACTOR_SMOOTHING 3
#define FACTOR_STEP_LIMIT 4
#define FACTOR_PAIR_NOISE 0
#define FACTOR_STEP_GAIN 1
#define FACTOR_DAMPING 2
#define FACTOR_DECORRELATION 3
#define FACTOR_MOMENTUM 4
#define FACTOR_VELOCITY_DECAY 5

typedef struct {
    float min_rows;
    float rows_per_source;
    float enough_rows;
    float gap_share;
    float gap_hysteresis;
    float min_moves;
    float virtual_noise;
    float glitch_ratio;
    float min_crest;
    float usual_span;
    float glitch_share;
    float min_separation;
    float due_rows;
    float loud_level;
    float faint_level;
    float max_hold;
    float startup_rows;
    float faded_level;
    float outlier_power;
    float outlier_share;
    float max_rms;
    float gap_ridge;
    float baseline_rows;
    float wander_onset;
    float slow_leak;
    float slow_onset;
    float placing_rows;
    float wander_span;
    float wander_ratio;
    float max_age;
    float centre_gain;
    float offset_age;
    float new_source_power;
    float target_roughness;
    float robust_roughness;
    float roughness_share;
    float stride_rows;
    float slow_rows;
    float excited_power;
    float max_excited_power;
    float min_loudest;
    float correlation_floor;
    float min_correlation;
    float correlation_span;
    float correlation_share;
    float fit_ratio;
    float alarm_ratio;
    float alarm_power;
    float alarm_limit;
    float covariance_gain;
    float loading;
    float cumulant_share;
    float cumulant_rows;
    float kurtosis_softness;
    float rotation_softness;
    float robust_memory;
    float short_memory;
    float misfit_onset;
    float misfit_scatter;
    float misfit_hysteresis;
    float misfit_width;
    float misfit_span;
    float misfit_rows;
    float misfit_age;
    float robust_onset;
    float robust_width;
    float robust_sources;
    float shift_span;
    float shift_spans;
    float min_shift;
    float shift_limit;
    float score_gain;
    float score_memory;
    float max_tap;
    float prediction_odds;
    float variance_floor;
    float ridge;
    float early_ridge;
    float min_ridge;
    float min_basis_power;
    float tangent_weight;
    float fisher_weight;
    float secant_floor;
    float fast_trend;
    float slow_trend;
    float max_trained;
    float many_sources;
    float process_noise;
    float max_memory;
    float step_gain;
    float damping;
    float decorrelation;
    float momentum_odds;
    float velocity_decay;
    float gaussian_softness;
    float saddle_gain;
    float rotation_gain;
    float robust_rotation_gain;
    float leak_onset;
    float leak_power;
    float min_contrast;
    float separated_interference;
    float norm_margin;
    float min_root;
    float near_white;
    float whitening_tolerance;
    float noise_range;
    float smoothing;
    float smoothing_rows;
    float faint_share;
    float column_memory;
    float min_response;
    float settled_memory;
    float settled_rows;
    float chance_contrast;
    float converged_separation;
    float separation_hysteresis;
    float confident_separation;
    float output_limit;
    float deferred_share;
    float max_deferred;
    float steady_ratio;
    float lost_share;
    float collapsed_share;
    float min_level;
    float fit_scatter;
    float better_separation;
    float snapshot_life;
    float silent_life;
    float few_sources;
    float min_match;
    float unchanged_match;
} block_constants;

typedef struct {
    float score_log_sharpness[1 * 5 * 1];
    float score_centre[1 * 5 * 1];
    float score_envelope_gain[1];
    float score_factors_ranges[5];
    float score_factors_layer_weight[5 * 16];
    float score_factors_layer_bias[5];
    float score_ridges_ranges[8];
    float score_ridges_layer_weight[8 * 16];
    float score_ridges_layer_bias[8];
    float score_describe_scales[7];
    float score_describe_floor[1];
    float score_describe_gain[1];
    float controller_pair_features_scales[15];
    float controller_pair_features_floor[1];
    float controller_pair_features_gain[1];
    float controller_innovations_scales[3];
    float controller_innovations_floor[1];
    float controller_innovations_gain[1];
    float controller_stream_features_scales[7];
    float controller_stream_features_floor[1];
    float controller_stream_features_gain[1];
    float controller_pair_in_weight[10 * 15];
    float controller_pair_in_bias[10];
    float controller_source_in_weight[16 * 32];
    float controller_source_in_bias[16];
    float controller_recur_weight[16 * 48];
    float controller_recur_bias[16];
    float controller_source_out_weight[10 * 16];
    float controller_source_out_bias[10];
    float controller_pair_mix_weight[10 * 10];
    float controller_pair_mix_bias[10];
    float controller_stream_factors_ranges[5];
    float controller_stream_factors_layer_weight[5 * 16];
    float controller_stream_factors_layer_bias[5];
    float controller_pair_factors_ranges[6];
    float controller_pair_factors_layer_weight[6 * 10];
    float controller_pair_factors_layer_bias[6];
} block_weights;

typedef struct {
    block_constants k;
    block_weights w;
} block_parameters;

#define BLOCK_PARAMETERS ((int)(sizeof(block_parameters) / sizeof(float)))

static inline const block_parameters *block_parameters_of(const stream *s) {
    return (const block_parameters *)(const void *)s->parameters;
}

typedef struct {
    real *hop, *stride, *unmixing, *mixing, *converged, *changed, *bad, *offset, *peak, *elapsed;
    real *age, *memory, *settled, *separation, *silent, *mismatched, *held, *centre, *wander;
    real *slow_fraction, *slow_sources, *scale, *crest, *roughness, *B, *C, *R;
    real *usual_correlation, *misfit_fraction, *dependence, *correlations, *usual_shift, *c31;
    real *c22, *power, *gram, *count, *curvature, *velocity, *trends, *baselines, *hidden, *end;
} block_state;

static inline int block_state_size(int l, int m) {
    return 21 + 4 * l + 4 * l * m + 94 * m + 10 * m * m;
}

static inline block_state block_state_parts(real *flat, int l, int m) {
    block_state s;
    s.hop = take(&flat, 1);
    s.stride = take(&flat, 1);
    s.unmixing = take(&flat, l * m);
    s.mixing = take(&flat, l * m);
    s.converged = take(&flat, 1);
    s.changed = take(&flat, 1);
    s.bad = take(&flat, l);
    s.offset = take(&flat, l);
    s.peak = take(&flat, 1);
    s.elapsed = take(&flat, 1);
    s.age = take(&flat, 1);
    s.memory = take(&flat, 1);
    s.settled = take(&flat, 1);
    s.separation = take(&flat, 1);
    s.silent = take(&flat, 1);
    s.mismatched = take(&flat, 1);
    s.held = take(&flat, 1);
    s.centre = take(&flat, l);
    s.wander = take(&flat, 1);
    s.slow_fraction = take(&flat, 1);
    s.slow_sources = take(&flat, 1);
    s.scale = take(&flat, l);
    s.crest = take(&flat, 1);
    s.roughness = take(&flat, 1);
    s.B = take(&flat, l * m);
    s.C = take(&flat, m * m);
    s.R = take(&flat, l * m);
    s.usual_correlation = take(&flat, 1);
    s.misfit_fraction = take(&flat, 1);
    s.dependence = take(&flat, m * m);
    s.correlations = take(&flat, m * m);
    s.usual_shift = take(&flat, 1);
    s.c31 = take(&flat, m * m);
    s.c22 = take(&flat, m * m);
    s.power = take(&flat, 2 * m);
    s.gram = take(&flat, 72 * m);
    s.count = take(&flat, m * m);
    s.curvature = take(&flat, m * m);
    s.velocity = take(&flat, m * m);
    s.trends = take(&flat, 2 * m * m);
    s.baselines = take(&flat, 4 * m);
    s.hidden = take(&flat, 16 * m);
    s.end = flat;
    return s;
}

typedef struct {
    real *summed_R, *summed_gradient, *summed_rows, *scores, *allowed_rows, *end;
} block_pending;

static inline int block_pending_size(int l, int m) {
    return 2 + l * m + 11 * m + m * m;
}

static inline block_pending block_pending_parts(real *flat, int l, int m) {
    block_pending s;
    s.summed_R = take(&flat, l * m);
    s.summed_gradient = take(&flat, m * m);
    s.summed_rows = take(&flat, 1);
    s.scores = take(&flat, 11 * m);
    s.allowed_rows = take(&flat, 1);
    s.end = flat;
    return s;
}

typedef struct {
    real *disturbed_rows, *lost, *stale_rows, *snapshot_memory, *end;
} block_fallback;

static inline int block_fallback_size(int l, int m) {
    (void)l;
    (void)m;
    return 4;
}

static inline block_fallback block_fallback_parts(real *flat, int l, int m) {
    block_fallback s;
    (void)l;
    (void)m;
    s.disturbed_rows = take(&flat, 1);
    s.lost = take(&flat, 1);
    s.stale_rows = take(&flat, 1);
    s.snapshot_memory = take(&flat, 1);
    s.end = flat;
    return s;
}

#endif
