/* `lanes` is as many numbers as one instruction handles. Here, in plain C99, that is one.
 * On a desktop, host/vector_lanes.h comes first, and gives the same names to vectors. */

#ifndef SURESEP_COMMON_LANES_H
#define SURESEP_COMMON_LANES_H

#include "basics.h"

#ifndef LANES
#define LANES 1
typedef real lanes;

static inline lanes load(const real *from) { return *from; }
static inline void store(real *to, lanes a) { *to = a; }
static inline lanes spread(real x) { return x; }
static inline real total(lanes a) { return a; }
static inline lanes magnitude(lanes a) { return MATH(fabs)(a); }
static inline lanes lesser(lanes a, lanes b) { return smaller(a, b); }

/* 1 where a condition holds, and 0 elsewhere. */
static inline lanes differs(lanes a, lanes b) { return a != b ? 1 : 0; }
static inline lanes is_below(lanes a, lanes b) { return a < b ? 1 : 0; }

/* The end of a row that is shorter than a vector. */
static inline lanes load_first(const real *from, int n) { return (void)n, *from; }
static inline void store_first(real *to, lanes a, int n) { (void)n, *to = a; }

typedef uint32_t lane_words;
#endif

#endif
