/* Written by `python -m suresep_export.firmware.c_header` from suresep_train/cells/fetal. Do not edit. */

#ifndef SURESEP_FETAL_GENERATED_H
#define SURESEP_FETAL_GENERATED_H

#include "../common/basics.h"

#define VERSION 3
#define RATE 250
#define HOP 32
#define FRAME 4
#define FRAMES 8
#define LOWEST_RATE 247.5f
#define HIGHEST_RATE 32000
#define MAX_CHANNELS 32
#define OUTPUTS 5
#define TINY 1e-36f
#define MISSING 1e+17f
#define MAX_BINNED_HZ 1050
#define WINDOW 180
#define SPIKE_SECONDS 0.003f
#define SPIKE_RATIO 1.5f
#define REACH 4
#define CUTOFF 0.76f
#define MIN_PRESENT 0.55f
#define HIGHPASS_HZ 8
#define HUM_LINES 4
#define HUM_GAIN 0.4f
#define HUM_PULL 0.25f
#define HUM_FLOOR 0.05f
#define MAX_DETUNING 0.04f
#define HUM_OUTLIER 2.0f
#define LEVEL_HOPS 16
#define BANDS 3
#define HALF 10
#define TAPS 21
#define FAST_HOPS 3
#define SLOW_HOPS 48
#define FAST_OUTLIER 30.0f
#define SLOW_OUTLIER 3.0f
#define QUIET 0.2f
#define MAX_SHRINKAGE 0.7f
#define LOADING 1e-05f
#define POWER_FLOOR 1e-06f
#define MAX_MISSING 2
#define MATERNAL_LAG 24
#define SINCE 56
#define UNTIL 8
#define SEARCH 4
#define SHIFT_COST 0.01f
#define BEFORE 48
#define TEMPLATE 160
#define QRS 22
#define TEMPLATE_BEATS 80
#define MAX_FORGETTING 0.2f
#define TEMPLATE_OUTLIER 4.0f
#define GAIN_PRIOR 0.12f
#define SHIFT_PRIOR 0.4f
#define FITTED_CHANNELS 8
#define LIKENESS_BEATS 8
#define MIN_LIKENESS_SHARE 0.25f
#define MIN_SHARED 0.1f
#define SPOILED_LIKENESS 0.5f
#define SPOILED_POWER 1.5f
#define SPOILED_SHRINKAGE 0.4f
#define RIVAL_POWER 0.1f
#define RIVAL_HOPS 20
#define PEAK_DECAY 0.1f
#define RESIDUAL_LAG 84
#define PHASES 41
#define LEAD_SEED 0.001f
#define CLEAR_LEAN 0.3f
#define EVIDENCE_LAG 12
#define FETAL_LAG 106
#define USUAL_BEATS 16
#define FETAL_HOPS 40
#define FETAL_OUTLIER 1.2f
#define PEAKED_SHARE 0.3f
#define PRIOR_LOGIT (-3.5f)
#define EVIDENCE_SLOPE 1.5f
#define EVIDENCE_SHIFT 1.1f
#define SHIFT_FALL 0.7f
#define FAINT_SIZE 2.5f
#define CLEAR_SIZE 4.5f
#define MAX_EVIDENCE 8.0f
#define MIN_EVIDENCE 0.03f
#define SHORTEST 13
#define LONGEST 78
#define INTERVALS 66
#define SMOOTHED 37
#define RIVALS 4
#define CHOICES 10
#define POSTERIOR 18
#define SETTLED 6
#define ECHO_START 25
#define ECHO_END 53
#define ECHO_SHARE 0.6f
#define MIN_ECHO 3.5f
#define MAX_FETAL_SHARPNESS 1.6f
#define SUSPECT_TRUST 0.1f
#define MIN_POSTERIOR 0.2f
#define USUAL_BONUS 0.4f
#define FAST_COST 3.0f
#define FAST_INTERVAL 24
#define PEAK_SLOPE 2.0f
#define MAX_PEAK_SIZE 3.0f
#define STEADY_CHANGE 0.009f
#define FRAME_VARIANCE 12.0f
#define STEADY_SHARE 0.9f
#define RESTART 1e-05f
#define MIN_FORWARD 1e-25f
#define QUICK_MERIT_HOPS 10
#define SLOW_MERIT_HOPS 40
#define NOW 4096.0f
#define MATERNAL_DECIDED 4064.0f
#define FETAL_DECIDED 3898.0f
#define KEPT_BEATS 6
#define MIN_AGREEING 3
#define AGREEMENT 0.25f
#define OVERDUE 2.1f
#define IN_STEP 0.04f
#define REFRACTORY 45
#define MAX_INTERVAL 500
#define EARLIEST 3855.0f
#define DEVIATIONS 3
#define MAX_DEVIATION 8.0f
#define MIN_ERROR 0.04f
#define MAX_ERROR 8.0f
#define MIN_LIKENESS 0.35f
#define MAX_SHARPNESS 0.9f
#define MATERNAL_TRUST_BEATS 3
#define HALVED_RATE 62
#define MAX_RIVALRY 0.03f
#define FETAL_INTERVAL 100
#define FETAL_SHARPNESS 0.3f
#define FILTER_LAG 0.5f
#define LEARNING_HOPS 64
#define MAX_CELL 8.0f
#define MAX_SURPRISE 12
#define HALF_QUALITY 0.75f
#define DOUBLED 1.8f
#define SURELY_UNBROKEN 0.95f
#define QUALITY_BEATS 6
#define NOISE_HOPS 16
#define SIGNAL_LINE 116
#define ODDS_LINE 96
#define MATCH_LINE 58
#define TRACES 5
#define TRACE_LINE 160
#define MIDDLE_LINE 136
#define RESIDUAL_LINE 156
#define MATERNAL_INPUTS 19
#define MATERNAL_WIDTH 16
#define MATERNAL_LAYERS 5
#define FETAL_INPUTS 33
#define FETAL_WIDTH 32
#define FETAL_LAYERS 3
#define LATE_LAYERS 2
#define CONTEXT_HOPS 24
#define MAX_LOG_ENERGY 16.0f
#define MAX_LOG_SIZE 8.0f
#define MERIT_SCALE 8.0f
#define MATERNAL_GATE_INPUTS 17
#define MATERNAL_GATE_WIDTH 12
#define MATERNAL_GATE_OUTPUTS 2
#define FETAL_GATE_INPUTS 35
#define FETAL_GATE_WIDTH 24
#define FETAL_GATE_OUTPUTS 6

