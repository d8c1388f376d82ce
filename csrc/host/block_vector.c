#define VECTOR_BYTES 16
#define STAGE "../block/stage.h"
#define FAMILY block_family
#define VARIANT suresep_block_vector
#include "variant.h"
