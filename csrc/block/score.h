/* Each output's score function, and what a window says through it about each pair of outputs. */

/* The basis is evaluated for this many rows at a time. */
#define PIECE (LANES > 1 ? WINDOW : BLOCK)

/* An output of steady size makes two basis functions equal. Their ridge must outweigh rounding. */
#define LEAST_RIDGE 2e-5f

enum { SCORE_HASTE, SCORE_WHITEN, SCORE_FLOOR, SECANT_ODDS, FISHER, SCORE_KNOBS };
#define SCORE_WEIGHTS (2 * UNITS + DENSE_SIZE(HIDDEN, SCORE_KNOBS) + DENSE_SIZE(HIDDEN, BASIS))

static const head score_head = {HIDDEN, SCORE_KNOBS, {3, 4, 3, 3, 3}};
static const head ridge_head = {HIDDEN, BASIS, {12, 12, 12, 12, 12, 12, 12, 12}};

/* What is known of one output as the passes over the window go on. */
typedef struct {
    float knobs[SCORE_KNOBS], gain, dither, seen[2];
    float a, b, virtual_power, least_local; /* the prediction error is r = a rise + b mean */
    float slopes[BASIS], mix[BASIS];        /* `mix` holds the ridges until it is solved for */
    float excess, weight_sum, phi2_sum;     /* `excess` is the information over a Gaussian's */
} output;

typedef struct {
    output *outputs;
    float *values; /* a piece of each function of the basis, and then the local slope */
    float sharpness[UNITS], softness[UNITS], centre[UNITS];
    float usable_rows, share;
    int first_row; /* of the first piece that is not empty, as most are at a stream's start */
} score;

static inline int score_size(int m) {
    const int planes = (HIDDEN + BASIS) * PADDED(m), pieces = (BASIS + 1) * PIECE;
    return m * (int)(sizeof(output) / sizeof(float)) + (planes > pieces ? planes : pieces);
}

static void set_knobs(score *f, const block_state *s, const evidence *e, const float *weights,
                      int l, int m) {
    const int width = PADDED(m);
    float *planes = f->values, *ridges = planes + HIDDEN * width;
    for (int u = 0; u < UNITS; u++) {
        f->sharpness[u] = first_lane(exponential(spread(weights[u])));
        f->softness[u] = 1 / f->sharpness[u], f->centre[u] = weights[UNITS + u];
    }
    weights += 2 * UNITS;
    zero(planes, HIDDEN * width);
    for (int k = 0; k < m; k++)
        for (int i = 0; i < HIDDEN; i++) planes[i * width + k] = s->hidden[k * HIDDEN + i];
    const float *ridge_weights = weights + DENSE_SIZE(HIDDEN, SCORE_KNOBS);
    apply_head(&ridge_head, ridges, planes, width, ridge_weights);
    apply_head(&score_head, planes, planes, width, weights);
    memset(f->outputs, 0, (size_t)m * sizeof(output));
    for (int k = 0; k < m; k++) {
        output *o = f->outputs + k;
        for (int i = 0; i < SCORE_KNOBS; i++) o->knobs[i] = planes[i * width + k];
        o->gain = 1 / (1 + smaller(*s->memory, 32768) / (4 * o->knobs[SCORE_HASTE] * e->fresh));
        for (int i = 0; i < BASIS; i++)
            o->mix[i] = ridges[i * width + k] * (0.01f * o->gain + 1e-3f) + LEAST_RIDGE;
        o->dither = 2 * squared(VIRTUAL_NOISE) * dot(s->filters + k * l, s->filters + k * l, l);
    }
}

/* Each output's difference and sum over two rows take the place of y and x. */
#define RISE(w, k) ((w)->y + (k) * SPAN(w))
#define MEAN(w, k) ((w)->x + (k) * SPAN(w))

static void take_differences(const window *w, int m) {
    for (int k = 0; k < m; k++)
        BY_FOURS for (int t = 0; t < TILE(w); t += LANES) {
            const lanes before = load(RISE(w, k) + t), now = load(RISE(w, k) + t + 1);
            const lanes usable = load(w->usable + t);
            store(RISE(w, k) + t, (now - before) * usable);
            store(MEAN(w, k) + t, (now + before) * usable);
        }
}

static inline float floor_of(const output *o) {
    return o->virtual_power + 1e-3f * squared(o->knobs[SCORE_FLOOR]);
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
    o->least_local = f->first_row > 0 ? floor_of(o) : FLT_MAX;
    blend(gram, 1 - o->gain, 0, gram, GRAM); /* the pieces add their shares to this */
}

