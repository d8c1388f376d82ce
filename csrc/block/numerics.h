/* Matrix products, elementary functions and dense layers for the default model. */

/* For loops of a few turns, whose arrays belong in registers. */
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define IN_REGISTERS _Pragma("GCC unroll 8")
#else
#define IN_REGISTERS
#endif

#if defined(__GNUC__)
#define SPECIALISED inline __attribute__((always_inline))
#else
#define SPECIALISED inline
#endif

static inline int least(int a, int b) { return a < b ? a : b; }
static inline float squared(float x) { return x * x; }

static void transpose(float *to, const float *A, int rows, int columns) {
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) to[j * rows + i] = A[i * columns + j];
}

/* Four rows of C, by one or two vectors of columns. `width` is less than a vector at most once. */
static SPECIALISED void multiply_block(float *const *C, const float *const *A, const float *B,
                                       int inner, int columns, int first, int second, int width) {
    lanes sums[4][2];
    IN_REGISTERS for (int i = 0; i < 4; i++) sums[i][0] = sums[i][1] = spread(0);
    BY_FOURS for (int k = 0; k < inner; k++, B += columns) {
        const lanes left = width < LANES ? load_first(B, width) : load(B + first);
        const lanes right = width < LANES ? spread(0) : load(B + second);
        IN_REGISTERS for (int i = 0; i < 4; i++) {
            sums[i][0] += A[i][k] * left;
            sums[i][1] += A[i][k] * right;
        }
    }
    IN_REGISTERS for (int i = 0; i < 4; i++) {
        if (width < LANES) {
            store_first(C[i], sums[i][0], width);
        } else {
            store(C[i] + first, sums[i][0]);
            store(C[i] + second, sums[i][1]);
        }
    }
}

/* C = A B. Blocks at the edges overlap, so every entry gets the same rounding. */
static void multiply(float *C, const float *A, const float *B, int rows, int inner, int columns) {
    for (int row = 0; row < rows; row += 4) {
        const float *from[4];
        float *to[4];
        IN_REGISTERS for (int i = 0; i < 4; i++) {
            from[i] = A + least(row + i, rows - 1) * inner;
            to[i] = C + least(row + i, rows - 1) * columns;
        }
        if (columns < LANES) {
            multiply_block(to, from, B, inner, columns, 0, 0, columns);
            continue;
        }
        for (int j = 0, last = columns - LANES; j < columns; j += 2 * LANES)
            multiply_block(to, from, B, inner, columns, least(j, last), least(j + LANES, last),
                           LANES);
    }
}

/* C += gain A B', for rows of n numbers that are `stride` apart. n is whole vectors. */
static void correlate(float *C, int c_stride, float gain, const float *A, int a_rows,
                      const float *B, int b_rows, int stride, int n) {
    for (int row = 0; row < a_rows; row += 2)
        for (int column = 0; column < b_rows; column += 4) {
            const float *a[2], *b[4];
            lanes sums[2][4];
            IN_REGISTERS for (int i = 0; i < 2; i++) a[i] = A + least(row + i, a_rows - 1) * stride;
            IN_REGISTERS for (int j = 0; j < 4; j++) {
                b[j] = B + least(column + j, b_rows - 1) * stride;
                sums[0][j] = sums[1][j] = spread(0);
            }
            BY_FOURS for (int t = 0; t < n; t += LANES) {
                IN_REGISTERS for (int j = 0; j < 4; j++) {
                    sums[0][j] += load(a[0] + t) * load(b[j] + t);
                    sums[1][j] += load(a[1] + t) * load(b[j] + t);
                }
            }
            IN_REGISTERS for (int i = 0; i < 2; i++)
                IN_REGISTERS for (int j = 0; j < 4; j++)
                    if (row + i < a_rows && column + j < b_rows)
                        C[(row + i) * c_stride + column + j] += gain * total(sums[i][j]);
        }
}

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

static inline lanes softsign(lanes x) { return x / (1 + magnitude(x)); }

/* The networks work on planes: a plane holds one feature of every source, or of every pair,
 * and is `width` long, in whole vectors. */

static void take_logs(float *planes, int n, float floor, float gain) {
    for (int i = 0; i < n; i += LANES)
        store(planes + i, gain * logarithm(load(planes + i) + floor));
}

static void take_softsigns(float *planes, int n) {
    for (int i = 0; i < n; i += LANES) store(planes + i, softsign(load(planes + i)));
}

#define WIDEST_OUTPUT 16
#define DENSE_SIZE(inputs, outputs) (((inputs) + 1) * (outputs))

/* out = W in + b, with W and then b at `weights`, and the next layer's weights returned.
 * `out` may be `in`. */
static const float *dense(float *out, const float *in, int width, const float *weights, int inputs,
                          int outputs) {
    const float *bias = weights + inputs * outputs;
    for (int at = 0; at < width; at += LANES) {
        lanes results[WIDEST_OUTPUT + 3];
        for (int first = 0; first < outputs; first += 4) {
            const float *rows[4], *plane = in + at;
            lanes sums[4];
            IN_REGISTERS for (int o = 0; o < 4; o++) {
                rows[o] = weights + least(first + o, outputs - 1) * inputs;
                sums[o] = spread(bias[least(first + o, outputs - 1)]);
            }
            BY_FOURS for (int i = 0; i < inputs; i++, plane += width) {
                IN_REGISTERS for (int o = 0; o < 4; o++) sums[o] += rows[o][i] * load(plane);
            }
            IN_REGISTERS for (int o = 0; o < 4; o++) results[first + o] = sums[o];
        }
        for (int o = 0; o < outputs; o++) store(out + o * width + at, results[o]);
    }
    return bias + outputs;
}

/* An output layer of positive knobs, each between exp(-range) and exp(range). */
typedef struct {
    int inputs, outputs;
    float ranges[8];
} head;

/* As `dense`. */
static const float *apply_head(const head *h, float *out, const float *in, int width,
                               const float *weights) {
    const float *next = dense(out, in, width, weights, h->inputs, h->outputs);
    for (int o = 0; o < h->outputs; o++, out += width)
        for (int i = 0; i < width; i += LANES)
            store(out + i, exponential(h->ranges[o] * softsign(load(out + i))));
    return next;
}

/* The mean off the diagonal. */
static float over_pairs(const float *A, int m) {
    float sum = 0;
    for (int k = 0; k + 1 < m; k++) sum += sum_of(A + k * (m + 1) + 1, m);
    return sum / (float)(m * (m - 1));
}
