/* The front end of rls and easi: guards, a running mean, the principal subspace and whitening.
 *
 * With d = x - mean, the whitened sample is z = V Q' d. Q follows orthonormal PAST
 * (Abed-Meraim et al. 2000), and V keeps V C V' = I by a symmetric rank-one update. */

#ifndef SURESEP_SAMPLE_FRONT_H
#define SURESEP_SAMPLE_FRONT_H

#include "layers.h"

#define LARGEST_INPUT 1e15f /* so that squares fit in float32 */
#define STALE_LIMIT 64.0f   /* a channel is bad once it is missing or flat for this long */
#define CARRY 1048576.0f    /* the skipped count is two floats */
#define SPIKE 20.0f         /* mean absolute deviations */
#define PRIOR 0.01f
#define DITHER 0.002f
#define PERIOD 4093
#define MULTIPLIER 1543 /* a primitive root of PERIOD */

typedef struct {
    float *last, *stale, *skipped; /* the guards'; all that follows is learned */
    float *count, *tick, *mean, *level, *Q, *V, *layer, *mixing, *anchor, *settled, *end;
} sample_state;

/* One row after the guards. */
typedef struct {
    float *usable, *mean, *deviation;
    int stray, live; /* a good channel is missing; neither that nor silence */
} screened;

static void screen(const sample_state *s, const float *row, const float *steady, int l,
                   screened *seen) {
    int sounding = 0;
    for (int c = 0; c < l; c++)
        sounding |= is_finite(row[c]) && is_finite(steady[c]) && steady[c] != s->last[c];
    seen->stray = 0;
    for (int c = 0; c < l; c++) {
        const int present = is_finite(row[c]), was_bad = s->stale[c] >= STALE_LIMIT;
        const float last = is_finite(steady[c]) ? steady[c] : s->last[c];
        /* Silence on every channel says nothing against any one of them. */
        const float stale = present && last != s->last[c] ? 0 : s->stale[c] + (float)sounding;
        const int good = stale < STALE_LIMIT;
        s->last[c] = last;
        s->stale[c] = smaller(stale, STALE_LIMIT);
        seen->stray |= good && !present;

        const float x = present ? clamp(row[c], -LARGEST_INPUT, LARGEST_INPUT) : 0;
        const int jumped = good && was_bad && fabsf(x - s->mean[c]) > SPIKE * s->level[c];
        seen->usable[c] = (float)(good && present);
        seen->mean[c] = *s->count == 0 || jumped ? x : s->mean[c];
        seen->deviation[c] = good && present ? x - seen->mean[c] : 0;
    }
    seen->live = sounding && !seen->stray;
    s->skipped[0] += (float)seen->stray;
    if (s->skipped[0] >= CARRY) {
        s->skipped[0] -= CARRY;
        s->skipped[1] += 1;
    }
}

/* Follow each channel's level, and give d: the deviation with any spike scaled down, dithered. */
static void tame(const sample_state *s, const screened *seen, float mu, int l, float *scale,
                 float *d) {
    float loudest = 0, excess = 1;
    for (int c = 0; c < l; c++) {
        if (!(s->level[c] > 0)) s->level[c] = fabsf(seen->deviation[c]);
        loudest = larger(loudest, s->level[c]);
    }
    for (int c = 0; c < l; c++) {
        const float size = fabsf(seen->deviation[c]);
        scale[c] = larger(s->level[c], larger(loudest * 1e-7f, 1e-14f));
        if (size > SPIKE * scale[c]) excess = larger(excess, size / (SPIKE * scale[c]));
        if (seen->usable[c] > 0)
            s->level[c] += mu * (smaller(size, SPIKE * scale[c]) - s->level[c]);
    }
    /* Whole-number noise, the same on every backend, gives every direction some power. */
    const int32_t tick = whole(larger(*s->tick, 1), PERIOD) * MULTIPLIER % PERIOD;
    *s->tick = (float)tick;
    for (int32_t c = 0; c < l; c++) {
        const float noise = (float)(tick * ((c + 100) * (c + 100) % PERIOD) % PERIOD) / PERIOD;
        d[c] = seen->deviation[c] / excess + DITHER * scale[c] * (noise - 0.5f);
    }
}

/* Q + e f', made orthonormal again, where e is the part of d that Q misses. */
static void turn_basis(float *Q, const float *d, const float *r, const float *f, int l, int m,
                       float *e) {
    for (int c = 0; c < l; c++) e[c] = d[c] - dot(Q + c * m, r, m);
    const float power = dot(e, e, l);
    if (power == 0) return; /* as always with as many sources as channels */
    const float root = sqrtf(1 + power * dot(f, f, m));
    for (int c = 0; c < l; c++)
        blend(Q + c * m, 1, (e[c] - power / (1 + root) * dot(Q + c * m, f, m)) / root, f, m);
}

/* Update the front end. Give what to learn from: the deviation d, and its whitened form z. */
static void adapt_front(const sample_state *s, const screened *seen, float memory, int l, int m,
                        float *d, float *z, float *work) {
    float *scale = take(&work, l), *r = take(&work, m), *gain = take(&work, m);
    const float count = *s->count, mu = 1 / clamp(count + 1, 2, memory);
    tame(s, seen, mu, l, scale, d);
    if (count < 2) { /* the first sample gives the mean, and the second the scale */
        set_identity(s->Q, l, m, 1);
        zero(s->V, m * m);
        for (int k = 0; k < m; k++) s->V[k * m + k] = 1 / (PRIOR * scale[k]);
    }
    apply_transposed(r, s->Q, d, l, m);
    apply(z, s->V, r, m, m);
    const float limit = (float)m * (count < (float)(2 * m + 16) ? 1e4f : 25);
    const float weight = sqrtf(limit / larger(dot(z, z, m), limit));
    for (int c = 0; c < l; c++) d[c] *= weight;
    for (int k = 0; k < m; k++) r[k] *= weight, z[k] *= weight;

    const float growth = 1 + mu * dot(z, z, m), root = sqrtf(growth), keep = sqrtf(1 - mu);
    apply_transposed(gain, s->V, z, m, m);
    for (int k = 0; k < m; k++)
        blend(s->V + k * m, 1 / keep, -z[k] * (mu / ((root + growth) * keep)), gain, m);
    for (int k = 0; k < m; k++) gain[k] *= mu / growth, z[k] *= keep / root;
    turn_basis(s->Q, d, r, gain, l, m, scale);
    for (int c = 0; c < l; c++) {
        s->mean[c] = seen->mean[c] + mu * d[c];
        d[c] *= keep * keep;
    }
    *s->count = smaller(count + 1, OLDEST);
}

#endif
