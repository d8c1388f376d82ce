#include "variants.h"

#ifdef HAS_AVX2
#define USE_AVX2
#define VECTOR_BYTES 32
#define STAGE "../sample/stage.h"
#define FAMILY sample_family
#define VARIANT suresep_sample_avx2
#define RECURSION suresep_avx2_f32
#include "variant.h"
#endif
