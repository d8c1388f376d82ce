/* The cascade around either stage, at any size. */

#include "../common/filters.h"

#include "../sample/front.h"
#include "../sample/stage.h"

#include "../block/state.h"
#include "../block/numerics.h"
#include "../block/front.h"
#include "../block/score.h"
#include "../block/cumulants.h"
#include "../block/caution.h"
#include "../block/controller.h"
#include "../block/step.h"
#include "../block/whiten.h"
#include "../block/cell.h"
#include "../block/stage.h"

#define stage_run(kind, ...) ((kind) == SURESEP_BLOCK ? block_run : sample_run)(kind, __VA_ARGS__)
#include "../common/cascade.h"

static int state_size(const suresep_setup *s) {
    const int l = s->channels, m = s->sources, block = s->kind == SURESEP_BLOCK;
    return FILTER_ROWS * l + (block ? block_state_size(l, m) : sample_state_size(s->kind, l, m));
}

static int work_size(const suresep_setup *s) {
    const int l = s->channels, m = s->sources, block = s->kind == SURESEP_BLOCK;
    const int filters = s->highpass > 0 || s->notch > 0 ? filter_work_size(l) : 0;
    return filters + (block ? block_work_size(l, m) : sample_work_size(l, m));
}

static void run(const suresep_setup *setup, float *state, float *work, const float *x,
                size_t samples, const float *exclude, float *y, float *cleaned, float *unmixing,
                float *mixing, int64_t *status) {
    const stream s = {setup->channels, setup->sources, setup->parameters,
                      setup->highpass, setup->notch,   setup->notch_damping};
    const int block = setup->kind == SURESEP_BLOCK;
    cascade_run(setup->kind, &s, state, work, x, samples, exclude, y, cleaned);
    state += FILTER_ROWS * s.channels;
    (block ? block_matrices : sample_matrices)(setup->kind, &s, state, work, unmixing, mixing);
    (block ? block_report : sample_report)(setup->kind, &s, state, work, status);
}

const cascade_variant CASCADE = {BLOCK_WEIGHTS, state_size, work_size, run};
