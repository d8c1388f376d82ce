/* One layer of the default model: the window in, a better unmixing out. */

#define LONGEST_MEMORY 1048576.0f
#define DOUBT_SPAN 16384.0f
#define BLOCK_WEIGHTS (SCORE_WEIGHTS + CONTROLLER_WEIGHTS)

/* Near 1 while smooth outputs are loud together, as the leads of one heart are. */
static float caution(const block_state *s, int m) {
    float roughness = 0;
    for (int k = 0; k < m; k++)
        roughness += s->power[2 * k] / larger(s->power[2 * k] + s->power[2 * k + 1], 1e-20f);
    const float together = 50 * (over_pairs(s->dependence, m) - 1.12f);
    const float odds = clamp(smaller(together, 50 * (0.33f - roughness / (float)m)), -40, 40);
    return 1 / (1 + first_lane(exponential(spread(-odds))));
}

/* Recursive least squares on each pair's 2 x 2 separation equations. The step replaces e->t. */
static void newton_step(const block_state *s, const evidence *e, const float *knobs, float *pairs,
                        int l, int m, float *work) {
    const int width = pair_width(m);
    const float fresh = e->fresh, trusted = smaller(*s->memory, 1);
    float *step = e->t, *gradient = e->gradient, *h = e->curvature, *length = work;
    float *raised = pairs + PAIR_KNOBS * width, *rate = raised + width, *push = rate + width;
    const float *decorrelate = pairs + DECORRELATE * width;

    const float bolder = 1 + e->caution * sqrtf(*s->memory) / (float)(16 * m);
    const float held = squared(squared(*s->doubt)) * smaller(*s->age / 2, DOUBT_SPAN);
    const float most_lost = fresh / (held + 1e-6f);
    multiply(step, s->filters, e->cross, m, l, m);
    for (int at = 0; at < m * m; at++) {
        const float *knob = pairs + at, momentum = knob[MOMENTUM * width];
        const float noise = knob[PAIR_CHANGE * width] * (knobs[CHANGE] * (1e-8f * fresh));
        const float kept = trusted / (1 + smaller(s->count[at] * noise, most_lost));
        const float count = s->count[at] = smaller(kept * s->count[at] + fresh, LONGEST_MEMORY);
        const float stride = 1.5f * bolder * knob[STRIDE * width] * fresh;
        s->curvature[at] = kept * s->curvature[at] + fresh * h[at];
        s->velocity[at] *= kept * count / (count + 0.1f * knob[FRICTION * width] * fresh);
        h[at] = s->curvature[at] / count + 1e-6f;
        gradient[at] += 0.02f * decorrelate[at] * step[at];
        rate[at] = stride / (stride + (count - fresh));
        push[at] = momentum * WINDOW / ((momentum + 30) * (count + WINDOW));
    }
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float lowest = 1 + 0.1f * pairs[DAMPING * width + at];
            const float both = h[at] * h[j * m + k];
            raised[at] = both < lowest * lowest ? h[at] * lowest / sqrtf(both) : h[at];
            raised[at] += 0.02f * decorrelate[at];
        }
    for (int k = 0; k < m; k++) {
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float coupling = 1 + 0.02f * decorrelate[at], other = raised[j * m + k];
            step[at] = rate[at] * (coupling * gradient[j * m + k] - other * gradient[at]) /
                       (raised[at] * other - coupling * coupling);
        }
        step[k * m + k] = 0;
        length[k] = dot(step + k * m, step + k * m, m) / knobs[REACH];
    }
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            step[at] /= sqrtf(1 + length[k] + length[j]);
            s->velocity[at] += push[at] * step[at];
        }
}

