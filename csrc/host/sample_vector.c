#define VECTOR_BYTES 16
#define STAGE "../sample/stage.h"
#define FAMILY sample_family
#define VARIANT suresep_sample_vector
#define RECURSION suresep_vector_f32
#include "variant.h"