/* A piece of 1, r, r over its block's variance, and the units. */
static void evaluate_basis(const score *f, output *o, const window *w, int k) {
    const float a = o->a, b = o->b, floor = floor_of(o);
    float *v = f->values;
    for (int block = 0; block < PIECE; block += BLOCK) {
        lanes power = spread(0), count = spread(0);
        BY_FOURS for (int t = block; t < block + BLOCK; t += LANES) {
            const lanes r = a * load(RISE(w, k) + t) + b * load(MEAN(w, k) + t);
            const lanes usable = load(w->usable + t);
            store(v + t, usable), store(v + PIECE + t, r);
            power += r * r, count += usable;
        }
        const float per_row = 1 / larger(total(count), 1), local = total(power) * per_row + floor;
        const float precision = 1 / local, bend = 2 * precision * precision * per_row;
        o->least_local = smaller(o->least_local, local);
        BY_FOURS for (int t = block; t < block + BLOCK; t += LANES) {
            const lanes r = load(v + PIECE + t);
            store(v + 2 * PIECE + t, r * precision);
            store(v + BASIS * PIECE + t, precision - r * r * bend);
        }
    }
    const score own = *f; /* no store can change a local copy, so it stays in registers */
    for (int t = 0; t < PIECE; t += LANES) {
        const lanes usable = load(v + t), r = load(v + PIECE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) { /* softsign(sharpness gap) */
            const lanes gap = r - own.centre[u];
            store(v + (3 + u) * PIECE + t, usable * gap / (own.softness[u] + magnitude(gap)));
        }
    }
}

/* Rows `first` up to `end` of the upper half of gram += gain V V'. */
static SPECIALISED void add_products(float *gram, float gain, const float *v, int first, int end) {
    lanes sums[BASIS][BASIS];
    IN_REGISTERS for (int i = first; i < end; i++)
        IN_REGISTERS for (int j = 0; j < BASIS; j++) sums[i][j] = spread(0);
    for (int t = 0; t < PIECE; t += LANES, v += LANES)
        IN_REGISTERS for (int i = first; i < end; i++)
            IN_REGISTERS for (int j = 0; j < BASIS; j++)
                if (j >= i) sums[i][j] += load(v + i * PIECE) * load(v + j * PIECE);
    IN_REGISTERS for (int i = first; i < end; i++)
        IN_REGISTERS for (int j = 0; j < BASIS; j++)
            if (j >= i) gram[i * (BASIS + 1) + j] += gain * total(sums[i][j]);
}

