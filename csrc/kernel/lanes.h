/* `lanes` is as many numbers as one instruction handles. Here, in plain C99, that is one.
 * On a desktop, host/vector_lanes.h gives the same names to vectors. */

#define LANES 1
typedef real lanes;

static inline lanes load(const real *from) { return *from; }
static inline void store(real *to, lanes a) { *to = a; }
static inline lanes spread(real x) { return x; }
static inline real total(lanes a) { return a; }
static inline lanes magnitude(lanes a) { return MATH(fabs)(a); }
