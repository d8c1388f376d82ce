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

static const cascade_variant *variant(const suresep_setup *setup) {
    if (setup->instructions == SURESEP_PLAIN) return &suresep_plain;
    return PICK(setup->instructions, &suresep_avx2, &suresep_vector);
}

int suresep_block_weights(void) { return suresep_plain.block_weights; }
int suresep_state_size(const suresep_setup *setup) { return variant(setup)->state_size(setup); }
int suresep_work_size(const suresep_setup *setup) { return variant(setup)->work_size(setup); }

void suresep_cascade(const suresep_setup *setup, float *state, float *work, const float *x,
                     size_t samples, const float *exclude, float *y, float *cleaned,
                     float *unmixing, float *mixing, int64_t *status) {
    variant(setup)->run(setup, state, work, x, samples, exclude, y, cleaned, unmixing, mixing,
                        status);
}

/* Short rows get no use from vectors. */
#define FOR_ROW(length, precision)                                                \
    ((length) <= 5  ? suresep_plain_##precision                                   \
     : (length) < 8 ? suresep_vector_##precision                                  \
                    : PICK(suresep_best_instructions(), suresep_avx2_##precision, \
                           suresep_vector_##precision))

void suresep_recursion_f32(int kind, int inputs, int sources, const float *parameters,
                           float *state, float *work, const float *x, size_t samples, float *y) {
    FOR_ROW(inputs, f32)(kind, inputs, sources, parameters, state, work, x, samples, y);
}

void suresep_recursion_f64(int kind, int inputs, int sources, const double *parameters,
                           double *state, double *work, const double *x, size_t samples,
                           double *y) {
    FOR_ROW(inputs, f64)(kind, inputs, sources, parameters, state, work, x, samples, y);
}
