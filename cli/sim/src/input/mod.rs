//! Traces of every format, merged into one stream of requests that can be replayed again and again.

mod columns;
mod fields;
mod foreign;
mod formats;
mod source;
mod text;

use std::collections::HashMap;
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

pub use formats::Format;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use source::Source;
use text::TextReader;
use vdm_protocol::trace::{self, Header, Op, Record};

use crate::error::{BadRow, InputError, SimError};

/// With 512-byte blocks, a block number then fits the 48 bits that a key has for it.
pub const END_BYTES_MAX: u64 = 1 << 57;
const TRANSFER_BYTES_MAX: u64 = 1 << 32;
const VOLUMES_MAX: usize = u16::MAX as usize;

pub struct Volume {
    pub name: String,
    /// Only our own traces have one.
    pub header: Option<Header>,
    /// Its daemon admitted streams by its room, so recorded bypasses hold for one size only.
    pub admitted_by_room: bool,
}

pub struct Trace {
    pub path: PathBuf,
    /// Known once it has been replayed.
    pub format: Option<Format>,
    source: Source,
    /// Its volumes' places in `Traces::volumes`, by the name that its rows give.
    volume_ids: HashMap<Vec<u8>, u16>,
    warnings: Vec<String>,
}

pub struct Traces {
    pub files: Vec<Trace>,
    /// Filled by the first replay.
    pub volumes: Vec<Volume>,
}

enum Reader {
    Own(Box<trace::Reader<Box<dyn BufRead>>>),
    Text(Box<TextReader>),
}

/// A trace's place in one replay.
struct Cursor {
    reader: Reader,
    records: u64,
    start_nanoseconds: Option<u64>,
    volume_name: Vec<u8>,
    volume: Option<u16>,
    next: Option<Record>,
}

impl Traces {
    pub fn open(paths: &[PathBuf], format: Option<Format>) -> Result<Self, SimError> {
        let open = |path: &PathBuf| {
            let source = Source::open(path)
                .map_err(|error| SimError::Input { path: path.clone(), problem: error.into() })?;
            let (volume_ids, warnings) = Default::default();
            Ok(Trace { path: path.clone(), format, source, volume_ids, warnings })
        };
        Ok(Self { files: paths.iter().map(open).collect::<Result<_, _>>()?, volumes: Vec::new() })
    }

    pub fn includes(&self, path: &Path) -> bool {
        self.files.iter().any(|trace| trace.source.is(path))
    }

    pub fn warnings(&self) -> Vec<String> {
        let named = |trace: &Trace, warning| format!("{}: {warning}", trace.path.display());
        self.files.iter().flat_map(|t| t.warnings.iter().map(move |w| named(t, w))).collect()
    }

    /// Passes on each request with the volumes met so far and its own place among them. The traces
    /// start together and go by their times; if one has no times, they take turns.
    pub fn replay(
        &mut self,
        activity: &'static str,
        mut each: impl FnMut(&[Volume], u16, &Record) -> Result<(), SimError>,
    ) -> Result<(), SimError> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}");
        let progress = ProgressBar::new(self.files.iter().map(|t| t.source.size_bytes()).sum())
            .with_style(style.expect("the template is valid"))
            .with_message(activity)
            .with_finish(ProgressFinish::AndClear);
        let mut cursors = Vec::new();
        for trace in &mut self.files {
            let mut cursor = trace.start(&progress).map_err(|problem| trace.blame(problem))?;
            trace.advance(&mut cursor, &mut self.volumes)?;
            cursors.push(cursor);
        }
        // One trace needs no merging, and this way is faster.
        if let ([cursor], [trace]) = (&mut cursors[..], &mut self.files[..]) {
            while let Some((record, volume)) = cursor.next.as_ref().zip(cursor.volume) {
                each(&self.volumes, volume, record)?;
                trace.advance(cursor, &mut self.volumes)?;
            }
        }
        let timed = cursors.iter().all(|cursor| match &cursor.reader {
            Reader::Own(_) => true,
            Reader::Text(reader) => reader.is_timed(),
        });
        loop {
            let waiting = cursors.iter_mut().zip(&mut self.files).filter_map(|(cursor, trace)| {
                let time = if timed { cursor.next?.time_nanoseconds } else { cursor.records };
                cursor.next.map(|record| (time, record, cursor, trace))
            });
            let Some((_, record, cursor, trace)) = waiting.min_by_key(|entry| entry.0) else {
                return Ok(());
            };
            each(&self.volumes, cursor.volume.expect("a request has a volume"), &record)?;
            trace.advance(cursor, &mut self.volumes)?;
        }
    }
}

