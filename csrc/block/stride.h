/* Adaptive decimation: the stride is the number of samples for each row of the window. */

#ifndef SURESEP_BLOCK_STRIDE_H
#define SURESEP_BLOCK_STRIDE_H

#include "evidence.h"

/* Mixing commutes with decimation, so an oversampled signal is learned from every n-th row. */
static void update_stride(const block_state *s, const evidence *e, const block_constants *k) {
    const float span = smaller(k->roughness_share * *s->age, k->usual_span);
    const float last = larger(*s->stride, 1), power = larger(e->levels[0] + e->levels[1], SMALL);
    const float latest = 2 * sqrtf(e->levels[0] / power) / last;
    move_toward(s->roughness, latest, e->fresh / (span + e->fresh));
    float target = k->target_roughness;
    move_toward(&target, k->robust_roughness, e->robust_weight);
    const float stride = target / larger(*s->roughness, EPSILON);
    *s->stride = *s->age < WINDOW ? 1 : (float)whole(larger(stride, 1), MAX_STRIDE);
}

static inline int is_stride_settling(const block_state *s, const block_constants *k) {
    return *s->stride > 1 && *s->age < k->stride_rows + (*s->slow_sources > 0 ? k->slow_rows : 0);
}

#endif
