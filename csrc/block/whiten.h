/* Whitening and subspace tracking from matrix products alone, and the published matrices. */

static inline int whiten_size(int l, int m) { return m * m + 5 * l * m + l; }

/* A = diagonal I + gain B */
static void shifted(float *A, float diagonal, float gain, const float *B, int m) {
    for (int i = 0; i < m * m; i++) A[i] = gain * B[i];
    for (int k = 0; k < m; k++) A[k * m + k] += diagonal;
}

/* Row k's squared distance from the identity's. */
static inline float off_identity(const float *A, int k, int m) {
    float sum = 0;
    for (int j = 0; j < m; j++) sum += squared(A[k * m + j] - (float)(j == k));
    return sum;
}

/* C^(-1/2) by seven Newton-Schulz steps (Chen and Chow, 2014), and whether they were enough. */
static int inverse_root(float *result, const float *C, int m, float *work) {
    float *root = take(&work, m * m), *factor = take(&work, m * m), *spare = take(&work, m * m);
    float *inverse = take(&work, m * m), *freed, bound = 0, smallest = 0.04f, shortfall = 0;
    for (int k = 0; k < m; k++)
        for (int j = 0; j < m; j++) root[k * m + j] = (C[k * m + j] + C[j * m + k]) / 2;
    for (int k = 0; k < m; k++) bound = larger(bound, 1.01f * sum_of_magnitudes(root + k * m, m));
    shifted(root, 0, 1 / bound, root, m);
    set_identity(inverse, m, m, 1);
    for (int step = 0; step < 7; step++) {
        const float stretch = sqrtf(3 / (1 + smallest + smallest * smallest));
        const float linear = 1.5f * stretch, cubic = 0.5f * stretch * stretch * stretch;
        smallest *= linear - cubic * smallest * smallest;
        multiply(factor, inverse, root, m, m, m);
        shifted(factor, linear, -cubic, factor, m);
        multiply(spare, root, factor, m, m, m);
        freed = root, root = spare;
        multiply(freed, factor, inverse, m, m, m);
        spare = inverse, inverse = freed;
    }
    for (int k = 0; k < m; k++) shortfall += 4 * off_identity(factor, k, m);
    shifted(result, 0, 1 / sqrtf(bound), inverse, m);
    return shortfall < 0.1f;
}

/* Lower B's gain for channel noise and keep B A: a step toward the principal subspace. */
static void toward_subspace(const block_state *s, const float *mixing, int l, int m, float *work) {
    float *noise = take(&work, l), *b = take(&work, m * l), *a = take(&work, l * m);
    float *outside = take(&work, m * l), *spare = take(&work, m * l), *square = work;
    float typical = 0, n_good = 0;
    for (int c = 0; c < l; c++) {
        noise[c] = first_lane(logarithm(spread(s->scale[c])));
        typical += noise[c] * (1 - s->bad[c]), n_good += 1 - s->bad[c];
    }
    for (int c = 0; c < l; c++) {
        const float excess = clamp(typical / larger(n_good, 1) - noise[c], -1.2f, 1.2f);
        noise[c] = first_lane(exponential(spread(excess)));
        for (int k = 0; k < m; k++) {
            b[k * l + c] = s->filters[k * l + c] * noise[c];
            a[c * m + k] = mixing[c * m + k] / noise[c];
        }
    }
    transpose(spare, b, m, l);
    multiply(square, b, spare, m, l, m);
    transpose(spare, a, l, m);
    multiply(outside, square, spare, m, m, l);
    blend(outside, -1, 1, b, m * l);
    multiply(square, outside, a, m, l, m);
    multiply(spare, square, b, m, m, l);
    blend(outside, 1, -1, spare, m * l);
    for (int k = 0; k < m; k++, b += l, outside += l) {
        const float power = larger(dot(outside, outside, l), 1e-20f);
        const float length = clamp(dot(b, outside, l) / power, 0, 1);
        for (int c = 0; c < l; c++) s->filters[k * l + c] -= length * outside[c] / noise[c];
    }
}

/* Publish column k of the mixing, and give its size. A faint source's column is mostly error from
 * the strong ones, so it is averaged for longer. */
static float publish_column(const block_state *s, const float *weights, float *mixing, int k,
                            float total_power, float rate, int l, int m) {
    float *old = s->mixing + k, *column = mixing + k, power = 0, response = 0, size = 0;
    for (int c = 0; c < l; c++)
        power += squared(column[c * m]), response += weights[c] * old[c * m];
    const float share = power / larger(total_power, 1e-36f);
    const float slow = rate * squared(smaller(larger(100 * share, 768 / *s->memory), 1));
    /* The old column counts only if this output still answers to it about as it should. */
    const int same = response * sqrtf(power) > 0.05f;
    const float kept = same ? (1 - slow) / response : 0, taken = same ? slow : 1;
    for (int c = 0; c < l; c++)
        size += squared(column[c * m] = kept * old[c * m] + taken * column[c * m]);
    size = sqrtf(larger(size, 1e-36f));
    for (int c = 0; c < l; c++) old[c * m] = column[c * m] * (1 / size);
    return size;
}

/* Move the published matrices toward these at `rate`, in the channels' units, with each output at
 * its source's size. */
static void readout(const block_state *s, float *filters, float *mixing, float rate, int l, int m,
                    float *gain) {
    float largest = 1e-30f;
    for (int c = 0; c < l; c++) largest = larger(largest, s->scale[c] * (1 - s->bad[c]));
    for (int c = 0; c < l; c++) {
        const float relative = s->scale[c] * (1 - s->bad[c]) / largest;
        gain[c] = (1 - s->bad[c]) / larger(relative, 1e-15f);
        blend(mixing + c * m, relative, 0, mixing + c * m, m);
    }
    const float total_power = dot(mixing, mixing, l * m);
    for (int k = 0; k < m; k++) {
        float *weights = filters + k * l;
        for (int c = 0; c < l; c++) weights[c] *= gain[c];
        const float size = publish_column(s, weights, mixing, k, total_power, rate, l, m);
        for (int c = 0; c < l; c++) weights[c] = clamp(weights[c] * size, -1e15f, 1e15f);
    }
    blend(s->unmixing, 1 - rate, rate, filters, m * l);
}

/* B <- T B, and E[x y'] to match. */
static void transform(const block_state *s, const float *T, int l, int m, float *work) {
    float *turned = take(&work, m * m), *old = work;
    copy(old, s->filters, m * l);
    multiply(s->filters, T, old, m, m, l);
    copy(old, s->cross, l * m);
    transpose(turned, T, m, m);
    multiply(s->cross, old, turned, l, m, m);
}

/* Publish B, and move it toward uncorrelated outputs by `whitener`, all but `slack` of the way. */
static void whiten(const block_state *s, float *whitener, float slack, float rate, int l, int m,
                   float *work) {
    float *mixing = take(&work, l * m);
    multiply(mixing, s->filters, s->cross, m, l, m);
    const float settled = (float)inverse_root(whitener, mixing, m, work);
    multiply(work, s->cross, whitener, l, m, m);
    multiply(mixing, work, whitener, l, m, m);
    if (l > m) toward_subspace(s, mixing, l, m, work);
    copy(work, s->filters, m * l);
    readout(s, work, mixing, rate, l, m, work + m * l);

    shifted(whitener, settled * slack, 1 - settled * slack, whitener, m);
    transform(s, whitener, l, m, work);
    *s->memory = larger(*s->memory * settled, 1e-9f);
    *s->hop = larger(*s->hop * settled, BLOCK);
}
