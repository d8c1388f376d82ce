#include "variants.h"

#define CASCADE suresep_plain
#define RECURSION suresep_plain_f32
#include "variant.h"
