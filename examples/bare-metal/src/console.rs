//! Serial console output, shutdown, and the panic handler.

use core::fmt::{self, Write};
use core::panic::PanicInfo;

use crate::arch;

macro_rules! println {
    ($($argument:tt)*) => { $crate::console::print_line(format_args!($($argument)*)) };
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(arch::put_byte);
        Ok(())
    }
}

pub fn print_line(text: fmt::Arguments) {
    _ = writeln!(Serial, "{text}");
}

/// Exits QEMU, with status zero on success.
pub fn halt(success: bool) -> ! {
    arch::power_off(success);
    loop {
        core::hint::spin_loop();
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    println!("FAILED: {info}");
    halt(false)
}
