/* One layer of the default model: the window in, a better unmixing out. */

#define UPHEAVAL 5.0f
#define BLOCK_WEIGHTS (SCORE_WEIGHTS + CONTROLLER_WEIGHTS)

/* Under caution, constants take the network's place. */
static void temper(float *knobs, float care) {
    knobs[CHANGE] *= 1 - care;
    knobs[HASTE] = (1 - care) * knobs[HASTE] + 0.75f * care;
    knobs[LAG] = (1 - care) * knobs[LAG] + 0.33f * care;
}

/* Take the step, return the outputs to unit power, and leave the whole move in `step`. */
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
        blend(step + k * m, gain[k], 0, step + k * m, m);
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
    const int deciding = m * m + pair_planes_size(m) + source_planes_size(m);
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
    weigh(&w, s, &e, setup->parameters, l, m, spare);
    blend(s->centre, 1, 1, w.leap, l);

    float *correlation = work;
    multiply(correlation, s->filters, e.cross, m, l, m);
    accumulate(s, &e, correlation, l, m, work + m * m);
    follow_doubt(s, &e, correlation, m);
    const float unrest = upheaval(s, &e, correlation, m, work + m * m);
    e.caution = caution(s);

    spare = work + pair_planes_size(m);
    e.strength = take(&spare, m * m);
    find_turn(s, &e, m, spare);
    control(s, &e, setup->parameters + SCORE_WEIGHTS, knobs, work, l, m, spare);
    temper(knobs, e.caution);
    remember_evidence(s, &e, knobs, work, m);
    const float turning = find_step(s, &e, knobs, work, l, m, spare);

    const float least_behind = *s->memory > 0 ? (float)(m * m) / 4 : 0;
    *s->memory = over_pairs(s->count, m);
    const float trusted = larger(*s->memory - e.fresh, 0);
    const float gain = 1 / (1 + (trusted + least_behind) / (2 * knobs[HASTE] * e.fresh));
    const float blocks = (*s->memory + (float)(16 * m - 8)) / (4 * BLOCK);
    *s->hop = (float)(BLOCK * whole(larger(blocks, 1), WINDOW / BLOCK));
    blend(s->cross, 1 - gain, gain, e.cross, l * m);
    follow(s, &e, gain, l, m, work);
    move(s, e.t, l, m, work);

    const float slack = (1 - squared(turning)) / (1 + knobs[WHITEN] * squared(WINDOW / *s->memory));
    float *whitening = e.gradient, *whole_move = e.curvature;
    whiten(s, whitening, slack, 1 / (1 + 0.03f * knobs[LAG] * trusted / e.fresh), l, m, work);
    multiply(whole_move, whitening, e.t, m, m, m);
    carry(s, whole_move, m, work);
    if (e.caution * unrest > UPHEAVAL) *s->memory = 0;
    judge(s, m);

    const int learned = (int)(s->end - s->hop);
    if (!(sum_of_magnitudes(s->hop, learned) < 1e37f)) { /* something overflowed */
        zero(s->hop, learned);
        stand_by(s, w.rows, l, m);
    }
}
