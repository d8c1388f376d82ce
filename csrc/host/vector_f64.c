#include "variants.h"

#define VECTOR_BYTES 16
#define REAL double
#define MATH(name) name
#define RECURSION suresep_vector_f64
#include "variant.h"
