/* Run the self-test, then separate a mixture in each way that firmware can, and print the cost. */

#include <math.h>
#include <string.h>

#include "board.h"
#include "mixture.h"

#define STRETCH 512     /* samples that are scored together */
#define MIN_DB 12       /* counts as separated */
#define HANDLER_COST 40 /* instructions of the interrupt, besides apply's: one tick at least */

typedef struct {
    int64_t total, late; /* in all, and in the second half */
    int32_t worst;
} cost;

static suresep_state state;
static volatile int32_t now;
static int32_t deepest;

static void charge(cost *c, int32_t t) {
    const int32_t spent = instructions();
    c->total += spent, c->late += t >= SAMPLES / 2 ? spent : 0;
    c->worst = spent > c->worst ? spent : c->worst;
}

static int32_t settled(const cost *c) { return (int32_t)(2 * c->late / SAMPLES); }

/* A steady stream needs far less than one that is still converging. */
static int32_t early(const cost *c) { return (int32_t)(2 * (c->total - c->late) / SAMPLES); }

static void note_stack(void) { deepest = stack_used() > deepest ? stack_used() : deepest; }

/* Print how well and how soon the mixture was separated. Returns 1 if it was not. */
static int judge(void) {
    const int32_t score = decibels(SAMPLES / 4 * 3, SAMPLES);
    int32_t from = SAMPLES;
    while (from > 0 && decibels(from - STRETCH, from) >= MIN_DB) from -= STRETCH;
    report("separation in the last quarter", score, " dB");
    report("separated from sample", from, "");
    memset(y, 0, sizeof y);
    return score < MIN_DB;
}

static int in_one_call(void) {
    cost c = {0, 0, 0};
    print(" process\n");
    suresep_init(&state);
    paint_stack();
    for (int32_t t = 0; t + CHUNK <= SAMPLES; t += CHUNK)
        start_counting(), suresep_process(&state, x[t], y[t], CHUNK), charge(&c, t);
    note_stack();
    report("instructions a sample, from a fresh start", (int32_t)(c.total / SAMPLES), "");
    report("instructions a sample, in the second half", settled(&c), "");
    report("instructions in the worst call", c.worst, "");
    return judge();
}

/* Rows that take apply's slowest paths. */
static void apply_wild_rows(cost *applying) {
    const float wild[] = {NAN, INFINITY, 3e38f, -1e14f};
    float row[SURESEP_CHANNELS], out[SURESEP_SOURCES];
    for (int i = 0; i < 4; i++) {
        for (int c = 0; c < SURESEP_CHANNELS; c++) row[c] = wild[i];
        start_counting(), suresep_apply(&state, row, out, 1), charge(applying, 0);
    }
}

static int taking_turns(cost *applying, cost *adapting) {
    print(" apply, then adapt\n");
    suresep_init(&state);
    for (int32_t t = 0; t + CHUNK <= SAMPLES; t += CHUNK) {
        start_counting(), suresep_apply(&state, x[t], y[t], CHUNK), charge(applying, t);
        start_counting();
        do suresep_adapt(&state);
        while (CHUNK > 1 && suresep_adapt(&state));
        charge(adapting, t);
    }
    apply_wild_rows(applying);
    report("instructions a sample, in the second half", settled(applying) + settled(adapting), "");
    report("of which apply", settled(applying), "");
    report("instructions in the worst apply", applying->worst, "");
    return judge();
}

static void on_sample(void) {
    if (now < SAMPLES) suresep_apply_int16(&state, counts[now], y[now], 1), now++;
}

/* What apply_int16 takes of each period. */
static int32_t interrupt_cost(void) {
    suresep_init(&state);
    start_counting();
    for (now = 0; now < SURESEP_QUEUE_ROWS;) on_sample();
    return instructions() / SURESEP_QUEUE_ROWS + HANDLER_COST;
}

/* The main loop gets `spare` instructions between samples. */
static int in_an_interrupt(const char *title, int32_t spare) {
    const int32_t period = interrupt_cost() + spare;
    suresep_status status;
    print(" apply in a timer interrupt, and adapt with "), print(title), print("\n");
    suresep_init(&state);
    now = 0;
    paint_stack();
    start_timer(period, on_sample);
    while (now < SAMPLES)
        if (!suresep_adapt(&state)) wait_for_interrupt();
    stop_timer();
    note_stack();
    suresep_get_status(&state, &status);
    report("instructions between samples", period, "");
    report("rows not learned from", (int32_t)(status.dropped * 100 / SAMPLES), " %");
    return judge();
}

int main(void) {
    if (!counter_is_right()) return print("The timer does not count instructions.\n"), 1;
    int failures = suresep_self_test();
    print(failures ? "  self-test: FAILED\n" : "  self-test: passed\n");

    cost applying = {0, 0, 0}, adapting = {0, 0, 0};
    make_mixture();
    failures += in_one_call();
    failures += taking_turns(&applying, &adapting);
    failures += in_an_interrupt("six times the time it needs", 6 * early(&adapting));
    failures += in_an_interrupt("a quarter of the time it needs", early(&adapting) / 4);

    print(" memory\n");
    report("flash", FLASH_BYTES, " bytes");
    report("RAM", (int32_t)sizeof state + STATIC_BYTES + deepest, " bytes");
    report("of which stack", deepest, " bytes");
    return failures != 0;
}
