//! A line's fields, and the numbers in them as programs and spreadsheets write them.

use std::ops::Range;

use crate::error::BadRow;

/// The delimiter that stands for any run of white space.
pub const SPACES: u8 = b' ';

/// Fills `spans` with the places of the fields. Returns false if the line ends inside quotes.
pub fn split(line: &[u8], delimiter: u8, spans: &mut Vec<Range<usize>>) -> bool {
    spans.clear();
    let (mut start, mut quoted, mut opened_with_quote) = (0, false, false);
    for (index, &byte) in line.iter().enumerate() {
        if delimiter == SPACES {
            if byte.is_ascii_whitespace() {
                if start < index {
                    spans.push(start..index);
                }
                start = index + 1;
            }
        } else if byte == delimiter && !quoted {
            spans.push(start..index);
            (start, opened_with_quote) = (index + 1, false);
        } else if byte == b'"' {
            // As in spreadsheets, a mark in the middle of a field (5.25") is only a character.
            opened_with_quote = opened_with_quote || line[start..index].trim_ascii().is_empty();
            quoted ^= opened_with_quote;
        }
    }
    if delimiter != SPACES || start < line.len() {
        spans.push(start..line.len());
    }
    !quoted
}

/// `byte` in each byte of a word.
const fn repeated(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

/// Like [`split`], for the line at the start of `text`, whose length it returns. It takes eight bytes
/// at a time, because finding the fields is much of what a trace costs. `None` leaves the line to
/// `split`: it has quotes, is cut at spaces, or does not end well inside `text`.
#[inline]
pub fn split_plain_line(
    text: &[u8],
    delimiter: u8,
    spans: &mut Vec<Range<usize>>,
) -> Option<usize> {
    if delimiter == SPACES {
        return None;
    }
    spans.clear();
    let mut start = 0;
    for (word_index, &word) in text.as_chunks::<8>().0.iter().enumerate() {
        // The top bit of each byte that is not `byte`.
        let unlike = |byte| {
            let difference = u64::from_le_bytes(word) ^ repeated(byte);
            ((difference & repeated(0x7f)) + repeated(0x7f)) | difference
        };
        let mut marks = !(unlike(delimiter) & unlike(b'\n') & unlike(b'"')) & repeated(0x80);
        while marks != 0 {
            let index = word_index * 8 + marks.trailing_zeros() as usize / 8;
            spans.push(start..index);
            match text[index] {
                b'\n' => return Some(index),
                b'"' => return None,
                _ => start = index + 1,
            }
            marks &= marks - 1;
        }
    }
    None
}

#[derive(Clone, Copy)]
pub struct Fields<'a> {
    pub line: &'a [u8],
    pub spans: &'a [Range<usize>],
    pub delimiter: u8,
}

impl<'a> Fields<'a> {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Without the empty fields that a spreadsheet leaves at the end.
    pub fn filled_len(&self) -> usize {
        (0..self.len()).rfind(|&index| !self.get(index).is_empty()).map_or(0, |last| last + 1)
    }

