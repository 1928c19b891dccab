# Without firmware, QEMU enters here in machine mode, where addresses are physical.
.section .text.boot, "ax"
.global _start
_start:
    li t0, 1 << 13                  # Allow floating point.
    csrs mstatus, t0
    la t0, trap_entry
    csrw mtvec, t0
    la sp, STACK_TOP
    tail kernel_main

.balign 4
trap_entry:
    csrr a0, mcause
    call {handle}
    mret
