#include "variants.h"

#ifdef HAS_AVX2
#define USE_AVX2
#define VECTOR_BYTES 32
#define STAGE "../block/stage.h"
#define FAMILY block_family
#define VARIANT suresep_block_avx2
#include "variant.h"
#endif