    /// Without quotes or surrounding space; empty if the line has no such field.
    #[inline(always)]
    pub fn get(&self, index: usize) -> &'a [u8] {
        let field = self.spans.get(index).map_or(&[][..], |span| &self.line[span.clone()]);
        match field {
            [b'0'..=b'z', .., b'0'..=b'z'] | [b'0'..=b'z'] => field,
            _ => trim(field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    #[cold]
    pub fn bad(&self, index: usize, field: &'static str, expected: &'static str) -> BadRow {
        match self.get(index) {
            [] => BadRow::Missing(field),
            value => {
                let value = String::from_utf8_lossy(value).chars().take(40).collect();
                BadRow::Value { field, value, expected }
            }
        }
    }

    #[inline(always)]
    pub fn number(&self, index: usize, field: &'static str) -> Result<u64, BadRow> {
        digits(self.get(index)).map_or_else(|| self.formatted_number(index, field), Ok)
    }

    /// A number of seconds, with a fraction or without, as nanoseconds.
    pub fn seconds(&self, index: usize) -> Result<u64, BadRow> {
        self.grouped_seconds(index, None)
    }

    /// The same, where `1,250` or `1.250` is over a thousand if its mark is `grouping_mark`.
    pub fn grouped_seconds(&self, index: usize, grouping_mark: Option<u8>) -> Result<u64, BadRow> {
        let text = self.get(index);
        let (mut whole, mut fraction) = (text, &b"0"[..]);
        if let Some(at) = text.iter().rposition(is_mark)
            && (self.decimal_mark(index).is_some()
                || (Some(text[at]) != grouping_mark && !text[..at].contains(&text[at])))
        {
            (whole, fraction) = (&text[..at], &text[at + 1..text.len().min(at + 10)]);
        }
        let whole = digits(whole).or_else(|| grouped_digits(str::from_utf8(whole).ok()?));
        if let (Some(whole), Some(part)) = (whole, digits(fraction)) {
            let part = part * 10u64.pow(9 - fraction.len() as u32);
            return Ok(whole.saturating_mul(1_000_000_000).saturating_add(part));
        }
        self.rounded(index, 1_000_000_000)
            .ok_or_else(|| self.bad(index, "time", "a number of seconds"))
    }

    /// The field's last point or comma, if that can only be a decimal mark.
    pub fn decimal_mark(&self, index: usize) -> Option<u8> {
        let text = self.get(index);
        let at = text.iter().rposition(is_mark)?;
        let (before, mark) = (&text[..at], text[at]);
        let may_group = text.len() - at == 4 && (1..=3).contains(&at) && before[0] != b'0';
        if may_group || before.contains(&mark) { None } else { Some(mark) }
    }

    /// A time that counts in steps of `nanoseconds`.
    #[inline(always)]
    pub fn ticks(&self, index: usize, nanoseconds: u64) -> Result<u64, BadRow> {
        match self.number(index, "time") {
            Ok(ticks) => Ok(ticks.saturating_mul(nanoseconds)),
            Err(problem) => self.rounded(index, nanoseconds).ok_or(problem),
        }
    }

    /// A time such as `1.5E+09`. Unlike an offset, it is still of use without its last digits.
    #[cold]
    fn rounded(&self, index: usize, nanoseconds: u64) -> Option<u64> {
        let text = str::from_utf8(self.get(index)).ok()?.replace(',', ".");
        let value = text.parse().ok().filter(|value| (0.0..f64::INFINITY).contains(value))?;
        Some((value * nanoseconds as f64) as u64)
    }

    #[cold]
    fn formatted_number(&self, index: usize, field: &'static str) -> Result<u64, BadRow> {
        let text = String::from_utf8_lossy(self.get(index));
        let text = text.strip_prefix(['+', '\'']).unwrap_or(&text);
        let bad = |expected| self.bad(index, field, expected);
        let plain = || bad("a whole number, 0 or more");
        if let Some(hex) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            return u64::from_str_radix(hex, 16).map_err(|_| plain());
        }
        if let Some((mantissa, exponent)) = text.split_once(['e', 'E'])
            && let Ok(value) = text.replace(',', ".").parse::<f64>()
        {
            let decimals = mantissa.split_once(['.', ',']).map_or(0, |parts| parts.1.len());
            let has_every_digit = exponent.parse().is_ok_and(|power: usize| power <= decimals);
            if has_every_digit && value.fract() == 0.0 && (0.0..1e15).contains(&value) {
                return Ok(value as u64);
            }
            return Err(bad("all its digits: a spreadsheet rounds numbers that it shows this way"));
        }
        let mut whole = text;
        if let Some((before, zeroes)) = text.rsplit_once(['.', ','])
            && zeroes.bytes().all(|byte| byte == b'0')
        {
            let mark = char::from(text.as_bytes()[before.len()]);
            let groups = before.contains(mark) || (mark == ',' && self.delimiter == b',');
            if zeroes.len() != 3 || (before.len() > 3 && !groups) {
                whole = before;
            } else if !groups && before != "0" {
                return Err(bad("it without a separator, which here could be a decimal mark"));
            }
        }
        grouped_digits(whole).ok_or_else(plain)
    }
}

fn is_mark(byte: &u8) -> bool {
    matches!(byte, b'.' | b',')
}

/// Digits, perhaps in groups of three.
#[cold]
fn grouped_digits(text: &str) -> Option<u64> {
    let mut groups = text.split([',', '.', ' ', '_', '\'', '’', '\u{a0}', '\u{202f}']);
    let first = groups.next().unwrap_or_default();
    let rest: Vec<_> = groups.collect();
    let joined = [first, &rest.concat()].concat();
    let is_grouped = (1..=3).contains(&first.len())
        && (!first.starts_with('0') || joined.bytes().all(|byte| byte == b'0'))
        && rest.iter().all(|group| group.len() == 3);
    digits(joined.as_bytes()).filter(|_| rest.is_empty() || is_grouped)
}

fn trim(field: &[u8]) -> &[u8] {
    let is_padding =
        |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}' | '\u{200b}' | '\x1a');
    str::from_utf8(field)
        .map_or(field.trim_ascii(), |text| text.trim_matches(is_padding).as_bytes())
}

