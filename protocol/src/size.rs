//! Byte counts as people type and read them. K, M, G and T are always powers of two.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSize {
    #[error("{0:?} is not a size: give a number and perhaps K, M, G or T, as in 512M or 1.5G")]
    Malformed(String),
    #[error("the size {0:?} is too large: the limit is just under 16 EiB")]
    TooLarge(String),
    #[error("the size {0:?} is not a whole number of bytes: add a unit, as in 1.5G")]
    PartOfAByte(String),
}

/// Reads `4096`, `4g`, `4 GiB`, `4GB`, `1.5G` and the like. A fraction of a unit is rounded down
/// to whole bytes.
pub fn parse(text: &str) -> Result<u64, BadSize> {
    let malformed = || BadSize::Malformed(text.to_owned());
    let too_large = || BadSize::TooLarge(text.to_owned());
    let trimmed = text.trim();
    let unit = trimmed.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '_');
    let number = trimmed[..trimmed.len() - unit.len()].replace('_', "");
    let shift = unit_shift(unit.trim_start()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if fraction.contains('.') || (whole.is_empty() && fraction.is_empty()) {
        return Err(malformed());
    }
    if shift == 0 && fraction.contains(|digit| digit != '0') {
        return Err(BadSize::PartOfAByte(text.to_owned()));
    }
    let whole: u64 = if whole.is_empty() { 0 } else { whole.parse().map_err(|_| too_large())? };
    // Integer arithmetic, because an f64 would misplace offsets past 2^53.
    let fraction_bytes = fraction
        .bytes()
        .rfold(0, |lower, digit| ((u128::from(digit - b'0') << shift) + lower) / 10);
    u64::try_from((u128::from(whole) << shift) + fraction_bytes).map_err(|_| too_large())
}

fn unit_shift(unit: &str) -> Option<u32> {
    let is_bytes = |word: &str| matches!(word, "" | "b" | "byte" | "bytes");
    let unit = unit.to_ascii_lowercase();
    if is_bytes(&unit) {
        return Some(0);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    is_bytes(rest.strip_prefix('i').unwrap_or(rest)).then_some(10 * power)
}

/// `512 B`, `4 KiB`, `1.5 GiB`: rounded to one decimal, which is left off when the size is exact
/// without it.
pub fn format(bytes: u64) -> String {
    let mut power = bytes.checked_ilog2().unwrap_or(0) as usize / 10;
    if bytes.is_multiple_of(1 << (10 * power)) {
        return format!("{} {}", bytes >> (10 * power), UNITS[power]);
    }
    let mut value = bytes as f64 / (1u64 << (10 * power)) as f64;
    if value >= 1023.95 {
        value /= 1024.0;
        power += 1;
    }
    format!("{value:.1} {}", UNITS[power])
}

/// A byte count for command lines and configuration files. Serde reads it from an integer or from
/// text, and writes an integer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(transparent)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = BadSize;

    fn from_str(text: &str) -> Result<Self, BadSize> {
        parse(text).map(Self)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format(self.0))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SizeVisitor)
    }
}

struct SizeVisitor;

impl de::Visitor<'_> for SizeVisitor {
    type Value = Size;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number of bytes, or a size such as \"4 GiB\"")
    }

    fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Size, E> {
        Ok(Size(bytes))
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Size, E> {
        bytes
            .try_into()
            .map(Size)
            .map_err(|_| E::invalid_value(de::Unexpected::Signed(bytes), &self))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
        text.parse().map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde::de::IntoDeserializer;

    use super::*;

    #[test]
    fn every_usual_spelling_is_the_same_size() {
        for text in [
            "4G",
            "4g",
            "4 GiB",
            "4GB",
            "4gb",
            "4Gi",
            " 4\u{a0}G ",
            "4.0G",
            "4096M",
            "4 GBytes",
            "4294967296",
            "4_294_967_296 B",
        ] {
            assert_eq!(parse(text), Ok(4 << 30), "{text}");
        }
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse(".5k"), Ok(512));
        assert_eq!(parse("0.1K"), Ok(102));
        assert_eq!(parse("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn nonsense_and_overflow_are_refused() {
        for text in ["", "G", ".", "-1", "1,5G", "1.2.3", "4X", "4 G B", "1e3", "4é", "4 4"] {
            assert_eq!(parse(text), Err(BadSize::Malformed(text.into())));
        }
        for text in ["16E", "16777216T", "18446744073709551616"] {
            assert_eq!(parse(text), Err(BadSize::TooLarge(text.into())));
        }
        assert_eq!(parse("1.5"), Err(BadSize::PartOfAByte("1.5".into())));
    }

    #[test]
    fn sizes_are_shown_in_their_largest_unit() {
        let sizes = [0, 1023, 4096, 4097, 3 << 29, (1 << 20) - 1, u64::MAX];
        let shown = ["0 B", "1023 B", "4 KiB", "4.0 KiB", "1.5 GiB", "1.0 MiB", "16.0 EiB"];
        assert_eq!(sizes.map(format), shown);
    }

    #[test]
    fn serde_takes_an_integer_or_text() {
        fn read<'a>(value: impl IntoDeserializer<'a>) -> Option<Size> {
            Size::deserialize(value.into_deserializer()).ok()
        }
        assert_eq!(read(4096i64), Some(Size(4096)));
        assert_eq!(read("4 KiB"), Some(Size(4096)));
        assert_eq!(read(-1i64), None);
    }
}
