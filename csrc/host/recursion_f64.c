#define REAL double
#define MATH(name) name
#define RECURSION suresep_plain_f64
#include "variant.h"
