/* Choose vector instructions at run time, so that one build runs on any processor of its kind. */

#include "variants.h"

#ifdef HAS_AVX2
#define PICK(instructions, avx2, other) ((instructions) == SURESEP_AVX2 ? avx2 : other)
#else
#define PICK(instructions, avx2, other) (other)
#endif

int suresep_best_instructions(void) {
#ifdef HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return SURESEP_AVX2;
#endif
    return SURESEP_VECTOR;
}

#define VARIANT_OF(family, instructions)                         \
    ((instructions) == SURESEP_PLAIN ? &suresep_##family##_plain \
     : PICK(instructions, &suresep_##family##_avx2, &suresep_##family##_vector))

static const cascade_variant *variant(const suresep_setup *setup) {
    if (setup->kind == SURESEP_BLOCK) return VARIANT_OF(block, setup->instructions);
    return VARIANT_OF(sample, setup->instructions);
}

void suresep_measure(const suresep_setup *setup, suresep_sizes *sizes) {
    variant(setup)->measure(setup, sizes);
}

void suresep_cascade(const suresep_setup *setup, float *state, float *work, const float *x,
                     size_t samples, const float *exclude, float *y, float *cleaned,
                     float *unmixing, float *mixing, float *offset, int64_t *status) {
    variant(setup)->run(setup, state, work, x, samples, exclude, y, cleaned, unmixing, mixing,
                        offset, status);
}

void suresep_recursion_f32(int kind, int inputs, int sources, const float *parameters,
                           float *state, float *work, const float *x, size_t samples, float *y) {
    /* Short rows get no use from vectors. */
    recursion_f32 *run = inputs <= 5 ? suresep_plain_f32 : suresep_vector_f32;
    if (inputs >= 8) run = PICK(suresep_best_instructions(), suresep_avx2_f32, run);
    run(kind, inputs, sources, parameters, state, work, x, samples, y);
}

void suresep_recursion_f64(int kind, int inputs, int sources, const double *parameters,
                           double *state, double *work, const double *x, size_t samples,
                           double *y) {
    suresep_plain_f64(kind, inputs, sources, parameters, state, work, x, samples, y);
}
