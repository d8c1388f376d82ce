#include "variants.h"

#define VECTOR_BYTES 16
#define CASCADE suresep_vector
#define RECURSION suresep_vector_f32
#include "variant.h"