typedef struct {
    float min_odds;
    float min_search_odds;
    float max_fast_cost;
    float min_real;
    float min_trust;
    float trust_beats;
    float max_error;
    float max_risk;
    float mistiming;
    float min_unbroken;
    float min_hers;
    float min_right;
    float min_maternal_trust;
    float noisy;
    float min_maternal_size;
} fetal_constants;

typedef struct {
    float maternal_first_weight[19 * 16];
    float maternal_first_bias[16];
    float maternal_layers_0_weight[48 * 16];
    float maternal_layers_0_bias[16];
    float maternal_layers_1_weight[48 * 16];
    float maternal_layers_1_bias[16];
    float maternal_layers_2_weight[48 * 16];
    float maternal_layers_2_bias[16];
    float maternal_layers_3_weight[48 * 16];
    float maternal_layers_3_bias[16];
    float maternal_layers_4_weight[48 * 16];
    float maternal_layers_4_bias[16];
    float maternal_context_weight[16 * 16];
    float maternal_context_bias[16];
    float maternal_last_weight[16 * 4];
    float maternal_last_bias[4];
    float fetal_first_weight[33 * 32];
    float fetal_first_bias[32];
    float fetal_layers_0_weight[96 * 32];
    float fetal_layers_0_bias[32];
    float fetal_layers_1_weight[96 * 32];
    float fetal_layers_1_bias[32];
    float fetal_layers_2_weight[96 * 32];
    float fetal_layers_2_bias[32];
    float fetal_context_weight[32 * 32];
    float fetal_context_bias[32];
    float fetal_last_weight[32 * 4];
    float fetal_last_bias[4];
    float maternal_gate_first_weight[17 * 12];
    float maternal_gate_first_bias[12];
    float maternal_gate_lstm_weight_ih_l0[48 * 12];
    float maternal_gate_lstm_weight_hh_l0[48 * 12];
    float maternal_gate_lstm_bias_ih_l0[48];
    float maternal_gate_lstm_bias_hh_l0[48];
    float maternal_gate_hidden_weight[24 * 12];
    float maternal_gate_hidden_bias[12];
    float maternal_gate_last_weight[12 * 2];
    float maternal_gate_last_bias[2];
    float fetal_gate_first_weight[35 * 24];
    float fetal_gate_first_bias[24];
    float fetal_gate_lstm_weight_ih_l0[96 * 24];
    float fetal_gate_lstm_weight_hh_l0[96 * 24];
    float fetal_gate_lstm_bias_ih_l0[96];
    float fetal_gate_lstm_bias_hh_l0[96];
    float fetal_gate_hidden_weight[48 * 24];
    float fetal_gate_hidden_bias[24];
    float fetal_gate_last_weight[24 * 6];
    float fetal_gate_last_bias[6];
    float highpass[3];
    float hum_radians[4];
    float root_scales[12];
    float qrs_taper[44];
    float bank[3 * 21];
    float shaping[3 * 21 * 21];
    float transitions[66 * 66];
} fetal_weights;

