//! Sizes, times and switches, as people type them.

use std::time::Duration;

use crate::{Error, ErrorKind, Result};

fn invalid(text: &str, expected: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format_args!("{text:?} is not {expected}"))
}

/// Splits "1.5 GiB" into the digits before and after the point, and the unit in lower case.
fn number_and_unit(text: &str) -> Option<(&str, &str, String)> {
    let unit_at =
        text.find(|c: char| !c.is_ascii_digit() && !"._".contains(c)).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_at);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let has_digit = number.contains(|c: char| c.is_ascii_digit());
    has_digit.then(|| (whole, fraction, unit.trim_start().to_ascii_lowercase()))
}

/// `whole.fraction` times `unit`, rounded down, and whether that is exact.
fn scale(whole: &str, fraction: &str, unit: u64) -> Option<(u64, bool)> {
    let fraction = fraction.replace('_', "");
    let digits: u128 = format!("{}{fraction}", whole.replace('_', "")).parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let product = digits.checked_mul(unit.into())?;
    Some(((product / divisor).try_into().ok()?, product.is_multiple_of(divisor)))
}

/// Reads a number of bytes: `4096`, `0x1000`, `4k`, `4KiB` or `1.5G`. Every unit is a power of 1024.
///
/// # Errors
/// If it is none of these, exceeds 64 bits, or is no whole number of bytes.
pub fn parse_size(text: &str) -> Result<u64> {
    let trimmed = text.trim();
    let wrong = || invalid(text, "a size such as 4096, 4k, 1.5G or 0x1000");
    if let Some(digits) = trimmed.strip_prefix("0x").or_else(|| trimmed.strip_prefix("0X")) {
        return u64::from_str_radix(&digits.replace('_', ""), 16).map_err(|_| wrong());
    }
    let (whole, fraction, unit) = number_and_unit(trimmed).ok_or_else(wrong)?;
    let power = match unit.as_bytes() {
        [] | b"b" => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            1 + b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(wrong)?
        }
        _ => return Err(wrong()),
    };
    match scale(whole, fraction, 1 << (10 * power)) {
        Some((bytes, true)) => Ok(bytes),
        Some(_) => Err(invalid(text, "a whole number of bytes")),
        None if fraction.contains('.') => Err(wrong()),
        None => Err(invalid(text, "a size below 16 EiB")),
    }
}

/// Reads a time: `3s`, `250ms`, `1.5m`, or a bare number of seconds.
///
/// # Errors
/// If it is none of these.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let parse = || {
        let (whole, fraction, unit) = number_and_unit(text.trim())?;
        let unit_ns = match unit.as_str() {
            "ns" => 1,
            "us" | "µs" => 1_000,
            "ms" => 1_000_000,
            "" | "s" | "sec" => 1_000_000_000,
            "m" | "min" => 60_000_000_000,
            "h" => 3_600_000_000_000,
            _ => return None,
        };
        scale(whole, fraction, unit_ns).map(|(ns, _)| Duration::from_nanos(ns))
    };
    parse().ok_or_else(|| invalid(text, "a time such as 3s, 250ms or 2m"))
}

pub(super) fn parse_switch(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        // A key with no value is on.
        "" | "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err(invalid(text, "on or off")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for text in [
            "4096", "4k", "4K", "4KiB", "4kb", "4 KiB", " 4Ki ", "0x1000", "0X1000", "4_096",
            "4096B",
        ] {
            assert_eq!(parse_size(text), Ok(4096), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size(".5k"), Ok(512));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
        for text in ["", "k", "-1", "4x", "1.2.3", "0x", "16E", "0.3", "1e3", "4kk", "٤"] {
            let message = parse_size(text).expect_err(text).to_string();
            assert!(message.starts_with(&format!("{text:?} is not ")), "{message}");
        }
    }

    #[test]
    fn times_and_switches_are_read_as_typed() {
        for (text, ms) in
            [("3", 3000), ("3s", 3000), ("250ms", 250), ("1.5m", 90_000), ("0.5 S", 500)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        assert!(parse_duration("soon").is_err() && parse_duration("99999999999h").is_err());
        assert_eq!(
            ["on", "TRUE", "1", "off", "0"].map(|text| parse_switch(text).unwrap()),
            [true, true, true, false, false]
        );
        assert!(parse_switch("maybe").is_err());
    }
}
