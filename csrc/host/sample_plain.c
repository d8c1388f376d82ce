#define STAGE "../sample/stage.h"
#define FAMILY sample_family
#define VARIANT suresep_sample_plain
#define RECURSION suresep_plain_f32
#include "variant.h"
