#include "variants.h"

#define CASCADE suresep_plain
#include "variant.h"
