/* What each compilation of the kernels offers to dispatch.c. */

#ifndef SURESEP_HOST_VARIANTS_H
#define SURESEP_HOST_VARIANTS_H

#include <stddef.h>
#include <stdint.h>

#include "../suresep_host.h"

#if defined(__GNUC__)
#define HAS_VECTORS 1
#if defined(__x86_64__)
#define HAS_AVX2 1
#endif
#endif

typedef struct {
    void (*measure)(const suresep_setup *, suresep_sizes *);
    void (*run)(const suresep_setup *, float *, float *, const float *, size_t, const float *,
                float *, float *, float *, float *, float *, int64_t *);
} cascade_variant;

typedef void recursion_f32(int, int, int, const float *, float *, float *, const float *, size_t,
                           float *);
typedef void recursion_f64(int, int, int, const double *, double *, double *, const double *,
                           size_t, double *);

extern const cascade_variant suresep_sample_plain, suresep_sample_vector, suresep_sample_avx2;
extern const cascade_variant suresep_block_plain, suresep_block_vector, suresep_block_avx2;
recursion_f32 suresep_plain_f32, suresep_vector_f32, suresep_avx2_f32;
recursion_f64 suresep_plain_f64;

#endif
