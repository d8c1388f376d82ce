/* When each kind of artefact was on: seven views of the window, and the network that judges them. */

#ifndef SURESEP_EEG_DETECTOR_H
#define SURESEP_EEG_DETECTOR_H

#include "cell.h"

enum { SLOW_PEAK, WHITENED_PEAK, EDGE_PEAK, STEP_PEAK };
#define JOINT_INPUTS (VIEWS * VIEW_OUTPUTS + CONTEXT)
#define DETECTOR_INPUTS (VIEWS * VIEW_INPUTS + CONTEXT)

static inline int detector_work_size(int l) {
    return (2 * TICKS + 8) * l + TRACE + VIEW_UNITS + JOINT_INPUTS + JOINT_UNITS;
}

/* patterns[TICKS][l]: a short mean, an edge or a step at each tick of the judged hop. */
static void peak_patterns(const eeg_cell *e, int type, const float *mean, float *patterns) {
    const int l = CHANNELS_OF(e), is_slow = type < EDGE_PEAK;
    const int reach = is_slow ? SLOW_TICKS / 2 : type == EDGE_PEAK ? EDGE_TICKS : 1;
    const float gain = 1 / (float)(is_slow ? SLOW_TICKS : reach);
    zero(patterns, TICKS * l);
    for (int lag = -reach; lag < reach; lag++)
        blend(patterns, 1, is_slow || lag >= 0 ? gain : -gain, e->s.window + (JUDGED + lag) * l,
              TICKS * l);
    for (int t = 0; t < TICKS; t++, patterns += l)
        for (int c = 0; c < l; c++)
            patterns[c] = (patterns[c] - flag(is_slow) * mean[c]) * e->s.good[c];
}

/* A view's event, pattern and filter. Returns its peak's tick. `weights` are 1 / level, [2][l]. */
static int find_view(const eeg_cell *e, int view, const float *mean, const float *weights,
                     float *event, float *pattern, float *filter, float *work) {
    const int l = CHANNELS_OF(e), fed_back = view >= CANDIDATES;
    const int component = FIRSTS[fed_back ? BLINKS + view - CANDIDATES : 0];
    const float *known = e->s.filters + component * l;
    float *patterns = take(&work, TICKS * l), *filters = work;
    peak_patterns(e, view == CANDIDATES ? SLOW_PEAK : fed_back ? EDGE_PEAK : view, mean, patterns);
    if (view == WHITENED_PEAK || view == EDGE_PEAK)
        multiply(filters, patterns, e->s.precision, TICKS, l, l);
    else if (!fed_back)
        for (int t = 0; t < TICKS; t++)
            for (int c = 0; c < l; c++)
                filters[t * l + c] = patterns[t * l + c] * weights[(view == STEP_PEAK) * l + c];
    int peak = 0;
    float largest = -FLT_MAX;
    for (int t = 0; t < TICKS; t++) {
        const float size = fabsf(dot(patterns + t * l, fed_back ? known : filters + t * l, l));
        if (size > largest) peak = t, largest = size;
    }
    copy(event, patterns + peak * l, l);
    copy(filter, fed_back ? known : filters + peak * l, l);
    for (int c = 0; c < l; c++)
        pattern[c] = fed_back ? e->s.maps[component * l + c] * e->s.good[c] : event[c];
    return peak;
}

/* Writes the waveform's inputs, and returns its power. */
static float describe_trace(float **inputs, float *trace) {
    const float power = floored(dot(trace, trace, TRACE) / TRACE);
    blend(trace, 1 / sqrtf(power), 0, trace, TRACE);
    float *out = *inputs;
    for (int t = JUDGED - CORE / 2; t < JUDGED + CORE / 2; t++) *out++ = trace[t] / 2;
    for (int t = 0; t < TRACE; t += COARSE) *out++ = sum_of(trace + t, COARSE) / COARSE;
    for (int first = 0; first < TRACE; first += ROUGH) {
        float sum = 0;
        for (int t = first ? first : 1; t < first + ROUGH; t++) sum += fabsf(trace[t] - trace[t - 1]);
        *out++ = sum / ROUGH;
    }
    *inputs = out;
    return power;
}

static void describe_view(const eeg_cell *e, int view, const float *mean, const float *weights,
                          float *out, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    float *pattern = take(&work, l), *filter = take(&work, l), *unit = take(&work, l);
    float *share = take(&work, l), *event = take(&work, l), *trace = take(&work, TRACE);
    const int peak = find_view(e, view, mean, weights, event, pattern, filter, work);
    const float largest = floored(largest_magnitude(pattern, l)), n_good = larger(good_count(e), 1);
    float cubes = 0, height = 0, heights = 0;
    for (int c = 0; c < l; c++) {
        const float own = event[c] * event[c] * weights[c];
        unit[c] = pattern[c] / largest, share[c] = unit[c] * unit[c];
        cubes += share[c] * unit[c], heights += own, height = larger(height, own);
    }
    const float sign = cubes < 0 ? -1.0f : 1.0f;
    blend(share, 1 / larger(sum_of(share, l), 1), 0, share, l);
    blend(unit, sign / larger(sum_of_magnitudes(unit, l), 1), 0, unit, l);

    const float usual = quadratic(s->quiet, filter, l, work);
    const float whitened = floored(quadratic(s->precision, event, l, work));
    const float focus = dot(share, share, l);
    for (int c = 0; c < l; c++) filter[c] *= sign * s->good[c];
    const float offset = dot(filter, mean, l);
    for (int t = 0; t < TRACE; t++) trace[t] = dot(s->window + (peak + t) * l, filter, l) - offset;
    const float power = describe_trace(&out, trace);
    *out++ = soft_log(power / floored(usual));
    *out++ = soft_log(whitened / floored(heights));
    *out++ = soft_log(height);
    *out++ = soft_log(focus * n_good);
    *out++ = focus;
    *out++ = sum_of(unit, l);
    for (const float *level = s->level; level < s->level + 2 * l; level += l) {
        const float average = dot(level, s->good, l) / n_good;
        *out++ = clamp((dot(share, level, l) - average * sum_of(share, l)) / 2, -2, 2);
    }
    for (int kind = BLINKS; kind < KINDS; kind++) {
        const float along = dot(event, s->filters + FIRSTS[kind] * l, l);
        *out++ = smaller(along * along / whitened, 1);
    }
    apply_transposed(work, e->info, share, l, INFO_WIDTH);
    for (int i = PLACE_KNOWN; i < INFO_WIDTH; i++) *out++ = work[i];
    apply_transposed(work, e->info, unit, l, INFO_WIDTH);
    for (int i = NEAR_EYES; i < INFO_WIDTH; i++) *out++ = work[i];
    *out = (float)peak / (TICKS / 2) - 1;
}

