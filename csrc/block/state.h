/* The default model's state, for l channels and m sources.
 * The block_*.h files follow suresep_train/cells/block/ name for name, and the equations are there. */

#define BLOCK 32
#define WINDOW 256
#define ROWS (WINDOW + 2)
#define LARGEST 1e20f
#define MISSING 1e30f /* stands for a non-finite sample in the window */
#define VIRTUAL_NOISE 1e-4f
#define UNITS 5
#define BASIS (UNITS + 3)
#define GRAM (BASIS * (BASIS + 1))
#define HIDDEN 16
#define HABITS 4
#define DIGIT 1048576

#define PADDED(n) (((n) + LANES - 1) / LANES * LANES)

typedef struct {
    float *window, *since, *skipped;
    float *hop, *unmixing, *mixing, *converged, *changed, *bad, *offset;
    float *centre, *lean, *age, *memory, *doubt, *unrest, *scale, *filters, *cross, *power, *gram;
    float *count, *curvature, *velocity, *trends, *dependence, *pattern, *c31, *c22;
    float *habits, *hidden, *end;
} block_state;

static inline int block_state_size(int l, int m) {
    return (ROWS + 5) * l + 10 + 4 * l * m + 9 * m * m + (2 + GRAM + HABITS + HIDDEN) * m;
}

static inline block_state block_parts(float *flat, int l, int m) {
    block_state s;
    s.window = take(&flat, ROWS * l), s.since = take(&flat, 1), s.skipped = take(&flat, 2);
    s.hop = take(&flat, 1), s.unmixing = take(&flat, m * l), s.mixing = take(&flat, l * m);
    s.converged = take(&flat, 1), s.changed = take(&flat, 1);
    s.bad = take(&flat, l), s.offset = take(&flat, l), s.centre = take(&flat, l);
    s.lean = take(&flat, l), s.age = take(&flat, 1), s.memory = take(&flat, 1);
    s.doubt = take(&flat, 1), s.unrest = take(&flat, 1), s.scale = take(&flat, l);
    s.filters = take(&flat, m * l), s.cross = take(&flat, l * m);
    s.power = take(&flat, 2 * m), s.gram = take(&flat, GRAM * m);
    s.count = take(&flat, m * m), s.curvature = take(&flat, m * m);
    s.velocity = take(&flat, m * m), s.trends = take(&flat, 2 * m * m);
    s.dependence = take(&flat, m * m), s.pattern = take(&flat, m * m);
    s.c31 = take(&flat, m * m), s.c22 = take(&flat, m * m);
    s.habits = take(&flat, HABITS * m), s.hidden = take(&flat, HIDDEN * m);
    s.end = flat;
    return s;
}

#define TRAITS 8

/* What a window says. Entry (k, j) is about the share of output j in output k. */
typedef struct {
    float *gradient, *curvature, *t; /* (m, m) */
    float *m31, *m22;                /* E[y_k^3 y_j], and the upper half of E[y_k^2 y_j^2] */
    float *angle, *tie, *strength;   /* the turn, in the room that those and the window leave */
    float *cross;                    /* (l, m): the window's own E[x y'] */
    float *mean, *size;              /* of each scaled channel, and of its magnitude */
    float *traits;                   /* TRAITS planes */
    float fresh;                     /* samples that no earlier window had */
    float caution;                   /* 1 while the signal does not fit the model */
} evidence;

static inline int evidence_size(int l, int m) {
    return 5 * m * m + l * m + 2 * l + TRAITS * PADDED(m);
}

static inline evidence empty_evidence(float **work, int l, int m) {
    evidence e;
    zero(*work, evidence_size(l, m));
    e.gradient = take(work, m * m), e.curvature = take(work, m * m), e.t = take(work, m * m);
    e.angle = e.m31 = take(work, m * m), e.tie = e.m22 = take(work, m * m);
    e.strength = NULL;
    e.cross = take(work, l * m), e.mean = take(work, l), e.size = take(work, l);
    e.traits = take(work, TRAITS * PADDED(m));
    e.fresh = e.caution = 0;
    return e;
}
