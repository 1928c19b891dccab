# QEMU finds the entry point in this note, and enters it in 32-bit mode without paging.
.section .note.pvh, "a", @note
    .balign 4
    .long 4, 8, 18                  # XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad _start

.section .text.boot, "ax"
.code32
.global _start
_start:
    mov $page_map, %eax
    mov %eax, %cr3
    mov $0x20, %eax                 # CR4.PAE
    mov %eax, %cr4
    mov $0xc0000080, %ecx           # EFER.LME
    rdmsr
    or $0x100, %eax
    wrmsr
    mov $0x80000011, %eax           # CR0.PG, ET and PE
    mov %eax, %cr0
    lgdt descriptors
    ljmp $8, $long_mode

.code64
long_mode:
    mov $STACK_TOP, %rsp
    movl $1, %eax                   # Start the HPET.
    movabs %eax, 0xfed00010
    call kernel_main

.section .data.boot, "aw"
# The first 4 GiB, mapped to themselves. The upper half holds registers, and is not cached.
.balign 4096
page_map:
    .quad gigabytes + 3
.balign 4096
gigabytes:
    .quad pages + 3, pages + 0x1003, pages + 0x2003, pages + 0x3003
.balign 4096
pages:
    .set page, 0
    .rept 2048
    .quad (page << 21) + 0x83 + (page >> 10) * 0x18
    .set page, page + 1
    .endr

# The unused first descriptor holds the table's own size and address; the second is 64-bit code.
descriptors:
    .word 15
    .long descriptors
    .word 0
    .quad 0x00af9b000000ffff
