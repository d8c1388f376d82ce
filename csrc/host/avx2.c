#include "variants.h"

#ifdef HAS_AVX2
#define USE_AVX2
#define VECTOR_BYTES 32
#define CASCADE suresep_avx2
#define RECURSION suresep_avx2_f32
#include "variant.h"
#endif
