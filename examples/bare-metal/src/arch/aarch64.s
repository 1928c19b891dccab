// QEMU enters here at EL1, with the MMU off.
.section .text.boot, "ax"
.global _start
_start:
    mov x0, #(3 << 20)              // Allow floating point and SIMD.
    msr cpacr_el1, x0
    ldr x0, =0x44ff00               // Attributes 0, 1 and 2: device, cached and uncached memory
    msr mair_el1, x0
    ldr x0, =0x803520               // 32-bit addresses, 4 KiB granule, cached table walks
    msr tcr_el1, x0
    ldr x0, =level1_table
    msr ttbr0_el1, x0
    isb
    mrs x0, sctlr_el1
    mov x1, #0x1005                 // Enable the MMU and both caches.
    orr x0, x0, x1
    msr sctlr_el1, x0
    isb
    ldr x0, =vector_table
    msr vbar_el1, x0
    ldr x0, =STACK_TOP
    mov sp, x0
    b kernel_main

// Only one entry is used: that of an IRQ taken from EL1.
.balign 2048
vector_table:
    .skip 0x280
    bl {handle}
    eret

.section .data.boot, "aw"
// An identity mapping. The first GiB is device memory. RAM follows in 2 MiB blocks: one unmapped,
// one cached for the kernel, and one uncached for the rings.
.balign 4096
level1_table:
    .quad 0x0060000000000401, level2_table + 3, 0, 0
.balign 4096
level2_table:
    .quad 0, 0x40200705, 0x0060000040400609
    .fill 509, 8, 0
