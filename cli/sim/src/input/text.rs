//! Reads a text trace line by line, having told its format from the first lines.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::ops::Range;

use clap::ValueEnum;
use vdm_protocol::text;
use vdm_protocol::trace::Record;

use super::fields::{Fields, digits, split, split_plain_line};
use super::foreign::refuse_binary;
use super::formats::{Format, Layout};
use crate::error::{BadRow, InputError};

const SAMPLE_BYTES: u64 = 64 << 10;
const LINE_BYTES_MAX: usize = 1 << 20;

pub struct TextReader {
    input: BufReader<Box<dyn Read>>,
    top: Top,
    line: Vec<u8>,
    spans: Vec<Range<usize>>,
    /// The line on which the current row starts. A quoted field can go on past its end.
    line_number: u64,
    lines_read: u64,
    volume: Vec<u8>,
}

/// What the top of the file showed.
struct Top {
    layout: Layout,
    /// The layout as one line showed it, before the rows below settled the rest.
    unrefined: Layout,
    delimiter: u8,
    /// The line with the header or, in a format that has none, with the first good row.
    line_number: u64,
}

impl TextReader {
    pub fn new(input: Box<dyn Read>, format: Option<Format>) -> Result<Self, InputError> {
        let mut input = text::Reader::new(input)?;
        let mut sample = Vec::new();
        input.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        input.by_ref().take(SAMPLE_BYTES).read_until(b'\n', &mut sample)?;
        refuse_binary(&sample)?;
        let top = examine(&sample, format)?;
        let input: Box<dyn Read> = Box::new(Cursor::new(sample).chain(input));
        Ok(Self {
            input: BufReader::with_capacity(SAMPLE_BYTES as usize, input),
            top,
            line: Vec::new(),
            spans: Vec::new(),
            line_number: 0,
            lines_read: 0,
            volume: Vec::new(),
        })
    }

    pub fn format(&self) -> Format {
        self.top.layout.format()
    }

    pub fn is_timed(&self) -> bool {
        self.top.layout.is_timed()
    }

    pub fn line_number(&self) -> u64 {
        self.line_number
    }

