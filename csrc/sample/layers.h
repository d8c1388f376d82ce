/* One layer of RLS or EASI, under the paper's symbols: B = W' is (m sources, l inputs).
 *
 * The state is [age | B | G], without G for EASI. All zeros starts from B = I. */

#ifndef SURESEP_SAMPLE_LAYERS_H
#define SURESEP_SAMPLE_LAYERS_H

#include "../common/algebra.h"

enum { RLS, EASI };
enum { LINEAR, TANH, NEGATIVE_TANH, CUBIC };
/* The parameters. The rate at an age is RATE + BOOST / (age + DELAY): lambda, or 1 - beta. */
enum { RATE, BOOST, DELAY, INITIAL_GAIN, MEMORY, N_NONLINEARITIES, NONLINEARITIES };

#define OLDEST ((real)1048576)     /* ages stop well inside float32's whole numbers */
#define LARGEST_TRACE ((real)10000) /* of G, which would grow without bound on silence */

static inline int layer_state_size(int recursion, int l, int m) {
    return 1 + m * l + (recursion == RLS ? m * m : 0);
}

static inline int layer_work_size(int l, int m) { return 2 * l + 2 * m; }

static inline real nonlinearity(real which, real y) {
    if (which == CUBIC) return y * y * y;
    if (which == LINEAR) return y;
    return which == TANH ? MATH(tanh)(y) : -MATH(tanh)(y);
}

/* h = G g,  f = h / (beta + g'h),  G <- (G - f h') / beta,  e = x - W g,  W <- W + e f' */
static inline void rls_update(real *B, real *G, const real *x, const real *g, real beta, int l,
                              int m, real *work) {
    real *e = take(&work, l), *h = take(&work, m);
    apply_transposed(h, G, g, m, m);
    apply_transposed(e, B, g, m, l);
    blend(e, -1, 1, x, l);
    const real share = 1 / (beta + larger(dot(g, h, m), 0)), root = MATH(sqrt)(share);
    real trace = 0;
    for (int i = 0; i < m; i++) {
        blend(B + i * l, 1, share * h[i], e, l);
        h[i] *= root; /* now f h' = h h', which is symmetric to the last bit */
        trace += G[i * m + i] - h[i] * h[i];
    }
    const real growth = 1 / larger(beta, trace / LARGEST_TRACE);
    for (int i = 0; i < m; i++) {
        real *row = G + i * m;
        const real own = h[i];
        int j = 0;
        for (; j + LANES <= m; j += LANES)
            store(row + j, (load(row + j) - own * load(h + j)) * growth);
        for (; j < m; j++) row[j] = (row[j] - own * h[j]) * growth;
    }
}

/* B <- B - lambda H B,  H = a (y y' - I) + b (g y' - y g'),
 * a = 1 / (1 + lambda y'y),  b = 1 / (1 + lambda |y'g|)     (Cardoso and Laheld, 1996) */
static inline void easi_update(real *B, const real *y, const real *g, real lambda, int l, int m,
                               real *work) {
    real *yB = take(&work, l), *gB = take(&work, l);
    const real power = dot(y, y, m);
    if (!(power > 0)) return; /* silence would only inflate B */
    const real span = 1 / larger(lambda, (real)1e-30); /* a and b below include lambda */
    const real a = 1 / (span + power), b = 1 / (span + MATH(fabs)(dot(y, g, m)));
    apply_transposed(yB, B, y, m, l);
    apply_transposed(gB, B, g, m, l);
    for (int i = 0; i < m; i++) {
        real *row = B + i * l;
        const real keep = 1 + a, down = a * y[i] + b * g[i], up = b * y[i];
        int j = 0;
        for (; j + LANES <= l; j += LANES)
            store(row + j, keep * load(row + j) - down * load(yB + j) + up * load(gB + j));
        /* Short rows wait on the divisions, so here a and b come in last. */
        for (; j < l; j++)
            row[j] = row[j] + a * (row[j] - y[i] * yB[j]) + b * (y[i] * gB[j] - g[i] * yB[j]);
    }
}

/* y = B x, and then the update. */
static inline void layer_step(int recursion, const real *parameters, real *state, const real *x,
                              real *y, int l, int m, real *work) {
    real *B = state + 1, *G = B + m * l, *g = take(&work, m);
    const real age = state[0];
    if (age == 0) {
        set_identity(B, m, l, 1);
        if (recursion == RLS) set_identity(G, m, m, parameters[INITIAL_GAIN]);
    }
    state[0] = smaller(age + 1, OLDEST);

    apply(y, B, x, m, l);
    const int each = parameters[N_NONLINEARITIES] > 1;
    for (int i = 0; i < m; i++) g[i] = nonlinearity(parameters[NONLINEARITIES + each * i], y[i]);
    const real rate = parameters[RATE] + parameters[BOOST] / (age + parameters[DELAY]);
    if (recursion == RLS)
        rls_update(B, G, x, g, 1 - clamp(rate, 0, 0.5f), l, m, work);
    else
        easi_update(B, y, g, clamp(rate, 0, 0.5f), l, m, work);
}

#endif
