/* The self-test, and a state's way through non-volatile memory. GPIOR0 takes the verdict. */

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

#include "suresep.h"

typedef char int_has_16_bits[sizeof(int) == 2 ? 1 : -1];

static suresep_state state;

static int failures(void) {
    if (suresep_self_test_in(&state)) return 1;
    if (suresep_restore(&state, suresep_save(&state)) != SURESEP_RESTORED) return 2;
    unsigned char *saved = suresep_save(&state);
    saved[0] ^= 1;
    return suresep_restore(&state, saved) == SURESEP_DAMAGED ? 0 : 3;
}

int main(void) {
    GPIOR0 = (uint8_t)(1 + failures());
    cli();
    sleep_mode(); /* with interrupts off, this ends the simulation */
}
