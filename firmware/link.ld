/* Arm's MPS2 board with the AN386 image, as QEMU models it. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : { *(.data*) } > RAM /* the emulator loads this in place */
    .bss : { *(.bss*) *(COMMON) . = ALIGN(4); stack_limit = .; } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
