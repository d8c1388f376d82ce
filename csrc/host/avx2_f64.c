#include "variants.h"

#ifdef HAS_AVX2
#define USE_AVX2
#define VECTOR_BYTES 32
#define REAL double
#define MATH(name) name
#define RECURSION suresep_avx2_f64
#include "variant.h"
#endif
