/* Least-squares fitting of each output's score, and each pair's gradient and curvature. */

#ifndef SURESEP_BLOCK_SCORE_H
#define SURESEP_BLOCK_SCORE_H

#include "network.h"
#include "window.h"

/* The basis is evaluated for this many rows at a time. */
#define PIECE (LANES > 1 ? WINDOW : BLOCK)

#define GRAM (BASIS * (BASIS + 1))

/* One output's values, which the passes over the window fill in. */
typedef struct {
    float factors[SCORE_FACTORS], rate, own_noise, level[2];
    float a, b, noise, min_variance;    /* the prediction error is r = a rise + b sum */
    float slopes[BASIS], theta[BASIS];  /* phi = theta' f. Until the fit, theta holds the ridges */
    float excess, weight_sum, phi2_sum; /* `excess`: information over a Gaussian's */
} output;

typedef struct {
    const block_constants *k;
    output *outputs;
    float *values; /* a piece of each function of the basis, and then the local slope */
    float sharpness[UNITS], softness[UNITS], centre[UNITS];
    float usable_rows, share;
    int first_row; /* of the first piece that is not empty, as most are at a stream's start */
} score;

static inline int score_size(int m) {
    const int planes = (HIDDEN + BASIS) * PADDED(m), pieces = (BASIS + 1) * PIECE;
    return m * (int)(sizeof(output) / sizeof(float)) + most(planes, pieces);
}

static score score_of(const block_parameters *p, float *values) {
    score f;
    f.k = &p->k, f.values = values;
    for (int u = 0; u < UNITS; u++) {
        f.sharpness[u] = exp_of(p->w.score_log_sharpness[u]);
        f.softness[u] = 1 / f.sharpness[u], f.centre[u] = p->w.score_centre[u];
    }
    return f;
}

static void set_factors(score *f, const block_state *s, const evidence *e, const block_weights *w,
                        int m) {
    const block_constants *k = f->k;
    const int width = PADDED(m);
    float *planes = f->values, *ridges = planes + HIDDEN * width;
    zero(planes, HIDDEN * width);
    for (int i = 0; i < m; i++)
        for (int n = 0; n < HIDDEN; n++) planes[n * width + i] = s->hidden[i * HIDDEN + n];
    HEAD(ridges, planes, width, w, score_ridges);
    HEAD(planes, planes, width, w, score_factors);
    memset(f->outputs, 0, (size_t)m * sizeof(output));
    for (int i = 0; i < m; i++) {
        output *o = f->outputs + i;
        for (int n = 0; n < SCORE_FACTORS; n++) o->factors[n] = planes[n * width + i];
        const float fresh = e->fresh * k->score_gain * o->factors[FACTOR_SCORE_GAIN];
        o->rate = fresh / (fresh + smaller(*s->memory, k->score_memory));
        for (int n = 0; n < BASIS; n++)
            o->theta[n] = ridges[n * width + i] * (k->early_ridge * o->rate + k->ridge) + k->min_ridge;
        o->own_noise = 2 * e->virtual_noise[i * m + i];
    }
}

/* Each output's difference and sum over two rows take the place of y and x. */
#define RISE(w, i) ((w)->y + (i) * PITCH(w))
#define SUM(w, i) ((w)->x + (i) * PITCH(w))

static void take_differences(const window *w, int m) {
    for (int i = 0; i < m; i++)
        BY_FOURS for (int t = 0; t < TILE(w); t += LANES) {
            const lanes before = load(RISE(w, i) + t), now = load(RISE(w, i) + t + 1);
            const lanes usable = load(w->usable + t);
            store(RISE(w, i) + t, (now - before) * usable);
            store(SUM(w, i) + t, (now + before) * usable);
        }
}

static inline float floor_of(const score *f, const output *o) {
    return o->noise + f->k->variance_floor * squared(o->factors[FACTOR_FLOOR]);
}

