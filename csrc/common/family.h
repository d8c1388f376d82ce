/* What each family of kernels offers. FAMILY/stage.h fills one of these, as FAMILY_family. */

#ifndef SURESEP_COMMON_FAMILY_H
#define SURESEP_COMMON_FAMILY_H

#include "basics.h"

/* Sizes are in floats. A state of zeros is a fresh start, and `work` need not be initialised. */
typedef struct {
    int version; /* of the arithmetic and the layouts */
    int parameters;
    int (*state_size)(const stream *);
    int (*work_size)(const stream *);

    /* Separate `rows` and learn from them. `steady` is `rows`, except that it stands still wherever
     * the raw channel does. `exclude` and `cleaned` may be NULL. */
    void (*run)(const stream *, float *state, float *work, const float *rows, const float *steady,
                int samples, const float *exclude, float *y, float *cleaned);

    /* What the next row will meet. */
    void (*matrices)(const stream *, float *state, float *work, float *unmixing, float *mixing,
                     float *offset);

    /* Converged, changed, rows skipped, then 1 for each bad channel. */
    void (*report)(const stream *, float *state, float *work, int64_t *status);
} family;

#endif
