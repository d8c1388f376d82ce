/* The bare recursions, as the function RECURSION. */

#include "../sample/layers.h"

#ifndef RECURSION
#define RECURSION suresep_plain_f32
#endif

/* At small sizes a loop costs more than its body, so each gets its own unrolled copy, with the
 * state in registers. */
static inline void run_small(int kind, int n, const real *parameters, real *state, const real *x,
                             size_t samples, real *y) {
    real own[1 + 2 * 5 * 5], work[4 * 5], out[5];
    const int size = layer_state_size(kind, n, n);
    for (int i = 0; i < size; i++) own[i] = state[i];
    for (; samples > 0; samples--, x += n, y += n) {
        layer_step(kind, parameters, own, x, out, n, n, work);
        for (int i = 0; i < n; i++) y[i] = out[i];
    }
    for (int i = 0; i < size; i++) state[i] = own[i];
}

#define SMALL(n)                                                  \
    case n:                                                       \
        if (kind == RLS)                                          \
            run_small(RLS, n, parameters, state, x, samples, y);  \
        else                                                      \
            run_small(EASI, n, parameters, state, x, samples, y); \
        return;

#ifdef __GNUC__
__attribute__((flatten))
#endif
void RECURSION(int kind, int inputs, int sources, const real *RESTRICT parameters,
               real *RESTRICT state, real *work, const real *RESTRICT x, size_t samples,
               real *RESTRICT y) {
#ifndef VECTOR_BYTES
    switch (inputs == sources ? inputs : 0) { SMALL(2) SMALL(3) SMALL(4) SMALL(5) }
#endif
    for (; samples > 0; samples--, x += inputs, y += sources)
        layer_step(kind, parameters, state, x, y, inputs, sources, work);
}
