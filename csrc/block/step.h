/* Each pair's step: recursive least squares on its separation equations, or the cumulants' turn. */

#define LONGEST_MEMORY 1048576.0f
#define CAUTIOUS_MEMORY 65536.0f

/* A Kalman variance update. e->curvature becomes the mean over all that is remembered. */
static void remember_evidence(const block_state *s, const evidence *e, const float *knobs,
                              const float *pairs, int m) {
    const int width = pair_width(m);
    const float fresh = e->fresh, trusted = smaller(*s->memory, 1);
    const float lost = 1 + e->caution * fresh / CAUTIOUS_MEMORY;
    for (int at = 0; at < m * m; at++) {
        const float noise = pairs[PAIR_CHANGE * width + at] * (knobs[CHANGE] * (1e-8f * fresh));
        const float kept = trusted / (lost + s->count[at] * noise);
        const float count = s->count[at] = smaller(kept * s->count[at] + fresh, LONGEST_MEMORY);
        s->curvature[at] = kept * s->curvature[at] + fresh * e->curvature[at];
        s->velocity[at] *= kept * count / (count + 0.1f * pairs[FRICTION * width + at] * fresh);
        e->curvature[at] = s->curvature[at] / count + 1e-6f;
    }
}

/* Solve each pair's 2 x 2 system. `step` starts as the window's correlation. */
static void newton_step(float *step, const evidence *e, const float *pairs, int m, float *raised) {
    const int width = pair_width(m);
    const float *h = e->curvature, *decorrelate = pairs + DECORRELATE * width;
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float lowest = 1 + 0.1f * pairs[DAMPING * width + at];
            const float both = h[at] * h[j * m + k], pull = 0.02f * decorrelate[at];
            raised[at] = (both < lowest * lowest ? h[at] * lowest / sqrtf(both) : h[at]) + pull;
            e->gradient[at] += pull * step[at];
        }
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float coupling = 1 + 0.02f * decorrelate[at], other = raised[j * m + k];
            step[at] = (coupling * e->gradient[j * m + k] - other * e->gradient[at]) /
                       (raised[at] * other - coupling * coupling);
        }
}

/* The step replaces e->t. Gives the cumulants' mean share in it. */
static float find_step(const block_state *s, const evidence *e, const float *knobs, float *pairs,
                       int l, int m, float *work) {
    const int width = pair_width(m);
    const float *h = e->curvature, defer = e->caution * smaller(64 / (float)(m * m), 1);
    float *step = e->t, *share = pairs + PAIR_KNOBS * width;
    float *length = take(&work, m), *white = work;
    for (int k = 0; k < m; k++) {
        const float *power = s->power + 2 * k, both = larger(power[0] + power[1], 1e-20f);
        white[k] = 2 * (power[0] / both) * (power[1] / both);
    }
    multiply(step, s->filters, e->cross, m, l, m);
    newton_step(step, e, pairs, m, share);
    for (int k = 0; k < m; k++) {
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float stride = 1.5f * pairs[STRIDE * width + at] * e->fresh;
            const float newton = step[at] * stride / (stride + (s->count[at] - e->fresh));
            const float turned = (0.4f - 0.25f * defer) * e->angle[at];
            const float vague = white[k] * white[j] / (fabsf(h[at] * h[j * m + k] - 1) + 0.02f);
            const float stuck = squared(5 * e->tie[at] * s->dependence[at]);
            share[at] = (1 - defer) / (1 + (vague * vague + stuck * stuck));
            step[at] = turned + share[at] * (newton - turned);
        }
        step[k * m + k] = 0;
        length[k] = dot(step + k * m, step + k * m, m) / knobs[REACH];
    }
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float momentum = pairs[MOMENTUM * width + at];
            const float push = momentum * WINDOW / ((momentum + 30) * (s->count[at] + WINDOW));
            step[at] /= sqrtf(1 + length[k] + length[j]);
            s->velocity[at] = share[at] * (s->velocity[at] + push * step[at]);
        }
    return 1 - over_pairs(share, m);
}