/* Take the step, return the outputs to unit power, and carry the statistics along. */
static void move(const block_state *s, float *step, int l, int m, float *work) {
    blend(step, 1, *s->hop / WINDOW, s->velocity, m * m);
    shifted(step, 1, 1, step, m);
    transform(s, step, l, m, work);
    float *power = take(&work, m), *gain = work;
    for (int k = 0; k < m; k++) {
        float sum = 0;
        for (int c = 0; c < l; c++) sum += s->filters[k * l + c] * s->cross[c * m + k];
        power[k] = larger(sum, 1e-20f), gain[k] = 1 / sqrtf(power[k]);
        s->power[2 * k] /= power[k], s->power[2 * k + 1] /= power[k];
        blend(s->filters + k * l, gain[k], 0, s->filters + k * l, l);
    }
    for (int c = 0; c < l; c++)
        for (int k = 0; k < m; k++) s->cross[c * m + k] *= gain[k];
    for (int k = 0; k < m; k++)
        for (int j = 0; j < m; j++) s->curvature[k * m + j] *= power[k] / power[j];
}

/* Converged with enough evidence for the number of sources, and changed on losing it. */
static void judge(const block_state *s, int m) {
    const int converged = *s->memory > (float)(250 + BLOCK * m) * (1 - 0.5f * *s->converged);
    *s->changed = converged ? 0 : larger(*s->changed, *s->converged);
    *s->converged = (float)converged;
}

static void pass_through(const block_state *s, int l, int m) {
    set_identity(s->unmixing, m, l, 1);
    set_identity(s->mixing, l, m, 1);
}

/* Learn nothing from this window. */
static void stand_by(const block_state *s, float rows, int l, int m) {
    const int begun = *s->age > 0;
    *s->hop = !begun && rows > 1 ? BLOCK : WINDOW;
    if (!begun) pass_through(s, l, m);
}

static inline int update_size(int l, int m) {
    const int looking = window_size(l, m) + score_size(m), whitening = whiten_size(l, m);
    const int deciding = pair_planes_size(m) + source_planes_size(m);
    const int most = looking > deciding ? looking : deciding;
    return evidence_size(l, m) + (most > whitening ? most : whitening) + LANES;
}

static void update(const stream *setup, float *state, float *work) {
    const int l = CHANNELS(setup), m = SOURCES(setup);
    const block_state parts = block_parts(state, l, m), *s = &parts;
    evidence e = empty_evidence(&work, l, m);
    float *spare = work, knobs[STREAM_KNOBS];
    window w = open_window(s, l, m, &spare);
    survey(&w, s->bad, l);
    if (w.rows < clamp(1.5f * (float)m, FEWEST_ROWS, 160)) {
        stand_by(s, w.rows, l, m);
        return;
    }
    rewire(s, w.bad, l, m, spare);
    place_channels(&w, s, l, w.x);
    e.fresh = smaller(larger(*s->hop, BLOCK), w.rows);
    e.caution = caution(s, m);
    *s->doubt += (e.caution - *s->doubt) * (e.fresh / (smaller(*s->age, DOUBT_SPAN) + e.fresh));
    weigh(&w, s, &e, setup->parameters, l, m, spare);
    blend(s->centre, 1, 1, w.leap, l);

    spare = work + pair_planes_size(m);
    control(s, &e, setup->parameters + SCORE_WEIGHTS, knobs, work, l, m, spare);
    newton_step(s, &e, knobs, work, l, m, spare);

    *s->memory = over_pairs(s->count, m);
    const float trusted = larger(*s->memory - e.fresh, 0);
    const float gain = 1 / (1 + trusted / (2 * knobs[HASTE] * e.fresh));
    const float blocks = (*s->memory + (float)(16 * m - 8)) / (4 * BLOCK);
    *s->hop = (float)(BLOCK * whole(larger(blocks, 1), WINDOW / BLOCK));
    blend(s->cross, 1 - gain, gain, e.cross, l * m);
    follow(s, &e, gain, l, m, work);
    move(s, e.t, l, m, work);
    const float lag = 0.03f * knobs[LAG] + e.caution * 0.6f / (float)m;
    whiten(s, knobs, 1 / (1 + lag * trusted / e.fresh), l, m, work);
    judge(s, m);

    const int learned = (int)(s->end - s->hop);
    if (!(sum_of_magnitudes(s->hop, learned) < 1e37f)) { /* something overflowed */
        zero(s->hop, learned);
        stand_by(s, w.rows, l, m);
    }
}
