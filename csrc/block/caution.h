/* Telling when a signal does not fit the model, and when such a signal has changed. */

#define SEASONED 4096.0f /* samples of memory before a change is looked for */

static inline float caution(const block_state *s) { return clamp(10 * *s->doubt - 3, 0, 1); }

/* Doubt is the share of recent time for which outputs were loud together. */
static void follow_doubt(const block_state *s, const evidence *e, const float *correlation, int m) {
    const float rate = e->fresh / (0.5f * smaller(*s->memory, 65536) + e->fresh), care = caution(s);
    float overall = 0;
    for (int k = 0; k < m; k++)
        for (int j = 0; j <= k; j++) {
            const float levels =
                larger(correlation[k * m + k], 1) * larger(correlation[j * m + j], 1);
            const float together = e->m22[k * m + j], old = s->dependence[k * m + j];
            const float now = old + (together / (levels + fabsf(together)) - old) * rate;
            s->dependence[k * m + j] = s->dependence[j * m + k] = now;
            if (j < k) overall += now + care * (fabsf(now) - now);
        }
    overall *= 2 / (float)(m * (m - 1));
    if (*s->memory < 160) overall = fabsf(overall); /* it keeps starting over */
    const float misfit = clamp(50 * overall + 2.6f * care - 2.5f, 1e-6f, 1);
    const float span = smaller(*s->age, 8192) + (float)(1536 + 32 * m * m);
    *s->doubt += (misfit - *s->doubt) * (e->fresh / (span + e->fresh));
}

/* How many times further than usual the outputs' recent correlations are from their past. */
static float upheaval(const block_state *s, const evidence *e, const float *correlation, int m,
                      float *inverse_size) {
    const float quick = e->fresh / (smaller(*s->memory / 4, SEASONED) + e->fresh);
    const float slow = e->fresh / (smaller(*s->memory, 4 * SEASONED) + e->fresh);
    float gap = 1e-4f;
    for (int k = 0; k < m; k++) {
        inverse_size[k] = 1 / sqrtf(larger(correlation[k * m + k], 1e-20f));
        for (int j = 0; j <= k; j++) {
            const float sizes = inverse_size[k] * inverse_size[j];
            float *older = s->pattern + k * m + j, *recent = s->pattern + j * m + k;
            *older += (correlation[k * m + j] * sizes - *older) * slow;
            if (j < k) *recent += (correlation[j * m + k] * sizes - *recent) * quick;
            gap += 2 * squared(*recent - *older);
        }
    }
    const float usual = larger(*s->memory > SEASONED ? *s->unrest : gap, 1e-4f);
    *s->unrest += (smaller(gap, 2 * usual) - *s->unrest) * slow;
    return gap / usual;
}
