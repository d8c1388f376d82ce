/* Each output's score function, and what a window says through it about each pair of outputs. */

enum { SCORE_HASTE, SCORE_WHITEN, SCORE_FLOOR, SECANT_ODDS, FISHER, SCORE_KNOBS };
#define SCORE_WEIGHTS (2 * UNITS + DENSE_SIZE(HIDDEN, SCORE_KNOBS) + DENSE_SIZE(HIDDEN, BASIS))

/* What is known of one output as the passes over the window go on. */
typedef struct {
    float knobs[SCORE_KNOBS], gain, dither, seen[2];
    float a, b, virtual_power, least_local; /* the prediction error is r = a rise + b mean */
    float slopes[BASIS], mix[BASIS];        /* `mix` holds the ridges until it is solved for */
    float weight_sum, phi2_sum;
} output;

typedef struct {
    output *outputs;
    float *values; /* a tile of each function of the basis, and then the local slope */
    float sharpness[UNITS], shift[UNITS];
    float usable_rows, share;
} score;

static inline int score_size(int m) {
    const int planes = (HIDDEN + BASIS) * PADDED(m), tiles = (BASIS + 1) * TILE;
    return m * (int)(sizeof(output) / sizeof(float)) + (planes > tiles ? planes : tiles);
}

static void set_knobs(score *f, const block_state *s, const float *weights, float fresh, int l,
                      int m) {
    const int width = PADDED(m);
    float *planes = f->values, *ridges = planes + HIDDEN * width;
    for (int u = 0; u < UNITS; u++) {
        f->sharpness[u] = first_lane(exponential(spread(weights[u])));
        f->shift[u] = f->sharpness[u] * weights[UNITS + u];
    }
    weights += 2 * UNITS;
    zero(planes, HIDDEN * width);
    for (int k = 0; k < m; k++)
        for (int i = 0; i < HIDDEN; i++) planes[i * width + k] = s->hidden[k * HIDDEN + i];
    dense(ridges, planes, width, weights + DENSE_SIZE(HIDDEN, SCORE_KNOBS), HIDDEN, BASIS);
    dense(planes, planes, width, weights, HIDDEN, SCORE_KNOBS);
    take_factors(ridges, BASIS * width, 10);
    take_factors(planes, SCORE_KNOBS * width, 3);
    memset(f->outputs, 0, (size_t)m * sizeof(output));
    for (int k = 0; k < m; k++) {
        output *o = f->outputs + k;
        for (int i = 0; i < SCORE_KNOBS; i++) o->knobs[i] = planes[i * width + k];
        o->gain = 1 / (1 + smaller(*s->memory, 32768) / (4 * o->knobs[SCORE_HASTE] * fresh));
        for (int i = 0; i < BASIS; i++) o->mix[i] = ridges[i * width + k] * (0.01f * o->gain + 1e-3f);
        o->dither = 2 * squared(VIRTUAL_NOISE) * dot(s->filters + k * l, s->filters + k * l, l);
    }
}

/* Each output's difference and sum over two rows take the place of y and x. */
#define RISE(w, k) ((w)->y + (k) * SPAN)
#define MEAN(w, k) ((w)->x + (k) * SPAN)

static void take_differences(const window *w, int m) {
    for (int k = 0; k < m; k++)
        for (int t = 0; t < TILE; t += LANES) {
            const lanes before = load(RISE(w, k) + t), now = load(RISE(w, k) + t + 1);
            const lanes usable = load(w->usable + t);
            store(RISE(w, k) + t, (now - before) * usable);
            store(MEAN(w, k) + t, (now + before) * usable);
        }
}