static void choose_taps(const score *f, output *o, float *power, float *gram) {
    for (int n = 0; n < 2; n++) {
        o->level[n] = (o->level[n] + o->own_noise * f->usable_rows) * f->share;
        power[n] = larger(power[n] + o->rate * (o->level[n] - power[n]), SMALL);
    }
    const float colour = f->k->max_tap * (power[1] - power[0]) / (power[1] + power[0]);
    const float prediction = o->factors[FACTOR_PREDICTION];
    const float odds = f->k->prediction_odds * squared(1 - colour * colour);
    const float tap = colour * prediction / (prediction + odds);
    const float size = sqrtf(squared(1 + tap) * power[0] + squared(1 - tap) * power[1]);
    o->a = (1 + tap) / size, o->b = (1 - tap) / size;
    o->noise = o->own_noise * (squared(o->a) + squared(o->b));
    o->min_variance = f->first_row > 0 ? floor_of(f, o) : FLT_MAX;
    blend(gram, 1 - o->rate, 0, gram, GRAM); /* the pieces add their shares to this */
}

/* Evaluate a piece of 1, r, r over its block's variance, and the units. Return the least variance. */
static float evaluate_basis(const score *f, float a, float b, float floor, const window *w, int i) {
    float *v = f->values, min_variance = FLT_MAX;
    for (int block = 0; block < PIECE; block += BLOCK) {
        lanes power = spread(0), count = spread(0);
        BY_FOURS for (int t = block; t < block + BLOCK; t += LANES) {
            const lanes r = a * load(RISE(w, i) + t) + b * load(SUM(w, i) + t);
            const lanes usable = load(w->usable + t);
            store(v + t, usable), store(v + PIECE + t, r);
            power += r * r, count += usable;
        }
        const float per_row = 1 / larger(total(count), 1), local = total(power) * per_row + floor;
        const float precision = 1 / local, bend = 2 * precision * precision * per_row;
        min_variance = smaller(min_variance, local);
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
    return min_variance;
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
    const float gain = o->rate * f->share;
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
static NOT_INLINED void fit(const score *f, output *o, float *gram) {
    float system[BASIS * BASIS], information = 0;
    o->slopes[1] = 1;
    for (int i = 0; i < BASIS; i++) {
        float *row = gram + i * (BASIS + 1);
        for (int j = i; j < BASIS; j++) {
            row[j] += o->rate * o->noise * o->slopes[i] * o->slopes[j];
            system[i * BASIS + j] = system[j * BASIS + i] = gram[j * (BASIS + 1) + i] = row[j];
        }
        /* r has no ridge, so that E[phi(r) r] = 1 whatever the others are. */
        if (i != 1) system[i * BASIS + i] += (row[i] + f->k->min_basis_power) * o->theta[i];
        o->theta[i] = row[BASIS] += o->rate * o->slopes[i];
    }
    solve(system, o->theta, BASIS);
    for (int i = 0; i < BASIS; i++) information += o->theta[i] * gram[i * (BASIS + 1) + BASIS];
    o->excess = fabsf(information - 1);
}

/* The score phi, the weight of each row's curvature, and phi^2 take the place of the basis. */
static void evaluate_score(const score *f, output *o) {
    const output own = *o;
    const float secant = own.factors[FACTOR_SECANT], secant_floor = f->k->secant_floor;
    const float fisher = f->k->fisher_weight * own.factors[FACTOR_FISHER];
    const float tangent_weight = f->k->tangent_weight;
    float *v = f->values, steep[UNITS];
    lanes weight_sum = spread(0), phi2_sum = spread(0);
    IN_REGISTERS for (int u = 0; u < UNITS; u++) steep[u] = own.theta[3 + u] * f->sharpness[u];
    for (int t = 0; t < PIECE; t += LANES) {
        const lanes usable = load(v + t), r = load(v + PIECE + t);
        lanes phi = own.theta[0] * usable + own.theta[1] * r + own.theta[2] * load(v + 2 * PIECE + t);
        lanes tangent = own.theta[1] + own.theta[2] * load(v + BASIS * PIECE + t);
        IN_REGISTERS for (int u = 0; u < UNITS; u++) {
            const lanes unit = load(v + (3 + u) * PIECE + t), slack = 1 - magnitude(unit);
            phi += own.theta[3 + u] * unit;
            tangent += steep[u] * (slack * slack);
        }
        const lanes phi2 = phi * phi + own.noise * usable;
        const lanes slope = tangent_weight * tangent + secant * (phi * r / (r * r + secant_floor));
        const lanes weight = (slope + magnitude(slope)) * (0.5f * usable) + fisher * phi2;
        store(v + t, phi), store(v + PIECE + t, weight), store(v + 2 * PIECE + t, phi2);
        weight_sum += weight, phi2_sum += phi2;
    }
    o->weight_sum += total(weight_sum), o->phi2_sum += total(phi2_sum);
}

#define AT_ONCE (LANES > 1 ? 2 : 1) /* outputs whose sums fill a vector unit's pipeline */

/* Add the piece's share to row i of the sums. `variance` is the gradient's. */
static void gather_pairs(const score *f, const window *w, const evidence *e, int i, int m) {
    const float *v = f->values, a = f->outputs[i].a, ratio = f->outputs[i].b / a;
    float *variance = e->t;
    for (int first = 0; first < m; first += AT_ONCE) {
        lanes sums[AT_ONCE][3];
        IN_REGISTERS for (int o = 0; o < AT_ONCE; o++) sums[o][0] = sums[o][1] = sums[o][2] = spread(0);
        BY_FOURS for (int t = 0; t < PIECE; t += LANES)
            IN_REGISTERS for (int o = 0; o < AT_ONCE; o++) {
                const int j = least(first + o, m - 1);
                const lanes rise = load(RISE(w, j) + t), sum = ratio * load(SUM(w, j) + t);
                const lanes power = rise * rise + sum * sum;
                sums[o][0] += load(v + t) * (rise + sum);
                sums[o][1] += load(v + PIECE + t) * power;
                sums[o][2] += load(v + 2 * PIECE + t) * power;
            }
        IN_REGISTERS for (int o = 0; o < AT_ONCE; o++) {
            const int at = i * m + first + o;
            if (first + o == m) break;
            e->gradient[at] += a * total(sums[o][0]);
            e->curvature[at] += a * a * total(sums[o][1]);
            variance[at] += a * a * total(sums[o][2]);
        }
    }
}

/* Turn sums into means, add the virtual noise's part, and describe each output. */
static void finish_evidence(const score *f, const block_state *s, const evidence *e,
                            const block_weights *w, int m) {
    const int width = PADDED(m);
    const float *variances = e->t;
    for (int i = 0; i < m; i++) {
        const output *o = f->outputs + i;
        const float *gram = s->gram + i * GRAM, *power = s->power + 2 * i;
        const float taps = squared(o->a) + squared(o->b);
        const float tangent = 2 * taps * dot(o->theta, o->slopes, BASIS);
        const float fisher = f->k->fisher_weight * o->factors[FACTOR_FISHER];
        const float per_weight =
            f->share / (f->k->tangent_weight + o->factors[FACTOR_SECANT] + fisher);
        for (int j = 0, at = i * m; j < m; j++, at++) {
            const float noise = taps * f->outputs[j].own_noise;
            const float variance = larger(variances[at] + noise * o->phi2_sum, SMALL);
            e->gradient[at] = e->gradient[at] * f->share + e->virtual_noise[at] * tangent;
            e->curvature[at] = (e->curvature[at] + noise * o->weight_sum) * per_weight;
            e->t[at] = e->gradient[at] / (sqrtf(variance) * f->share);
        }
        e->levels[0] += o->level[0], e->levels[1] += o->level[1];
        float *d = e->descriptors + i;
        d[DESCRIPTOR_DIFFERENCE_LEVEL * width] = o->level[0] / power[0];
        d[DESCRIPTOR_SUM_LEVEL * width] = o->level[1] / power[1];
        d[DESCRIPTOR_COLOUR * width] = power[0] / power[1];
        d[DESCRIPTOR_EXCESS_INFORMATION * width] = o->excess;
        d[DESCRIPTOR_MIN_VARIANCE * width] = o->min_variance;
        d[DESCRIPTOR_SCORE_POWER * width] =
            (o->phi2_sum + o->noise * (WINDOW - f->usable_rows)) * f->share;
        d[DESCRIPTOR_FIRST_UNIT_POWER * width] = squared(gram[3 * (BASIS + 1) + 3]);
        d[(DESCRIPTORS - 1) * width] = *w->score_envelope_gain * o->theta[2];
    }
    LOG_FEATURES(e->descriptors, width, w, score_describe);
    take_softsigns(e->descriptors + (DESCRIPTORS - 1) * width, width);
}

/* The passes find each output's colour, its score, and the pairs. One piece merges the last two. */
enum { COLOUR_PASS, SCORE_PASS, PAIR_PASS = PIECE == WINDOW ? SCORE_PASS : SCORE_PASS + 1 };

static inline void visit(int pass, int last, const score *f, const window *piece,
                         const block_state *s, const evidence *e, int m) {
    for (int i = 0; i < m; i++) {
        output *o = f->outputs + i;
        float *gram = s->gram + i * GRAM;
        if (pass == COLOUR_PASS) {
            o->level[0] += dot(RISE(piece, i), RISE(piece, i), PIECE);
            o->level[1] += dot(SUM(piece, i), SUM(piece, i), PIECE);
            if (last) choose_taps(f, o, s->power + 2 * i, gram);
            continue;
        }
        const float variance = evaluate_basis(f, o->a, o->b, floor_of(f, o), piece, i);
        o->min_variance = smaller(o->min_variance, variance);
        if (pass == SCORE_PASS) gather_gram(f, o, gram);
        if (pass == SCORE_PASS && last) fit(f, o, gram);
        if (pass == PAIR_PASS) {
            evaluate_score(f, o);
            gather_pairs(f, piece, e, i, m);
        }
    }
}

/* Gather the window's moments, and each pair's gradient and curvature. `scores` gets the fit. */
static NOT_INLINED void measure_evidence(const window *w, const block_state *s, evidence *e,
                                         const block_parameters *p, float *scores, int l, int m,
                                         float *work) {
    output *outputs = (output *)take(&work, m * (int)(sizeof(output) / sizeof(float)));
    score f = score_of(p, align(&work));
    f.outputs = outputs;
    f.usable_rows = dot(w->kept, w->kept + 1, WINDOW);
    f.share = 1 / larger(f.usable_rows, 1);
    for (f.first_row = 0; f.first_row + PIECE < WINDOW; f.first_row += PIECE)
        if (sum_of(w->kept + f.first_row, PIECE) > 0) break;
    set_factors(&f, s, e, &p->w, m);

    for (int pass = COLOUR_PASS; pass <= PAIR_PASS; pass++)
        for (int start = f.first_row; start < WINDOW; start += PIECE) {
            const int within = start % TILE(w);
            if (TILE(w) < WINDOW || (pass == COLOUR_PASS && start == f.first_row)) {
                prepare_tile(w, s, f.k, start - within, l, m);
                if (pass == COLOUR_PASS) gather_moments(w, e, s->scale, start - within, l, m);
                take_differences(w, m);
            }
            window piece = *w;
            piece.x += within, piece.y += within, piece.usable += within;
            visit(pass, start + PIECE == WINDOW, &f, &piece, s, e, m);
        }
    finish_evidence(&f, s, e, &p->w, m);
    for (int i = 0; i < m; i++) {
        const float taps[] = {outputs[i].a, outputs[i].b, floor_of(&f, outputs + i)};
        copy(scores + SCORE_SIZE * i, taps, 3);
        copy(scores + SCORE_SIZE * i + 3, outputs[i].theta, BASIS);
    }
}

#endif
