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

/* Rows shorter than a vector would get no use from it. */
#define FOR_ROW(bytes) ((bytes) >= 32 ? suresep_best_instructions() : SURESEP_VECTOR)

void suresep_recursion_f32(int kind, int inputs, int sources, const float *parameters,
                           float *state, float *work, const float *x, size_t samples, float *y) {
    PICK(FOR_ROW(4 * inputs), suresep_avx2_f32, suresep_vector_f32)
    (kind, inputs, sources, parameters, state, work, x, samples, y);
}

void suresep_recursion_f64(int kind, int inputs, int sources, const double *parameters,
                           double *state, double *work, const double *x, size_t samples,
                           double *y) {
    PICK(FOR_ROW(8 * inputs), suresep_avx2_f64, suresep_vector_f64)
    (kind, inputs, sources, parameters, state, work, x, samples, y);
}
