/* The board has megabytes. These sizes are the module's budget: exceeding one fails the link. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 16K
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 4K
}

ENTRY(reset)

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH

    /* First in RAM, so that an overflow runs off the end of RAM and not into the gains. */
    .stack (NOLOAD) : { . += 1K; stack_top = .; } > RAM

    .data : { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
    data_load = LOADADDR(.data);

    .bss (NOLOAD) : { bss_start = .; *(.bss*) *(COMMON) bss_end = .; } > RAM
}
