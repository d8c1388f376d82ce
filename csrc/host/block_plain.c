#define STAGE "../block/stage.h"
#define FAMILY block_family
#define VARIANT suresep_block_plain
#include "variant.h"
