/* The centre, which follows the baseline, and the offset, which stands still. */

#ifndef SURESEP_BLOCK_OFFSET_H
#define SURESEP_BLOCK_OFFSET_H

#include "evidence.h"

/* Move the centre toward the window's mean. The offset follows early on, and after a step. */
static void track_centre(const block_state *s, const evidence *e, const block_constants *k,
                         float rate, int l, int m, float *reach) {
    const float usual = k->wander_ratio * exp_of(*s->wander), trust = usual / (usual + e->base.power);
    const float stay = 1 / (1 + squared(k->offset_age / (*s->mismatched > 0 ? *s->memory : *s->age)));
    rate = trust * larger(e->fresh / *s->age, k->centre_gain * rate);
    for (int c = 0; c < l; c++) {
        reach[c] = (s->centre[c] - s->offset[c] + e->mean[c]) * (1 - e->jumps[c]);
        s->centre[c] += e->mean[c] * larger(e->jumps[c], rate);
        s->offset[c] = s->centre[c] + (s->offset[c] - s->centre[c]) * (stay * (1 - e->jumps[c]));
    }
    for (int i = 0; i < m; i++) {
        const float size = fabsf(dot(reach, s->unmixing + i * l, l)) * *s->converged;
        *s->peak = larger(*s->peak, smaller(size, MAX_SAMPLE));
    }
    const float now = log_of(e->base.power + 1.0f / WINDOW);
    const float span = now > *s->wander ? smaller(*s->age, k->wander_span + e->fresh) : *s->age;
    move_toward(s->wander, now, e->fresh / span);
}

#endif
