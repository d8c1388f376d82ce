/* One compilation of the kernels. The including file names it, as CASCADE, RECURSION or both,
 * and may ask for VECTOR_BYTES, USE_AVX2 and another REAL. */

#include <math.h>
#include <string.h>

#if defined(USE_AVX2) && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(USE_AVX2)
#pragma GCC target("avx2,fma")
#endif

#include "../kernel/basics.h"
#if defined(VECTOR_BYTES) && defined(HAS_VECTORS)
#include "vector_lanes.h"
#else
#include "../kernel/lanes.h"
#endif
#include "../kernel/algebra.h"
#include "../kernel/layers.h"

#ifdef RECURSION
void RECURSION(int kind, int inputs, int sources, const real *parameters, real *state, real *work,
               const real *x, size_t samples, real *y) {
    for (; samples > 0; samples--, x += inputs, y += sources)
        layer_step(kind, parameters, state, x, y, inputs, sources, work);
}
#endif

#ifdef CASCADE
#include "cascade_variant.h"
#endif

#if defined(USE_AVX2) && defined(__clang__)
#pragma clang attribute pop
#endif