typedef struct {
    fetal_constants k;
    fetal_weights w;
} fetal_parameters;

#define FETAL_PARAMETERS ((int)(sizeof(fetal_parameters) / sizeof(float)))

static inline const fetal_parameters *fetal_parameters_of(const stream *s) {
    return (const fetal_parameters *)(const void *)s->parameters;
}

typedef struct {
    real *window, *filled, *phase, *skipped, *signal, *residual, *middle, *highpass, *hum;
    real *log_level, *level_hops, *maternal_template, *fit, *likeness, *fetal_template;
    real *fetal_qrs, *lead, *covariance, *whitener, *fetal_covariance, *detuning, *hops, *peaks;
    real *maternal_memory, *maternal_odds, *maternal_match, *beat_likeness, *template_total;
    real *remaining, *rivalry, *fetal_total, *usual, *fetal_memory, *traces, *forward, *places;
    real *merit, *maternal_gate, *fetal_gate, *maternal_trust, *looks_fetal, *fetal_trust;
    real *unbroken, *last_real, *clarity, *noise, *fetal_beats, *fetal_rhythm, *maternal_beats;
    real *maternal_rhythm, *candidates, *candidate, *maternal_inputs, *fetal_inputs;
    real *maternal_gate_inputs, *fetal_gate_inputs, *used, *age, *reason, *events, *shown, *ecg;
    real *end;
} fetal_state;

static inline int fetal_state_size(int l, int m) {
    (void)m;
    return 8852 + 922 * l + 13 * l * l;
}

static inline fetal_state fetal_state_parts(real *flat, int l, int m) {
    fetal_state s;
    (void)m;
    s.window = take(&flat, 180 * l);
    s.filled = take(&flat, 1);
    s.phase = take(&flat, 1);
    s.skipped = take(&flat, 1);
    s.signal = take(&flat, 116 * l);
    s.residual = take(&flat, 156 * l);
    s.middle = take(&flat, 136 * l);
    s.highpass = take(&flat, 2 * l);
    s.hum = take(&flat, 8 * l);
    s.log_level = take(&flat, l);
    s.level_hops = take(&flat, l);
    s.maternal_template = take(&flat, 161 * l);
    s.fit = take(&flat, 116 * l);
    s.likeness = take(&flat, l);
    s.fetal_template = take(&flat, 21 * l);
    s.fetal_qrs = take(&flat, 21 * l);
    s.lead = take(&flat, l);
    s.covariance = take(&flat, 6 * l * l);
    s.whitener = take(&flat, 6 * l * l);
    s.fetal_covariance = take(&flat, l * l);
    s.detuning = take(&flat, 2);
    s.hops = take(&flat, 1);
    s.peaks = take(&flat, 2);
    s.maternal_memory = take(&flat, 1008);
    s.maternal_odds = take(&flat, 96);
    s.maternal_match = take(&flat, 58);
    s.beat_likeness = take(&flat, 1);
    s.template_total = take(&flat, 161);
    s.remaining = take(&flat, 116);
    s.rivalry = take(&flat, 2);
    s.fetal_total = take(&flat, 1);
    s.usual = take(&flat, 123);
    s.fetal_memory = take(&flat, 480);
    s.traces = take(&flat, 800);
    s.forward = take(&flat, 5148);
    s.places = take(&flat, 234);
    s.merit = take(&flat, 2);
    s.maternal_gate = take(&flat, 24);
    s.fetal_gate = take(&flat, 48);
    s.maternal_trust = take(&flat, 1);
    s.looks_fetal = take(&flat, 1);
    s.fetal_trust = take(&flat, 1);
    s.unbroken = take(&flat, 1);
    s.last_real = take(&flat, 1);
    s.clarity = take(&flat, 1);
    s.noise = take(&flat, 1);
    s.fetal_beats = take(&flat, 6);
    s.fetal_rhythm = take(&flat, 2);
    s.maternal_beats = take(&flat, 6);
    s.maternal_rhythm = take(&flat, 2);
    s.candidates = take(&flat, 6);
    s.candidate = take(&flat, 5);
    s.maternal_inputs = take(&flat, 152);
    s.fetal_inputs = take(&flat, 264);
    s.maternal_gate_inputs = take(&flat, 17);
    s.fetal_gate_inputs = take(&flat, 35);
    s.used = take(&flat, l);
    s.age = take(&flat, 1);
    s.reason = take(&flat, 1);
    s.events = take(&flat, 3);
    s.shown = take(&flat, 3);
    s.ecg = take(&flat, 32);
    s.end = flat;
    return s;
}

#endif
