/* The logarithm and the exponential, smaller and quicker than a C library's. */

#ifndef SURESEP_COMMON_ELEMENTARY_H
#define SURESEP_COMMON_ELEMENTARY_H

#include "lanes.h"

typedef union {
    lanes value;
    lane_words bits;
} lane_view;

#define ROUNDER 12582912.0f /* 1.5 * 2^23: adding it leaves a whole number in the low bits */
#define ROUNDER_BITS 0x4B400000u
#define LOG_2 0.693147181f

/* For x in the normal range, to 2e-7. Infinity and NaN give NaN. */
static inline lanes logarithm(lanes x) {
    lane_view fraction = {x}, exponent;
    /* x = 2^exponent * fraction, with the fraction between sqrt(1/2) and sqrt(2). */
    exponent.bits = ((fraction.bits + (0x3F800000u - 0x3F3504F3u)) >> 23) - 127;
    fraction.bits -= exponent.bits << 23;
    exponent.bits += ROUNDER_BITS;
    const lanes s = (fraction.value - 1) / (fraction.value + 1), s2 = s * s;
    const lanes series = 2 + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7)));
    return (exponent.value - ROUNDER) * LOG_2 + s * series + (x - x);
}

/* For |x| up to 80. */
static inline lanes exponential(lanes x) {
    lane_view power = {x * (1 / LOG_2) + ROUNDER};
    const lanes r = x - (power.value - ROUNDER) * LOG_2;
    power.bits = (power.bits + 127) << 23;
    const lanes tail = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    return power.value * (1 + r * (1 + r * (0.5f + r * tail)));
}

static inline float first_lane(lanes a) {
    float all[LANES];
    store(all, a);
    return *all;
}

#endif
