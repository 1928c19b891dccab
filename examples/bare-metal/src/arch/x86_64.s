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
    mov $pml4, %eax
    mov %eax, %cr3
    mov $0x20, %eax                 # CR4.PAE
    mov %eax, %cr4
    mov $0xc0000080, %ecx           # EFER.LME
    rdmsr
    or $0x100, %eax
    wrmsr
    mov $0x80000011, %eax           # CR0.PG, ET and PE
    mov %eax, %cr0
    lgdt gdt
    ljmp $8, $long_mode

.code64
long_mode:
    xor %eax, %eax                  # A return from an interrupt reloads SS, and null is valid.
    mov %eax, %ss
    mov $STACK_TOP, %rsp
    movl $1, %eax                   # Start the HPET.
    movabs %eax, 0xfed00010
    call kernel_main

.section .data.boot, "aw"
# An identity mapping of the first 4 GiB. The upper half holds device registers, and is uncached.
.balign 4096
pml4:
    .quad pdpt + 3
.balign 4096
pdpt:
    .quad page_directories + 3, page_directories + 0x1003, page_directories + 0x2003, page_directories + 0x3003
.balign 4096
page_directories:
    .set page, 0
    .rept 2048
    .quad (page << 21) + 0x83 + (page >> 10) * 0x18
    .set page, page + 1
    .endr

# The GDT. Its unused null descriptor doubles as the operand of lgdt. The second descriptor is the
# 64-bit code segment.
gdt:
    .word 15
    .long gdt
    .word 0
    .quad 0x00af9b000000ffff