#[inline(always)]
pub fn digits(text: &[u8]) -> Option<u64> {
    // Up to 19 digits cannot overflow.
    if text.is_empty() || text.len() > 19 {
        return str::from_utf8(text).ok().filter(|text| !text.starts_with('+'))?.parse().ok();
    }
    // Offsets vary in length, so a loop over their digits would end where the CPU did not expect.
    if let (Some(&first), Some(&last), 8..=16) = (text.first_chunk(), text.last_chunk(), text.len())
    {
        let values = |word| u64::from_le_bytes(word) ^ repeated(b'0');
        let overlap_bits = 8 * (16 - text.len() as u32);
        let high = eight_digits(values(first).unbounded_shl(overlap_bits))?;
        return Some(high * 100_000_000 + eight_digits(values(last))?);
    }
    let mut number = 0;
    for byte in text {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        number = number * 10 + u64::from(digit);
    }
    Some(number)
}

/// The number whose digits are these bytes, from the lowest, unless one is above 9.
#[inline]
fn eight_digits(values: u64) -> Option<u64> {
    if (values | values.wrapping_add(repeated(6))) & repeated(0xf0) != 0 {
        return None;
    }
    let pairs = (values * 10 + (values >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours & 0xffff) * 10_000 + (fours >> 32))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(line: &str, delimiter: u8) -> Option<u64> {
        let mut spans = Vec::new();
        assert!(split(line.as_bytes(), delimiter, &mut spans));
        Fields { line: line.as_bytes(), spans: &spans, delimiter }.number(0, "offset").ok()
    }

    #[test]
    fn digits_agree_with_the_standard_library() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut text: Vec<u8> = (0..rng.usize(1..22)).map(|_| rng.u8(b'0'..=b'9')).collect();
            if rng.bool() {
                let at = rng.usize(..text.len());
                text[at] = rng.u8(..);
            }
            let unsigned = str::from_utf8(&text).ok().filter(|text| !text.starts_with('+'));
            assert_eq!(digits(&text), unsigned.and_then(|text| text.parse().ok()), "{text:?}");
        }
    }

    #[test]
    fn both_ways_of_splitting_agree() {
        let (mut rng, mut plain_lines) = (fastrand::Rng::with_seed(1), 0);
        let (mut spans, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..20_000 {
            let bytes = b"111111,,,-\x0b\xac\x8a \0\"\n";
            let text: Vec<u8> = (0..rng.usize(..40)).map(|_| *rng.choice(bytes).unwrap()).collect();
            if let Some(length) = split_plain_line(&text, b',', &mut spans) {
                assert_eq!(text.iter().position(|&byte| byte == b'\n'), Some(length));
                assert!(split(&text[..length], b',', &mut expected) && spans == expected);
                plain_lines += 1;
            }
        }
        assert!(plain_lines > 1000);
    }

    #[test]
    fn numbers_are_read_as_spreadsheets_write_them() {
        let spellings =
            ["4096", " 4096\u{a0}", "\"4096\"", "4096.0", "4096,00", "4096.000", "4.096", "4,096"];
        for text in spellings.into_iter().chain([
            "4 096",
            "4’096",
            "4.096,00",
            "0x1000",
            "+4096",
            "4,096E+03",
        ]) {
            assert_eq!(number(text, b';'), Some(4096), "{text}");
        }
        assert_eq!(number("\"512,000\"", b','), Some(512_000));
        assert_eq!(number("1.024.000", b';'), Some(1_024_000));
    }

    #[test]
    fn rounded_ambiguous_and_broken_numbers_are_refused() {
        let too_large = "18446744073709551616";
        for text in ["", "-1", "1.5", "0.512", "512.000", "1.2E+11", "40,96", "4k", ".", too_large]
        {
            assert_eq!(number(text, b';'), None, "{text}");
        }
    }
}
