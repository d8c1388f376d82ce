/* Run the self-test, separate a mixture of uniform sources, and print what that cost. */

#include <math.h>

#include "board.h"
#include "suresep.h"

#define L SURESEP_CHANNELS
#define M SURESEP_SOURCES
#define SAMPLES 16384
#define CALLS (SAMPLES / CHUNK)
#define LEAST_DB 12

static suresep_state state;
static float mixing[L][M], s[CHUNK][M], x[CHUNK][L], y[CHUNK][M];
static float cross[M][M], source_power[M], output_power[M];

static float uniform(void) {
    static uint32_t seed = 2463534242u;
    seed ^= seed << 13, seed ^= seed >> 17, seed ^= seed << 5;
    return (float)(seed >> 8) / 8388608 - 1;
}

static void mix_chunk(void) {
    for (int t = 0; t < CHUNK; t++) {
        for (int k = 0; k < M; k++) s[t][k] = uniform();
        for (int c = 0; c < L; c++) {
            x[t][c] = 0;
            for (int k = 0; k < M; k++) x[t][c] += mixing[c][k] * s[t][k];
        }
    }
}

static void compare_chunk(void) {
    for (int t = 0; t < CHUNK; t++)
        for (int k = 0; k < M; k++) {
            source_power[k] += s[t][k] * s[t][k];
            output_power[k] += y[t][k] * y[t][k];
            for (int j = 0; j < M; j++) cross[k][j] += s[t][k] * y[t][j];
        }
}

/* The mean over sources of the signal-to-distortion ratio in each one's best output. */
static int32_t decibels(void) {
    float sum = 0;
    for (int k = 0; k < M; k++) {
        float best = 1e-6f;
        for (int j = 0; j < M; j++)
            best = fmaxf(best, cross[k][j] * cross[k][j] / (source_power[k] * output_power[j]));
        sum += 10 * log10f(best / fmaxf(1 - best, 1e-6f));
    }
    return (int32_t)(sum / M);
}

static int counter_is_right(void) {
    int32_t turns = 50000;
    start_counting();
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    const int32_t error = instructions() - 100000;
    return -100 < error && error < 100;
}

static void report(const char *label, int32_t number, const char *unit) {
    print("  "), print(label), print(": "), print_number(number), print(unit), print("\n");
}

int main(void) {
    if (!counter_is_right()) return print("The timer does not count instructions.\n"), 1;
    const int failures = suresep_self_test();
    print(failures ? "  self-test: FAILED\n" : "  self-test: passed\n");

    for (int c = 0; c < L; c++)
        for (int k = 0; k < M; k++) mixing[c][k] = uniform();
    int64_t early = 0, late = 0;
    int32_t worst = 0;
    suresep_init(&state);
    paint_stack();
    for (int call = 0; call < CALLS; call++) {
        mix_chunk();
        start_counting();
        suresep_process(&state, x[0], y[0], CHUNK);
        const int32_t cost = instructions();
        *(call < CALLS / 2 ? &early : &late) += cost;
        worst = cost > worst ? cost : worst;
        if (call >= CALLS / 2) compare_chunk();
    }
    const int32_t stack = stack_used();

    report("separation", decibels(), " dB");
    report("flash", FLASH_BYTES, " bytes");
    report("RAM", (int32_t)sizeof state + STATIC_BYTES + stack, " bytes");
    report("of which stack", stack, " bytes");
    report("instructions a sample, from a fresh start", (int32_t)((early + late) / SAMPLES), "");
    report("instructions a sample, in the second half", (int32_t)(2 * late / SAMPLES), "");
    report("instructions in the worst call", worst, "");
    return failures || decibels() < LEAST_DB;
}
