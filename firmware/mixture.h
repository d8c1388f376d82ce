/* Uniform sources, mixed and rounded as by a 16-bit converter, and a score for their separation. */

#include "suresep.h"

#define SAMPLES 16384

extern int16_t counts[SAMPLES][SURESEP_CHANNELS];
extern float x[SAMPLES][SURESEP_CHANNELS]; /* the same */
extern float y[SAMPLES][SURESEP_SOURCES];  /* for the separator to fill */

void make_mixture(void);

/* The mean over sources of the signal-to-distortion ratio in each one's best output. */
int32_t decibels(int32_t first, int32_t end);