impl Trace {
    #[cold]
    fn blame(&self, problem: InputError) -> SimError {
        SimError::Input { path: self.path.clone(), problem }
    }

    fn start(&mut self, progress: &ProgressBar) -> Result<Cursor, InputError> {
        let (start, rest) = source::peek(self.source.read(progress)?, foreign::START_BYTES)?;
        foreign::refuse_known(&start)?;
        let reader = if start.starts_with(&trace::MAGIC) || self.format == Some(Format::Vdm) {
            self.format = Some(Format::Vdm);
            let input: Box<dyn BufRead> = Box::new(std::io::BufReader::new(rest));
            Reader::Own(Box::new(trace::Reader::new(input)?))
        } else {
            let reader = TextReader::new(Box::new(rest) as Box<dyn Read>, self.format)?;
            self.format = Some(reader.format());
            Reader::Text(Box::new(reader))
        };
        Ok(Cursor {
            reader,
            records: 0,
            start_nanoseconds: None,
            volume_name: Vec::new(),
            volume: None,
            next: None,
        })
    }

    #[inline(always)]
    fn advance(&mut self, cursor: &mut Cursor, volumes: &mut Vec<Volume>) -> Result<(), SimError> {
        cursor.next = self.read(cursor, volumes).map_err(|problem| self.blame(problem))?;
        Ok(())
    }

    #[inline(always)]
    fn read(
        &mut self,
        cursor: &mut Cursor,
        volumes: &mut Vec<Volume>,
    ) -> Result<Option<Record>, InputError> {
        let (record, name, own) = match &mut cursor.reader {
            Reader::Own(reader) => {
                let record = reader.next().transpose()?;
                if record.is_none() {
                    self.warnings = reader.warnings();
                }
                (record, reader.header().volume.as_str().as_bytes(), Some(&**reader))
            }
            Reader::Text(reader) => (reader.next()?, reader.volume(), None),
        };
        let Some(mut record) = record else { return Ok(None) };
        cursor.records += 1;
        let mut checked = check_extent(&record);
        if cursor.volume.is_none() || !cursor.volume_name.iter().eq(name) {
            name.clone_into(&mut cursor.volume_name);
            cursor.volume = self.volume_id(name, own, volumes);
            checked = checked.and(cursor.volume.map(drop).ok_or(BadRow::TooManyVolumes));
        }
        checked.map_err(|problem| match &cursor.reader {
            Reader::Own(_) => InputError::Record { record: cursor.records, problem },
            Reader::Text(reader) => InputError::Line { line: reader.line_number(), problem },
        })?;
        let start = *cursor.start_nanoseconds.get_or_insert(record.time_nanoseconds);
        record.time_nanoseconds = record.time_nanoseconds.saturating_sub(start);
        Ok(Some(record))
    }

    #[cold]
    fn volume_id(
        &mut self,
        name: &[u8],
        own: Option<&trace::Reader<Box<dyn BufRead>>>,
        volumes: &mut Vec<Volume>,
    ) -> Option<u16> {
        if let Some(&id) = self.volume_ids.get(name) {
            return Some(id);
        }
        let id = Some(volumes.len()).filter(|&id| id < VOLUMES_MAX)? as u16;
        self.volume_ids.insert(name.to_vec(), id);
        let file_name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let plain = match file_name.split('.').find(|part| !part.is_empty()) {
            _ if !name.is_empty() => String::from_utf8_lossy(name).replace(',', ":"),
            None | Some("-") => "stdin".into(),
            Some(stem) => stem.into(),
        };
        // Two traces that both say "disk" are still two volumes.
        let name = std::iter::once(plain.clone())
            .chain((2..).map(|number| format!("{plain}#{number}")))
            .find(|name| volumes.iter().all(|volume| volume.name != *name))?;
        volumes.push(Volume {
            name,
            header: own.map(|reader| reader.header().clone()),
            admitted_by_room: own.is_some_and(|reader| !reader.predates_read_ahead()),
        });
        Some(id)
    }
}

fn check_extent(record: &Record) -> Result<(), BadRow> {
    if record.offset_bytes.saturating_add(record.length_bytes) > END_BYTES_MAX {
        Err(BadRow::TooFar)
    } else if record.length_bytes > TRANSFER_BYTES_MAX && matches!(record.op, Op::Read | Op::Write)
    {
        Err(BadRow::TooLong(record.length_bytes))
    } else {
        Ok(())
    }
}