/* Add the piece's share to the upper half of the normal equations, and to the mean slopes. */
static void gather_gram(const score *f, output *o, float *gram) {
    const float *v = f->values;
    const float gain = o->gain * f->share;
    if (LANES == 1) { /* as many sums at once as there are registers for */
        add_products(gram, gain, v, 0, 3), add_products(gram, gain, v, 3, BASIS);
    } else {
        add_products(gram, gain, v, 0, 1), add_products(gram, gain, v, 1, 2);
        add_products(gram, gain, v, 2, 4), add_products(gram, gain, v, 4, BASIS);
    }
    lanes sums[1 + UNITS];
    IN_REGISTERS for (int i = 0; i <= UNITS; i++) sums[i] = spread(0);
    for (int t = 0; t < PIECE; t += LANES) {
        const lanes usable = load(v + t);
        sums[UNITS] += usable * load(v + BASIS * PIECE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) {
            const lanes slack = usable - magnitude(load(v + (3 + u) * PIECE + t));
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
        const float penalty = i == 1 ? 0 : (row[i] + 0.01f) * o->mix[i];
        right[i] = row[BASIS] += o->gain * o->slopes[i];
        system[i][i] += penalty;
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
    float information = 0;
    for (int i = 0; i < BASIS; i++) information += o->mix[i] * gram[i * (BASIS + 1) + BASIS];
    o->excess = fabsf(information - 1);
}

/* The score phi, the weight of each row's curvature, and phi^2 take the place of the basis. */
static void evaluate_score(const score *f, output *o) {
    const output own = *o;
    const float odds = own.knobs[SECANT_ODDS], fisher = 0.3f * own.knobs[FISHER];
    float *v = f->values, steep[UNITS];
    lanes weight_sum = spread(0), phi2_sum = spread(0);
    IN_REGISTERS for (int u = 0; u < UNITS; u++) steep[u] = own.mix[3 + u] * f->sharpness[u];
    for (int t = 0; t < PIECE; t += LANES) {
        const lanes usable = load(v + t), r = load(v + PIECE + t);
        lanes phi = own.mix[0] * usable + own.mix[1] * r + own.mix[2] * load(v + 2 * PIECE + t);
        lanes tangent = own.mix[1] + own.mix[2] * load(v + BASIS * PIECE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) {
            const lanes unit = load(v + (3 + u) * PIECE + t), slack = 1 - magnitude(unit);
            phi += own.mix[3 + u] * unit;
            tangent += steep[u] * (slack * slack);
        }
        const lanes phi2 = phi * phi + own.virtual_power * usable;
        const lanes slope = 3 * tangent + odds * (phi * r / (r * r + 1e-3f));
        const lanes weight = (slope + magnitude(slope)) * (0.5f * usable) + fisher * phi2;
        store(v + t, phi), store(v + PIECE + t, weight), store(v + 2 * PIECE + t, phi2);
        weight_sum += weight, phi2_sum += phi2;
    }
    o->weight_sum += total(weight_sum), o->phi2_sum += total(phi2_sum);
}

/* Add the piece's share to row k of the sums. `t` gathers the gradient's variance for now. */
static void gather_pairs(const score *f, const window *w, const evidence *e, int k, int m) {
    const float *v = f->values, a = f->outputs[k].a, b = f->outputs[k].b;
    for (int j = 0; j < m; j++) {
        lanes rises[3], means[3];
        IN_REGISTERS for (int i = 0; i < 3; i++) rises[i] = means[i] = spread(0);
        BY_FOURS for (int t = 0; t < PIECE; t += LANES) {
            const lanes rise = load(RISE(w, j) + t), mean = load(MEAN(w, j) + t);
            IN_REGISTERS for (int i = 0; i < 3; i++) {
                rises[i] += load(v + i * PIECE + t) * (i ? rise * rise : rise);
                means[i] += load(v + i * PIECE + t) * (i ? mean * mean : mean);
            }
        }
        e->gradient[k * m + j] += total(a * rises[0] + b * means[0]);
        e->curvature[k * m + j] += total(a * a * rises[1] + b * b * means[1]);
        e->t[k * m + j] += total(a * a * rises[2] + b * b * means[2]);
    }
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
        }
        float *trait = e->traits + k;
        trait[0] = o->seen[0] / power[0];
        trait[width] = o->seen[1] / power[1];
        trait[2 * width] = power[0] / power[1];
        trait[3 * width] = o->excess;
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

/* Three passes: each output's colour, its score, and the pairs. One piece merges the last two. */
enum { COLOUR_PASS, SCORE_PASS, PAIR_PASS = PIECE == WINDOW ? SCORE_PASS : SCORE_PASS + 1 };

static inline void visit(int pass, int last, const score *f, const window *piece,
                         const block_state *s, const evidence *e, int m) {
    for (int k = 0; k < m; k++) {
        output *o = f->outputs + k;
        float *gram = s->gram + k * GRAM;
        if (pass == COLOUR_PASS) {
            o->seen[0] += dot(RISE(piece, k), RISE(piece, k), PIECE);
            o->seen[1] += dot(MEAN(piece, k), MEAN(piece, k), PIECE);
            if (last) choose_taps(f, o, s->power + 2 * k, gram);
            continue;
        }
        evaluate_basis(f, o, piece, k);
        if (pass == SCORE_PASS) gather_gram(f, o, gram);
        if (pass == SCORE_PASS && last) fit(o, gram);
        if (pass == PAIR_PASS) {
            evaluate_score(f, o);
            gather_pairs(f, piece, e, k, m);
        }
    }
}

static void weigh(const window *w, const block_state *s, const evidence *e, const float *weights,
                  int l, int m, float *work) {
    score f;
    f.outputs = (output *)take(&work, m * (int)(sizeof(output) / sizeof(float)));
    f.values = work;
    f.usable_rows = dot(w->whole, w->whole + 1, WINDOW);
    f.share = 1 / larger(f.usable_rows, 1);
    for (f.first_row = 0; f.first_row + PIECE < WINDOW; f.first_row += PIECE)
        if (sum_of(w->whole + f.first_row, PIECE) > 0) break;
    set_knobs(&f, s, e, weights, l, m);

    for (int pass = COLOUR_PASS; pass <= PAIR_PASS; pass++)
        for (int start = f.first_row; start < WINDOW; start += PIECE) {
            const int within = start % TILE(w);
            if (TILE(w) < WINDOW || (pass == COLOUR_PASS && start == f.first_row)) {
                prepare_tile(w, s, start - within, l, m);
                if (pass == COLOUR_PASS) gather_moments(w, e, start - within, l, m);
                take_differences(w, m);
            }
            window piece = *w;
            piece.x += within, piece.y += within, piece.usable += within;
            visit(pass, start + PIECE == WINDOW, &f, &piece, s, e, m);
        }
    conclude(&f, s, e, l, m);
}
