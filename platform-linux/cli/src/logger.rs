//! Shows the library's log on standard error, when `BLKRING_LOG` names a level.

use std::io::{self, Write};

use log::{LevelFilter, Log, Metadata, Record};

struct Logger;

pub(crate) fn install() {
    let level = std::env::var("BLKRING_LOG").ok().and_then(|name| name.parse().ok());
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(level.unwrap_or(LevelFilter::Off));
    }
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let _ = writeln!(io::stderr(), "{} {}: {}", record.level(), record.target(), record.args());
    }

    fn flush(&self) {}
}
