/* One layout for all three machines. The loader zeroes .bss. */
ENTRY(_start)

SECTIONS {
    . = LOAD_ADDRESS;
    .text : { *(.text.boot) *(.text .text.*) }
    .note : { KEEP(*(.note.pvh)) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.* .got) }
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    .stack (NOLOAD) : ALIGN(16) { STACK_BOTTOM = .; . += 128K; STACK_TOP = .; }
    /* Uncached pages, for rings, get their own 2 MiB block, which the ARM boot stub maps so. */
    .rings LOAD_ADDRESS + 2M (NOLOAD) : { *(.rings) }
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
