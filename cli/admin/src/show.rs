//! Figures as people read them. A figure that there is nothing to compute from shows as `-`.

use serde::Serialize;
pub use vdm_protocol::size::format as size;

/// `1,234,567`.
pub fn count(value: u64) -> String {
    let digits = value.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// At most five characters for any likely rate: `0.5`, `99999`, `123k`, `1.2M`.
pub fn rate(value: f64) -> String {
    match value {
        0.0 => "0".to_owned(),
        ..9.95 => format!("{value:.1}"),
        ..99_999.5 => format!("{value:.0}"),
        ..999_500.0 => format!("{:.0}k", value / 1e3),
        _ => format!("{:.1}M", value / 1e6),
    }
}

pub fn percentage_of(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}

pub fn percent(percentage: Option<f64>) -> String {
    percentage.map_or("-".to_owned(), |percentage| format!("{percentage:.1}%"))
}

pub fn share(part: u64, whole: u64) -> String {
    percent(percentage_of(part, whole))
}

pub fn duration(nanoseconds: Option<u64>) -> String {
    let Some(nanoseconds) = nanoseconds else { return "-".to_owned() };
    let (scale, unit) = match nanoseconds {
        ..999_500 => (1e3, "us"),
        999_500..999_500_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    let value = nanoseconds as f64 / scale;
    if value < 9.95 { format!("{value:.1}{unit}") } else { format!("{value:.0}{unit}") }
}

/// Leaves out the middle. Most of the end stays, since that tells a name or path from its neighbours.
pub fn shorten(text: &str, width: usize) -> String {
    let characters: Vec<_> = text.chars().collect();
    if characters.len() <= width {
        return text.to_owned();
    }
    let kept = width.saturating_sub(1);
    let (start, end) =
        (&characters[..kept / 3], &characters[characters.len() - (kept - kept / 3)..]);
    start.iter().chain(&['…']).chain(end).collect()
}

/// An enumeration's value as JSON and the command line spell it.
pub fn word(value: impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(word)) => word,
        _ => unreachable!("only enumerations without fields are shown as words"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_their_width_where_they_change_unit() {
        assert_eq!([0, 999, 1000, 1_234_567].map(count), ["0", "999", "1,000", "1,234,567"]);
        let rates = [0.0, 0.25, 9.96, 99_999.6, 999_600.0];
        assert_eq!(rates.map(rate), ["0", "0.2", "10", "100k", "1.0M"]);
        let times = [None, Some(500), Some(64_000), Some(999_600), Some(16_384_000), Some(1 << 31)];
        assert_eq!(times.map(duration), ["-", "0.5us", "64us", "1.0ms", "16ms", "2.1s"]);
        assert_eq!([share(1, 8), share(0, 0)], ["12.5%", "-"]);
    }
}
