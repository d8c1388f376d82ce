/* common/lanes.h on the vector types of GCC and Clang, VECTOR_BYTES wide. */

#ifndef SURESEP_HOST_VECTOR_LANES_H
#define SURESEP_HOST_VECTOR_LANES_H

#include "../common/basics.h"

#ifndef VECTOR_BYTES
#define VECTOR_BYTES 16
#endif

#define LANES ((int)(VECTOR_BYTES / sizeof(real)))
typedef real lanes __attribute__((vector_size(VECTOR_BYTES)));
typedef real half_lanes __attribute__((vector_size(VECTOR_BYTES / 2)));
typedef uint32_t lane_words __attribute__((vector_size(VECTOR_BYTES)));

static inline lanes load(const real *from) {
    lanes a;
    memcpy(&a, from, sizeof a);
    return a;
}

static inline void store(real *to, lanes a) { memcpy(to, &a, sizeof a); }
static inline lanes spread(real x) { return x - (lanes){0}; }

static inline real total(lanes a) {
    const union {
        lanes whole;
        half_lanes halves[2];
    } parts = {a};
    const half_lanes sum = parts.halves[0] + parts.halves[1];
    enum { N = LANES / 2 };
    if (N == 4) return (sum[0] + sum[2 % N]) + (sum[1 % N] + sum[3 % N]);
    return N == 2 ? sum[0] + sum[1 % N] : sum[0];
}

#define KEPT(condition, a) ((lane_words)(condition) & (lane_words)(a))

static inline lanes magnitude(lanes a) { return (lanes)KEPT(~(lane_words)spread(-0.0f), a); }
static inline lanes lesser(lanes a, lanes b) { return (lanes)(KEPT(a > b, b) | KEPT(~(a > b), a)); }
static inline lanes differs(lanes a, lanes b) { return (lanes)KEPT(a != b, spread(1)); }
static inline lanes is_below(lanes a, lanes b) { return (lanes)KEPT(a < b, spread(1)); }

/* This reads a whole vector, so the buffer must go on for that long. */
static inline lanes load_first(const real *from, int n) {
    static const real index[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return (lanes)KEPT(load(index) < (real)n, load(from));
}

static inline void store_first(real *to, lanes a, int n) {
    if (n == LANES / 2)
        memcpy(to, &a, sizeof a / 2);
    else
        for (int i = 0; i < LANES - 1; i++)
            if (i < n) to[i] = a[i];
}

#endif
