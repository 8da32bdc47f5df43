//! Text that comes from people's files, and text that goes to their terminals and logs.

use std::borrow::Cow;
use std::fmt::Write;
use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

const CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is neither UTF-8 nor UTF-16 text; save the file as UTF-8")]
pub struct BadText {
    pub line: usize,
}

/// A whole file's text, as [`Reader`] gives it.
pub fn decode(bytes: &[u8]) -> Result<String, BadText> {
    let mut text = Vec::new();
    Reader::new(bytes)
        .and_then(|mut reader| reader.read_to_end(&mut text))
        .expect("reading from memory cannot fail");
    String::from_utf8(text).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        BadText { line: valid.split(|&byte| byte == b'\n').count() }
    })
}

/// Gives a text file with no byte-order mark, UTF-16 turned into UTF-8, and every line ending
/// (CRLF or a lone CR) as LF. Bytes of any other encoding pass through unchanged.
pub struct Reader<R> {
    source: DecodeReaderBytes<io::Chain<Cursor<Vec<u8>>, R>, Vec<u8>>,
    chunk: Vec<u8>,
    consumed_bytes: usize,
    after_cr: bool,
}

impl<R: Read> Reader<R> {
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(2).read_to_end(&mut start)?;
        // UTF-16 without a mark shows itself by the zero half of its first, ASCII, character.
        let unmarked = match start[..] {
            [1..=255, 0] => Some(UTF_16LE),
            [0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let source = DecodeReaderBytesBuilder::new()
            .encoding(unmarked)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(Cursor::new(start).chain(source));
        Ok(Self { source, chunk: Vec::new(), consumed_bytes: 0, after_cr: false })
    }

    fn unify_line_endings(&mut self) {
        if !self.after_cr && !self.chunk.contains(&b'\r') {
            return;
        }
        self.chunk.retain_mut(|byte| {
            let ends_crlf = self.after_cr && *byte == b'\n';
            self.after_cr = *byte == b'\r';
            if self.after_cr {
                *byte = b'\n';
            }
            !ends_crlf
        });
    }
}

impl<R: Read> BufRead for Reader<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed_bytes == self.chunk.len() {
            self.chunk.resize(CHUNK_BYTES, 0);
            self.consumed_bytes = 0;
            let read_bytes = match self.source.read(&mut self.chunk) {
                Ok(bytes) => bytes,
                Err(error) => {
                    self.chunk.clear();
                    return Err(error);
                }
            };
            self.chunk.truncate(read_bytes);
            if read_bytes == 0 {
                break;
            }
            self.unify_line_endings();
        }
        Ok(&self.chunk[self.consumed_bytes..])
    }

    fn consume(&mut self, bytes: usize) {
        self.consumed_bytes += bytes;
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(out)?;
        self.consume(bytes);
        Ok(bytes)
    }
}

/// Whether a character can move the cursor, start a line or a terminal sequence, or reorder the
/// text around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text as one harmless line: each [unsafe](is_unsafe) character becomes `\n`, `\u{1b}` or the like.
pub fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if is_unsafe(c) {
            let _ = write!(escaped, "{}", c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "a = \"é𝄞\"\n\nb = 2\n";

    fn variants() -> Vec<Vec<u8>> {
        let mut files = Vec::new();
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = mark.to_owned() + &CLEAN.replace('\n', ending);
                files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
                files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
                files.push(text.into_bytes());
            }
        }
        files
    }

    struct ByteAtATime<'a>(&'a [u8]);

    impl Read for ByteAtATime<'_> {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(out)
        }
    }

    #[test]
    fn marks_encodings_and_line_endings_make_no_difference() {
        for file in variants() {
            assert_eq!(decode(&file).unwrap(), CLEAN, "{file:x?}");
            let streamed = io::read_to_string(Reader::new(ByteAtATime(&file)).unwrap());
            assert_eq!(streamed.unwrap(), CLEAN, "{file:x?}");
        }
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn another_encoding_is_named_by_its_line() {
        assert_eq!(decode(b"a\r\nb\r\ncaf\xe9\r\n"), Err(BadText { line: 3 }));
    }

    #[test]
    fn escaping_leaves_one_harmless_line() {
        assert_eq!(escape("é\n\x1b[2J\u{9b}\u{202e}"), r"é\n\u{1b}[2J\u{9b}\u{202e}");
    }
}