    /// The name that the last request gave its volume. Empty in formats that have only one.
    pub fn volume(&self) -> &[u8] {
        &self.volume
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<Record>, InputError> {
        match self.next_plain() {
            Some(record) => Ok(Some(record)),
            None => self.next_of_any_kind(),
        }
    }

    /// Reads the next line where it lies in the buffer, if it is a request with nothing special
    /// about it. Otherwise it leaves the line unread.
    #[inline(always)]
    fn next_plain(&mut self) -> Option<Record> {
        let Top { layout, delimiter, line_number: first, .. } = self.top;
        let text = Some(self.input.buffer()).filter(|_| self.lines_read >= first)?;
        let length = split_plain_line(text, delimiter, &mut self.spans)?;
        let row = Fields { line: &text[..length], spans: &self.spans, delimiter };
        self.volume.clear();
        let record = layout.parse(row, &mut self.volume).ok()??;
        self.input.consume(length + 1);
        self.lines_read += 1;
        self.line_number = self.lines_read;
        Some(record)
    }

    fn next_of_any_kind(&mut self) -> Result<Option<Record>, InputError> {
        let Top { layout, delimiter, line_number: first, .. } = self.top;
        let has_header = self.format().header().is_some();
        loop {
            self.line.clear();
            self.line_number = self.lines_read + 1;
            if !self.read_line()? {
                return Ok(None);
            }
            if has_header && self.line_number <= first {
                continue;
            }
            while !split(&self.line, delimiter, &mut self.spans) && self.line_number >= first {
                if self.lines_read > self.line_number + 100 || !self.read_line()? {
                    return Err(self.blame(BadRow::OpenQuote));
                }
            }
            let row = Fields { line: &self.line, spans: &self.spans, delimiter };
            self.volume.clear();
            match layout.parse(row, &mut self.volume) {
                Ok(Some(record)) => return Ok(Some(record)),
                Err(problem) if !self.is_decoration(row) => return Err(self.blame(problem)),
                Ok(None) | Err(_) => {}
            }
        }
    }

    /// A blank row, a comment, a title above the first row, or the header again where files were joined.
    fn is_decoration(&self, row: Fields) -> bool {
        row.iter().all(<[u8]>::is_empty)
            || row.line.starts_with(b"# ")
            || (self.line_number < self.top.line_number
                && row.iter().filter_map(digits).count() < 2)
            || Layout::recognise(self.format(), row) == Some(self.top.unrefined)
    }

    fn read_line(&mut self) -> Result<bool, InputError> {
        let limit = (LINE_BYTES_MAX + 1 - self.line.len()) as u64;
        let read_bytes = self.input.by_ref().take(limit).read_until(b'\n', &mut self.line)?;
        self.lines_read += 1;
        if self.line.len() > LINE_BYTES_MAX {
            return Err(self.blame(BadRow::LongLine));
        }
        if self.line.last() == Some(&b'\n') {
            self.line.pop();
        }
        Ok(read_bytes > 0)
    }

    fn blame(&self, problem: BadRow) -> InputError {
        InputError::Line { line: self.line_number, problem }
    }
}

fn examine(sample: &[u8], wanted: Option<Format>) -> Result<Top, InputError> {
    if sample.trim_ascii().is_empty() {
        return Err(InputError::Empty);
    }
    let lines = || sample.split(|&byte| byte == b'\n');
    let formats = if wanted.is_some() { wanted.as_slice() } else { Format::value_variants() };
    let mut spans = Vec::new();
    let mut above = &[][..];
    for (line, line_number) in lines().zip(1..) {
        for &format in formats {
            for &delimiter in format.delimiters() {
                split(line, delimiter, &mut spans);
                let fields = Fields { line, spans: &spans, delimiter };
                let Some(unrefined) = Layout::recognise(format, fields) else { continue };
                if wanted.is_none() && is_under_other_header(format, fields, above) {
                    return Err(InputError::UnknownFormat);
                }
                let layout = refine(unrefined, format, delimiter, lines());
                return Ok(Top { layout, unrefined, delimiter, line_number });
            }
        }
        if !line.trim_ascii().is_empty() {
            above = line;
        }
    }
    let format = wanted.ok_or(InputError::UnknownFormat)?;
    // Reading it as asked is what finds the line to blame.
    Layout::plain(format)
        .map(|layout| Top {
            layout,
            unrefined: layout,
            delimiter: format.delimiters()[0],
            line_number: 1,
        })
        .ok_or(InputError::NoHeader(format.header().unwrap_or_default()))
}

/// The cloud traces are five bare numbers or letters, which other traces may be too. Below names
/// that we do not know, they may well be in other units.
fn is_under_other_header(format: Format, row: Fields, above: &[u8]) -> bool {
    let mut spans = Vec::new();
    split(above, row.delimiter, &mut spans);
    let header = Fields { line: above, spans: &spans, delimiter: row.delimiter };
    let names = header.iter().filter(|name| name.len() > 1 && name[0].is_ascii_alphabetic());
    matches!(format, Format::Alibaba | Format::Tencent) && names.count() == row.filled_len()
}

fn refine<'a>(
    layout: Layout,
    format: Format,
    delimiter: u8,
    lines: impl Iterator<Item = &'a [u8]>,
) -> Layout {
    let with_spans = |line| {
        let mut spans = Vec::new();
        split(line, delimiter, &mut spans);
        (line, spans)
    };
    let lines: Vec<_> = lines.map(with_spans).collect();
    let rows: Vec<_> =
        lines.iter().map(|(line, spans)| Fields { line, spans, delimiter }).collect();
    layout.refine(format, &rows)
}
