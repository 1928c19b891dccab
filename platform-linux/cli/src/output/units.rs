//! Numbers for people to read.

/// `value` in the largest of `units`, each `step` times the one before, to three digits or so.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_and_no_idle_zeros() {
        assert_eq!([0, 100, 1000, 4096].map(size), ["0 B", "100 B", "1000 B", "4 KiB"]);
        assert_eq!([3 << 29, (1 << 20) - 1, u64::MAX].map(size), ["1.5 GiB", "1 MiB", "16 EiB"]);
        assert_eq!([999.0, 18_240.0, 9_999.0].map(time), ["999 ns", "18.2 µs", "10 µs"]);
        assert_eq!([20.0, 1_623_000.0].map(count), ["20", "1.62 M"]);
    }
}
