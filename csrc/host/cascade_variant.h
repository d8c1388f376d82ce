/* The cascade around any stage, at any size. */

#include "../kernel/filters.h"
#include "../kernel/sample_front.h"
#include "../kernel/sample_stage.h"

#define stage_run sample_run
#include "../kernel/cascade.h"

static int state_size(const suresep_setup *s) {
    return FILTER_ROWS * s->channels + sample_state_size(s->kind, s->channels, s->sources);
}

static int work_size(const suresep_setup *s) {
    const int filtering = s->highpass > 0 || s->notch > 0;
    return filtering * filter_work_size(s->channels) + sample_work_size(s->channels, s->sources);
}

static void run(const suresep_setup *setup, float *state, float *work, const float *x,
                size_t samples, const float *exclude, float *y, float *cleaned, float *unmixing,
                float *mixing, int64_t *status) {
    const stream s = {setup->channels, setup->sources, setup->parameters,
                      setup->highpass, setup->notch,   setup->notch_damping};
    cascade_run(setup->kind, &s, state, work, x, samples, exclude, y, cleaned);
    state += FILTER_ROWS * s.channels;
    sample_matrices(setup->kind, &s, state, work, unmixing, mixing);
    sample_report(setup->kind, &s, state, work, status);
}

const cascade_variant CASCADE = {state_size, work_size, run};
