/* kernel/lanes.h on the vector types of GCC and Clang, VECTOR_BYTES wide. */

#define LANES ((int)(VECTOR_BYTES / sizeof(real)))
typedef real lanes __attribute__((vector_size(VECTOR_BYTES)));
typedef __typeof__((lanes){0} < (lanes){0}) lane_bits;

static inline lanes load(const real *from) {
    lanes a;
    memcpy(&a, from, sizeof a);
    return a;
}

static inline void store(real *to, lanes a) { memcpy(to, &a, sizeof a); }
static inline lanes spread(real x) { return x - (lanes){0}; }

static inline real total(lanes a) {
    typedef real half __attribute__((vector_size(VECTOR_BYTES / 2)));
    half low, high;
    memcpy(&low, &a, sizeof low);
    memcpy(&high, (const char *)&a + sizeof low, sizeof high);
    low += high;
    if (LANES == 8) return (low[0] + low[2 % (LANES / 2)]) + (low[1 % (LANES / 2)] + low[LANES / 2 - 1]);
    return LANES == 4 ? low[0] + low[LANES / 2 - 1] : low[0];
}

static inline lanes magnitude(lanes a) { return (lanes)((lane_bits)a & ~(lane_bits)spread(-0.0f)); }