static void choose_taps(const score *f, output *o, float *power, float *gram) {
    for (int i = 0; i < 2; i++) {
        o->seen[i] = (o->seen[i] + o->dither * f->usable_rows) * f->share;
        power[i] += o->gain * (o->seen[i] - power[i]) + 1e-20f;
    }
    const float colour = 0.995f * (power[1] - power[0]) / (power[1] + power[0]);
    const float tap = colour * o->knobs[SCORE_WHITEN] / (o->knobs[SCORE_WHITEN] + 0.15f);
    const float size = sqrtf(squared(1 + tap) * power[0] + squared(1 - tap) * power[1]);
    o->a = (1 + tap) / size, o->b = (1 - tap) / size;
    o->virtual_power = o->dither * (squared(o->a) + squared(o->b));
    o->least_local = FLT_MAX;
    blend(gram, 1 - o->gain, 0, gram, GRAM); /* the tiles add their shares to this */
}

/* A tile of 1, r, r over its block's variance, and the units. */
static void evaluate_basis(const score *f, output *o, const window *w, int k) {
    const float a = o->a, b = o->b, floor = o->virtual_power + 1e-3f * squared(o->knobs[SCORE_FLOOR]);
    float *v = f->values;
    for (int block = 0; block < TILE; block += BLOCK) {
        lanes power = spread(0), count = spread(0);
        for (int t = block; t < block + BLOCK; t += LANES) {
            const lanes r = a * load(RISE(w, k) + t) + b * load(MEAN(w, k) + t);
            const lanes usable = load(w->usable + t);
            store(v + t, usable), store(v + TILE + t, r);
            power += r * r, count += usable;
        }
        const float per_row = 1 / larger(total(count), 1), local = total(power) * per_row + floor;
        const float precision = 1 / local, bend = 2 * precision * precision * per_row;
        o->least_local = smaller(o->least_local, local);
        for (int t = block; t < block + BLOCK; t += LANES) {
            const lanes r = load(v + TILE + t);
            store(v + 2 * TILE + t, r * precision);
            store(v + BASIS * TILE + t, precision - r * r * bend);
        }
    }
    const score own = *f; /* no store can change a local copy, so it stays in registers */
    for (int t = 0; t < TILE; t += LANES) {
        const lanes usable = load(v + t), r = load(v + TILE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++)
            store(v + (3 + u) * TILE + t, usable * softsign(r * own.sharpness[u] - own.shift[u]));
    }
}

/* Add the tile's share to the upper half of the normal equations, and to the mean slopes. */
static void gather_gram(const score *f, output *o, float *gram) {
    const float *v = f->values;
    correlate_upper(gram, BASIS + 1, o->gain * f->share, v, BASIS, TILE);
    lanes sums[1 + UNITS];
    IN_REGISTERS for (int i = 0; i <= UNITS; i++) sums[i] = spread(0);
    for (int t = 0; t < TILE; t += LANES) {
        const lanes usable = load(v + t);
        sums[UNITS] += usable * load(v + BASIS * TILE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) {
            const lanes slack = usable - magnitude(load(v + (3 + u) * TILE + t));
            sums[u] += slack * slack;
        }
    }
    o->slopes[2] += f->share * total(sums[UNITS]);
    IN_REGISTERS for (int u = 0; u < UNITS; u++)
        o->slopes[3 + u] += f->share * f->sharpness[u] * total(sums[u]);
}

/* Finish the normal equations, and solve them for the score's output layer. */
static void fit(output *o, float *gram) {
    float system[BASIS][BASIS], right[BASIS];
    o->slopes[1] = 1;
    for (int i = 0; i < BASIS; i++) {
        float *row = gram + i * (BASIS + 1);
        for (int j = i; j < BASIS; j++) {
            row[j] += o->gain * o->virtual_power * o->slopes[i] * o->slopes[j];
            system[i][j] = system[j][i] = gram[j * (BASIS + 1) + i] = row[j];
        }
        right[i] = row[BASIS] += o->gain * o->slopes[i];
        if (i != 1) system[i][i] += (row[i] + 0.01f) * o->mix[i];
    }
    for (int k = 0; k < BASIS; k++) {
        const float inverse = 1 / system[k][k];
        for (int i = k + 1; i < BASIS; i++) {
            const float factor = system[i][k] * inverse;
            blend(system[i], 1, -factor, system[k], BASIS);
            right[i] -= factor * right[k];
        }
    }
    for (int k = BASIS - 1; k >= 0; k--) {
        for (int j = k + 1; j < BASIS; j++) right[k] -= system[k][j] * o->mix[j];
        o->mix[k] = right[k] / system[k][k];
    }
}