static void describe_context(const eeg_cell *e, float *out) {
    const int l = CHANNELS_OF(e);
    const eeg_state *s = &e->s;
    const float n_good = larger(good_count(e), 1);
    *out++ = soft_log(n_good);
    *out++ = soft_log(*s->quiet_count);
    *out++ = *s->corner * 2 / e->k->drift_corner;
    zero(out, 3);
    for (int c = 0; c < l; c++) {
        const float nearness = s->good[c] * e->info[c * INFO_WIDTH + NEAR_EYES];
        out[0] += s->good[c] * e->info[c * INFO_WIDTH + PLACE_KNOWN] / n_good;
        out[1] += nearness / n_good, out[2] = larger(out[2], nearness);
    }
    copy(out += 3, s->facts, KINDS * FACTS);
    copy(out += KINDS * FACTS, s->was_on, KINDS);
    for (int kind = 0; kind < KINDS; kind++) out[KINDS + kind] = log_of(s->since[kind] + 1) / 2;
}

static NOT_INLINED void rectified_layer(float *y, const float *W, const float *b, const float *x,
                                        int outputs, int inputs) {
    linear(y, W, b, x, outputs, inputs);
    rectify(y, outputs);
}

/* Whether the first view's wave may be one: it is new, and starts negative in a large, blind cap. */
static int is_k_complex(const eeg_cell *e, const float *view) {
    const float *wave = view + CORE, tallest = largest_magnitude(wave, TRACE / COARSE);
    int first = 0, is_blind = good_count(e) > e->k->sparse_cap;
    while (first < TRACE / COARSE - 1 && fabsf(wave[first]) < e->k->first_lobe * tallest) first++;
    for (int c = 0; c < CHANNELS_OF(e); c++) is_blind &= e->info[c * INFO_WIDTH + PLACE_KNOWN] == 0;
    const int is_new = view[BLINK_LIKENESS] * flag(e->s.trust[BLINKS] > 0) < e->k->min_likeness;
    return is_blind && is_new && wave[first] < 0;
}

/* chances[KINDS]: that each kind was on in the judged hop. Writes DETECTOR_INPUTS `inputs` too. */
static void detect(const eeg_cell *e, float *chances, float *inputs, float *work) {
    const int l = CHANNELS_OF(e);
    const eeg_weights *w = e->w;
    float *mean = take(&work, l), *weights = take(&work, 2 * l);
    float *hidden = take(&work, VIEW_UNITS), *joint = take(&work, JOINT_INPUTS);
    zero(mean, l);
    for (int t = 0; t < WINDOW; t++) blend(mean, 1, 1.0f / WINDOW, e->s.window + t * l, l);
    for (int i = 0; i < 2 * l; i++) weights[i] = exp_of(-e->s.level[i]) * e->s.good[i % l];
    for (int view = 0; view < VIEWS; view++, inputs += VIEW_INPUTS) {
        describe_view(e, view, mean, weights, inputs, work);
        rectified_layer(hidden, w->view_weight, w->view_bias + view * VIEW_UNITS, inputs, VIEW_UNITS,
                        VIEW_INPUTS);
        rectified_layer(joint + view * VIEW_OUTPUTS, w->summary_weight, w->summary_bias, hidden,
                        VIEW_OUTPUTS, VIEW_UNITS);
    }
    describe_context(e, inputs);
    copy(joint + VIEWS * VIEW_OUTPUTS, inputs, CONTEXT);
    rectified_layer(work, w->joint_weight, w->joint_bias, joint, JOINT_UNITS, JOINT_INPUTS);
    rectified_layer(hidden, w->last_weight, w->last_bias, work, LAST_UNITS, JOINT_UNITS);
    linear(chances, w->head_weight, w->head_bias, hidden, KINDS, LAST_UNITS);
    for (int kind = BLINKS; kind < KINDS; kind++) {
        const int is_doubted =
            chances[MUSCLE] > 0 || (kind == BLINKS && is_k_complex(e, inputs - VIEWS * VIEW_INPUTS));
        chances[kind] -= e->k->doubt * flag(is_doubted && chances[kind] > 0);
    }
    take_sigmoids(chances, KINDS);
}

#endif
