//! A kernel with no driver. Its size is subtracted from those of the others.
#![no_std]
#![no_main]

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    minimal::measure(|| Err("this kernel has no driver"))
}