/* The score phi, the weight of each row's curvature, and phi^2 take the place of the basis. */
static void evaluate_score(const score *f, output *o) {
    const output own = *o;
    const float odds = own.knobs[SECANT_ODDS], fisher = 0.3f * own.knobs[FISHER];
    float *v = f->values, steep[UNITS];
    lanes weight_sum = spread(0), phi2_sum = spread(0);
    IN_REGISTERS for (int u = 0; u < UNITS; u++) steep[u] = own.mix[3 + u] * f->sharpness[u];
    for (int t = 0; t < TILE; t += LANES) {
        const lanes usable = load(v + t), r = load(v + TILE + t);
        lanes phi = own.mix[0] * usable + own.mix[1] * r + own.mix[2] * load(v + 2 * TILE + t);
        lanes tangent = own.mix[1] + own.mix[2] * load(v + BASIS * TILE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) {
            const lanes unit = load(v + (3 + u) * TILE + t), slack = 1 - magnitude(unit);
            phi += own.mix[3 + u] * unit;
            tangent += steep[u] * (slack * slack);
        }
        const lanes phi2 = phi * phi + own.virtual_power * usable;
        const lanes slope = 3 * tangent + odds * (phi * r / (r * r + 1e-3f));
        const lanes weight = (slope + magnitude(slope)) * (0.5f * usable) + fisher * phi2;
        store(v + t, phi), store(v + TILE + t, weight), store(v + 2 * TILE + t, phi2);
        weight_sum += weight, phi2_sum += phi2;
    }
    o->weight_sum += total(weight_sum), o->phi2_sum += total(phi2_sum);
}

/* Add the tile's share to row k of the sums. `t` gathers the gradient's variance for now. */
static void gather_pairs(const score *f, const window *w, const evidence *e, int k, int m) {
    const float *v = f->values, a = f->outputs[k].a, b = f->outputs[k].b;
    for (int j = 0; j < m; j++) {
        lanes rises[3], means[3];
        IN_REGISTERS for (int i = 0; i < 3; i++) rises[i] = means[i] = spread(0);
        for (int t = 0; t < TILE; t += LANES) {
            const lanes rise = load(RISE(w, j) + t), mean = load(MEAN(w, j) + t);
            IN_REGISTERS for (int i = 0; i < 3; i++) {
                rises[i] += load(v + i * TILE + t) * (i ? rise * rise : rise);
                means[i] += load(v + i * TILE + t) * (i ? mean * mean : mean);
            }
        }
        e->gradient[k * m + j] += total(a * rises[0] + b * means[0]);
        e->curvature[k * m + j] += total(a * a * rises[1] + b * b * means[1]);
        e->t[k * m + j] += total(a * a * rises[2] + b * b * means[2]);
    }
}

/* Add the tile's share to E[y_k^2 y_j^2]. This spends the tile. */
static void gather_dependence(const score *f, const window *w, const evidence *e, int m) {
    for (int k = 0; k < m; k++) {
        const float dither = f->outputs[k].dither;
        for (int t = 0; t < TILE; t += LANES) {
            const lanes mean = load(MEAN(w, k) + t);
            store(MEAN(w, k) + t, mean * mean + dither * load(w->usable + t));
        }
    }
    correlate_upper(e->dependence, m, f->share, MEAN(w, 0), m, SPAN);
}

