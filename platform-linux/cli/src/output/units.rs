//! Formats sizes, times, counts and dates in human-readable form.

use std::time::Duration;

/// Scales `value` to the largest of `units` that fits, with about three significant digits. Each
/// unit is `step` times the one before.
fn scaled<'a>(mut value: f64, step: f64, units: &[&'a str]) -> (String, &'a str) {
    let mut unit = 0;
    while value >= step - 0.5 && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    let digits = format!("{value:.decimals$}");
    let trimmed = digits.trim_end_matches('0').trim_end_matches('.');
    (if decimals == 0 { &digits } else { trimmed }.to_owned(), units[unit])
}

fn with_unit((digits, unit): (String, &str)) -> String {
    format!("{digits} {unit}").trim_end().to_owned()
}

/// As in "1.5 GiB".
pub(crate) fn size(bytes: u64) -> String {
    with_unit(scaled(bytes as f64, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]))
}

/// As in "4096 (4 KiB)".
pub(crate) fn exact_size(bytes: u64) -> String {
    if bytes < 1024 { bytes.to_string() } else { format!("{bytes} ({})", size(bytes)) }
}

/// As in "18.2 µs".
pub(crate) fn time(ns: f64) -> String {
    with_unit(scaled(ns, 1000.0, &["ns", "µs", "ms", "s"]))
}

/// As in "1.62 M".
pub(crate) fn count(number: f64) -> String {
    with_unit(scaled(number, 1000.0, &["", "k", "M", "G"]))
}

/// As in "2026-12-21 12:00:00 UTC".
pub(crate) fn date(since_epoch: Duration) -> String {
    const DAYS_PER_400_YEARS: u64 = 146_097;
    let (days, seconds) = (since_epoch.as_secs() / 86_400, since_epoch.as_secs() % 86_400);
    let (mut year, mut day) = (1970 + days / DAYS_PER_400_YEARS * 400, days % DAYS_PER_400_YEARS);
    let mut month = 1;
    while day >= days_in(year, month) {
        day -= days_in(year, month);
        (year, month) = (year + month / 12, month % 12 + 1);
    }
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    format!("{year}-{month:02}-{:02} {hour:02}:{minute:02}:{second:02} UTC", day + 1)
}

fn days_in(year: u64, month: u64) -> u64 {
    match month {
        2 => 28 + u64::from(year.is_multiple_of(if year.is_multiple_of(100) { 400 } else { 4 })),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_and_no_trailing_zeros() {
        assert_eq!([0, 100, 1000, 4096].map(size), ["0 B", "100 B", "1000 B", "4 KiB"]);
        assert_eq!([3 << 29, (1 << 20) - 1, u64::MAX].map(size), ["1.5 GiB", "1 MiB", "16 EiB"]);
        assert_eq!([999.0, 18_240.0, 9_999.0].map(time), ["999 ns", "18.2 µs", "10 µs"]);
        assert_eq!([20.0, 1_623_000.0].map(count), ["20", "1.62 M"]);
    }

    #[test]
    fn dates_follow_the_leap_years() {
        assert_eq!(
            [0, 951_868_799, 4_107_542_400].map(Duration::from_secs).map(date),
            ["1970-01-01 00:00:00 UTC", "2000-02-29 23:59:59 UTC", "2100-03-01 00:00:00 UTC"]
        );
    }
}
