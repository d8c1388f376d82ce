/* What each compilation of the kernels offers to dispatch.c. */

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
    int block_weights;
    int (*state_size)(const suresep_setup *);
    int (*work_size)(const suresep_setup *);
    void (*run)(const suresep_setup *, float *, float *, const float *, size_t, const float *,
                float *, float *, float *, float *, int64_t *);
} cascade_variant;

typedef void recursion_f32(int, int, int, const float *, float *, float *, const float *, size_t,
                           float *);
typedef void recursion_f64(int, int, int, const double *, double *, double *, const double *,
                           size_t, double *);

extern const cascade_variant suresep_plain, suresep_vector, suresep_avx2;
recursion_f32 suresep_plain_f32, suresep_vector_f32, suresep_avx2_f32;
recursion_f64 suresep_plain_f64, suresep_vector_f64, suresep_avx2_f64;