/* Turn sums into means, add the virtual noise's part, and describe each output. */
static void conclude(const score *f, const block_state *s, const evidence *e, int l, int m) {
    const int width = PADDED(m);
    for (int k = 0; k < m; k++) {
        const output *o = f->outputs + k;
        const float *gram = s->gram + k * GRAM, *power = s->power + 2 * k;
        const float taps = squared(o->a) + squared(o->b);
        const float tangent = 2 * squared(VIRTUAL_NOISE) * taps * dot(o->mix, o->slopes, BASIS);
        const float per_weight = f->share / (3 + o->knobs[SECANT_ODDS] + 0.3f * o->knobs[FISHER]);
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float noise = taps * f->outputs[j].dither;
            const float shared = dot(s->filters + k * l, s->filters + j * l, l);
            const float variance = larger(e->t[at] + noise * o->phi2_sum, 1e-20f);
            e->gradient[at] = e->gradient[at] * f->share + shared * tangent;
            e->curvature[at] = (e->curvature[at] + noise * o->weight_sum) * per_weight;
            e->t[at] = e->gradient[at] / (sqrtf(variance) * f->share);
            e->dependence[at] /= power[1] * s->power[2 * j + 1];
        }
        float information = 0, *trait = e->traits + k;
        for (int i = 0; i < BASIS; i++) information += o->mix[i] * gram[i * (BASIS + 1) + BASIS];
        trait[0] = o->seen[0] / power[0];
        trait[width] = o->seen[1] / power[1];
        trait[2 * width] = power[0] / power[1];
        trait[3 * width] = fabsf(information - 1);
        trait[4 * width] = o->least_local;
        trait[5 * width] = (o->phi2_sum + o->virtual_power * (WINDOW - f->usable_rows)) * f->share;
        trait[6 * width] = 10 * squared(gram[3 * (BASIS + 1) + 3]);
        trait[7 * width] = 3 * o->mix[2];
    }
    take_logs(e->traits, (TRAITS - 1) * width, 1e-3f, 0.4f);
    take_softsigns(e->traits + (TRAITS - 1) * width, width);
    for (int c = 0; c < l; c++)
        for (int k = 0; k < m; k++)
            e->cross[c * m + k] += squared(VIRTUAL_NOISE) * s->filters[k * l + c];
}

/* Three passes: each output's colour, its score, and the pairs. With one tile the last two merge. */
#define LAST_PASS (TILE == WINDOW ? 1 : 2)

static void weigh(const window *w, const block_state *s, const evidence *e, const float *weights,
                  int l, int m, float *work) {
    score f;
    f.outputs = (output *)take(&work, m * (int)(sizeof(output) / sizeof(float)));
    f.values = work;
    f.usable_rows = dot(w->whole, w->whole + 1, WINDOW);
    f.share = 1 / larger(f.usable_rows, 1);
    set_knobs(&f, s, weights, e->fresh, l, m);

    for (int pass = 0; pass <= LAST_PASS; pass++)
        for (int start = 0; start < WINDOW; start += TILE) {
            if (pass == 0 || TILE < WINDOW) {
                prepare_tile(w, s, start, l, m);
                if (pass == 0) gather_moments(w, e, start, l, m);
                take_differences(w, m);
            }
            for (int k = 0; k < m; k++) {
                output *o = f.outputs + k;
                const int last = start + TILE == WINDOW;
                if (pass == 0) {
                    o->seen[0] += dot(RISE(w, k), RISE(w, k), TILE);
                    o->seen[1] += dot(MEAN(w, k), MEAN(w, k), TILE);
                    if (last) choose_taps(&f, o, s->power + 2 * k, s->gram + k * GRAM);
                    continue;
                }
                evaluate_basis(&f, o, w, k);
                if (pass == 1) gather_gram(&f, o, s->gram + k * GRAM);
                if (pass == 1 && last) fit(o, s->gram + k * GRAM);
                if (pass == LAST_PASS) {
                    evaluate_score(&f, o);
                    gather_pairs(&f, w, e, k, m);
                }
            }
            if (pass == LAST_PASS) gather_dependence(&f, w, e, m);
        }
    conclude(&f, s, e, l, m);
}
