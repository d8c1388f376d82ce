/* Run an ELF file on simavr's ATmega2560, with 64 kB of memory, and print its verdict. */

#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>

#define GPIOR0_ADDRESS 0x3E

int main(int count, char **arguments) {
    static elf_firmware_t program;
    avr_t *avr = avr_make_mcu_by_name("atmega2560");
    if (count != 2 || !avr || elf_read_firmware(arguments[1], &program)) return 2;
    avr->ramend = 0xFFFF;
    avr_init(avr);
    avr_load_firmware(avr, &program);
    int state = cpu_Running;
    while (state != cpu_Done && state != cpu_Crashed) state = avr_run(avr);
    const int failed = avr->data[GPIOR0_ADDRESS] - 1;
    printf(failed ? "check %d FAILED\n" : "passed\n", failed);
    return failed != 0;
}
