#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu
#define INSTRUCTIONS_A_TICK 40 /* a 25 MHz clock, and one instruction a nanosecond */
#define PAINT 0xA5C3F00Du

enum { WRITE_TEXT = 0x04, EXIT = 0x18, EXIT_SUCCESS_CODE = 0x20026, EXIT_FAILURE_CODE = 0x20023 };

extern uint32_t stack_limit[], stack_top[];
static uint32_t *painted_from, first_tick;
int main(void);

static void semihost(int operation, uintptr_t argument) {
    register int r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

void print(const char *text) { semihost(WRITE_TEXT, (uintptr_t)text); }

void print_number(int32_t number) {
    if (number < 0) print("-"), number = -number;
    if (number >= 10) print_number(number / 10);
    print((const char[]){(char)('0' + number % 10), 0});
}

void start_counting(void) { first_tick = SYSTICK_VALUE; }

int32_t instructions(void) {
    return (int32_t)((first_tick - SYSTICK_VALUE) & SYSTICK_MASK) * INSTRUCTIONS_A_TICK;
}

void paint_stack(void) {
    uint32_t *pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
    painted_from = pointer;
    for (volatile uint32_t *word = stack_limit; word < pointer; word++) *word = PAINT;
}

int32_t stack_used(void) {
    const uint32_t *word = stack_limit;
    while (*word == PAINT) word++;
    return (int32_t)(painted_from - word) * 4;
}

static void reset(void) {
    CPACR |= 0xFu << 20; /* enable the FPU */
    __asm__ volatile("dsb; isb");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* run from the processor's clock, with no interrupt */
    semihost(EXIT, main() == 0 ? EXIT_SUCCESS_CODE : EXIT_FAILURE_CODE);
}

static void fault(void) {
    print("The processor faulted.\n");
    semihost(EXIT, EXIT_FAILURE_CODE);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
