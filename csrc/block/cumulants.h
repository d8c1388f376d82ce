/* Fourth cumulants of each pair of outputs, and the turn that they ask for. */

/* Add the window's share to the cumulants. e->m22 becomes the covariance of the squares. */
static void accumulate(const block_state *s, const evidence *e, const float *correlation, int l,
                       int m, float *work) {
    float *real_power = take(&work, m), *excess = take(&work, m), *noise = take(&work, m * m);
    float mean_power = 0;
    transpose(work, s->filters, m, l);
    multiply(noise, s->filters, work, m, l, m);
    for (int k = 0; k < m; k++) {
        const float power = correlation[k * m + k];
        real_power[k] = power - squared(VIRTUAL_NOISE) * noise[k * m + k], excess[k] = power - 1;
        mean_power += power / (float)m;
        for (int j = 0; j < k; j++) e->m22[k * m + j] = e->m22[j * m + k];
    }
    const float gain = e->fresh / (e->fresh + 0.67f * *s->memory + (float)(16 * m));
    const float weight = 4 / squared(1 + mean_power);
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float departure = correlation[at] - (float)(j == k);
            const float shared = correlation[at] - squared(VIRTUAL_NOISE) * noise[at];
            const float together = e->m22[at] -= real_power[k] * real_power[j];
            const float c31 = e->m31[at] + 3 * (excess[k] * departure - real_power[k] * shared);
            const float c22 =
                together + excess[k] * excess[j] + 2 * (squared(departure) - squared(shared));
            s->c31[at] += gain * (weight * c31 - s->c31[at]);
            s->c22[at] += gain * (weight * c22 - s->c22[at]);
        }
}

static void find_turn(const block_state *s, const evidence *e, int m, float *sign) {
    for (int k = 0; k < m; k++) sign[k] = s->c31[k * m + k] / (fabsf(s->c31[k * m + k]) + 0.3f);
    for (int k = 0; k < m; k++)
        for (int j = 0; j <= k; j++) {
            const int at = k * m + j, mirror = j * m + k;
            const float sine = j == k ? 0 : 4 * (sign[k] * s->c31[at] - sign[j] * s->c31[mirror]);
            const float cosine = sign[k] * (s->c31[k * m + k] - 3 * s->c22[at]) +
                                 sign[j] * (s->c31[j * m + j] - 3 * s->c22[mirror]);
            const float strength = sqrtf(larger(sine * sine + cosine * cosine, 1e-12f));
            e->angle[at] = 0.5f * sine / (strength + cosine + fabsf(sine) + 0.1f);
            e->angle[mirror] = -e->angle[at];
            e->tie[at] = e->tie[mirror] = (strength - cosine) / (strength + 1);
            e->strength[at] = e->strength[mirror] = strength;
        }
}

/* The cumulants of `move` y, to first order. This spends `move`. */
static void carry(const block_state *s, float *move, int m, float *work) {
    float *along = take(&work, m * m), *half = work, *change = move;
    for (int k = 0; k < m; k++) change[k * m + k] -= 1;
    transpose(half, change, m, m);
    multiply(along, s->c31, half, m, m, m);
    const float kept = 1 / (1 + squared(dot(change, change, m * m) / (float)m));
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++)
            half[at] = change[k * m + k] * s->c22[at] + change[at] * s->c31[j * m + k];
    for (int k = 0; k < m; k++)
        for (int j = 0, at = k * m; j < m; j++, at++) {
            const float cubed = change[k * m + k] * s->c31[at] + change[at] * s->c22[at];
            s->c31[at] = kept * (s->c31[at] + along[at] + 3 * (j == k ? along[at] : cubed));
            s->c22[at] = j == k ? 0 : kept * (s->c22[at] + 2 * (half[at] + half[j * m + k]));
        }
}
