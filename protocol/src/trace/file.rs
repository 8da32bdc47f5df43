//! The trace file, written and read as a stream. docs/internals/trace-format.md gives the layout.

use std::io::{self, BufRead, Write};

use super::{Header, Op, Record};

pub const MAGIC: [u8; 8] = *b"VDMTRACE";
pub const VERSION: u32 = 1;
const HEADER_BYTES_MAX: u32 = 1 << 20;

// The first byte of an entry is a kind, which for a record is an index into `OPS`, and flags.
const OPS: [Op; 5] = [Op::Read, Op::Write, Op::Trim, Op::Zero, Op::Flush];
const KIND_MASK: u8 = 0x07;
const KIND_DROPPED: u8 = 6;
const KIND_END: u8 = 7;
const BYPASSED: u8 = 0x08;
const IN_SECTORS: u8 = 0x10;
const HAS_HITS: u8 = 0x20;
const HAS_MISSES: u8 = 0x40;
const RESERVED: u8 = 0x80;
const SECTOR_SHIFT: u32 = 9;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("this is not a trace made by `admvdisk trace`")]
    NotATrace,
    #[error("the trace has version {0}, and this program reads version {VERSION}; upgrade it")]
    Version(u32),
    #[error("the trace's header is damaged or cut short; record it again")]
    BadHeader,
    #[error("the trace is damaged after record {0}; record it again")]
    Damaged(u64),
    #[error("cannot read the trace: {0}")]
    Read(#[from] io::Error),
}

/// Give it a buffered output: it makes one small write a record.
pub struct Writer<W: Write> {
    output: W,
    entry: Vec<u8>,
    previous: Record,
    written_bytes: u64,
}

impl<W: Write> Writer<W> {
    /// No entry is longer, so a size limit can be kept by stopping this far ahead for each.
    pub const ENTRY_BYTES_MAX: u64 = 41;

    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let text = serde_json::to_vec(header)?;
        let length = (text.len() as u32).to_le_bytes();
        let entry = [&MAGIC[..], &VERSION.to_le_bytes(), &length, &text].concat();
        let mut writer = Self { output, entry, previous: Record::default(), written_bytes: 0 };
        writer.emit()?;
        Ok(writer)
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let in_sectors =
            (record.offset_bytes | record.length_bytes).trailing_zeros() >= SECTOR_SHIFT;
        let shift = if in_sectors { SECTOR_SHIFT } else { 0 };
        let flag = |flag, set| if set { flag } else { 0 };
        self.entry.push(
            record.op as u8
                | flag(BYPASSED, record.bypassed)
                | flag(IN_SECTORS, in_sectors)
                | flag(HAS_HITS, record.hit_buffers > 0)
                | flag(HAS_MISSES, record.missed_buffers > 0),
        );
        self.push_difference(record.time_nanoseconds, self.previous.time_nanoseconds);
        self.push_difference(record.offset_bytes >> shift, end_bytes(&self.previous) >> shift);
        self.push_number(record.length_bytes >> shift);
        for buffers in [record.hit_buffers, record.missed_buffers] {
            if buffers > 0 {
                self.push_number(buffers.into());
            }
        }
        self.previous = *record;
        self.emit()
    }

    /// Notes that this many more records were lost here.
    pub fn dropped(&mut self, records: u64) -> io::Result<()> {
        if records > 0 {
            self.entry.push(KIND_DROPPED);
            self.push_number(records);
        }
        self.emit()
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    pub fn get_mut(&mut self) -> &mut W {
        &mut self.output
    }

    /// Marks the trace as whole, and flushes it.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&[KIND_END])?;
        self.output.flush()?;
        Ok(self.output)
    }

    fn push_difference(&mut self, value: u64, base: u64) {
        let difference = value.wrapping_sub(base) as i64;
        self.push_number(((difference << 1) ^ (difference >> 63)) as u64);
    }

    fn push_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.entry.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.entry.push(number as u8);
    }

    fn emit(&mut self) -> io::Result<()> {
        let result = self.output.write_all(&self.entry);
        self.written_bytes += self.entry.len() as u64;
        self.entry.clear();
        result
    }
}

fn end_bytes(record: &Record) -> u64 {
    record.offset_bytes.wrapping_add(record.length_bytes)
}

/// Yields the records. A file that was cut short ends after its last whole record.
pub struct Reader<R: BufRead> {
    input: R,
    header: Header,
    predates_read_ahead: bool,
    previous: Record,
    records: u64,
    dropped_records: u64,
    ended: bool,
    truncated: bool,
}

impl<R: BufRead> Reader<R> {
    pub fn new(mut input: R) -> Result<Self, TraceError> {
        let mut fill = |bytes: &mut [u8], if_short| match input.read_exact(bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(if_short),
            other => other.map_err(TraceError::Read),
        };
        let (mut magic, mut word) = ([0; 8], [0; 4]);
        fill(&mut magic, TraceError::NotATrace)?;
        if magic != MAGIC {
            return Err(TraceError::NotATrace);
        }
        fill(&mut word, TraceError::BadHeader)?;
        if u32::from_le_bytes(word) != VERSION {
            return Err(TraceError::Version(u32::from_le_bytes(word)));
        }
        fill(&mut word, TraceError::BadHeader)?;
        if u32::from_le_bytes(word) > HEADER_BYTES_MAX {
            return Err(TraceError::BadHeader);
        }
        let mut text = vec![0; u32::from_le_bytes(word) as usize];
        fill(&mut text, TraceError::BadHeader)?;
        let header = serde_json::from_slice::<Header>(&text)
            .ok()
            .filter(|header| header.policy.check().is_ok())
            .ok_or(TraceError::BadHeader)?;
        let fields = serde_json::from_slice::<serde_json::Value>(&text).unwrap_or_default();
        Ok(Self {
            input,
            header,
            predates_read_ahead: fields["policy"]["read_ahead"].is_null(),
            previous: Record::default(),
            records: 0,
            dropped_records: 0,
            ended: false,
            truncated: false,
        })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The daemon that made it read nothing ahead, and bypassed every long stream whatever its room.
    pub fn predates_read_ahead(&self) -> bool {
        self.predates_read_ahead
    }

    /// The records that the recorder lost, up to this point of the file.
    pub fn dropped_records(&self) -> u64 {
        self.dropped_records
    }

    /// The file ended without its end mark. Known once the last record has been read.
    pub fn is_truncated(&self) -> bool {
        self.truncated
    }

    /// What a user should be told about the trace, once it has been read.
    pub fn warnings(&self) -> Vec<String> {
        let cut = format!("the trace is cut short; using its {} whole records", self.records);
        let lost = format!("{} requests were dropped during recording", self.dropped_records);
        [self.truncated.then_some(cut), (self.dropped_records > 0).then_some(lost)]
            .into_iter()
            .flatten()
            .collect()
    }

    fn record(&mut self) -> Result<Option<Record>, TraceError> {
        let mut tag = self.byte()?;
        while tag == KIND_DROPPED {
            self.dropped_records = self.dropped_records.saturating_add(self.number()?);
            tag = self.byte()?;
        }
        if tag == KIND_END {
            let more = !self.input.fill_buf()?.is_empty();
            return if more { Err(self.damaged()) } else { Ok(None) };
        }
        let op = OPS.get(usize::from(tag & KIND_MASK)).filter(|_| tag & RESERVED == 0);
        let shift = if tag & IN_SECTORS != 0 { SECTOR_SHIFT } else { 0 };
        self.previous = Record {
            op: *op.ok_or_else(|| self.damaged())?,
            time_nanoseconds: self.difference(self.previous.time_nanoseconds)?,
            offset_bytes: self.difference(end_bytes(&self.previous) >> shift)? << shift,
            length_bytes: self.number()? << shift,
            hit_buffers: self.buffers(tag & HAS_HITS != 0)?,
            missed_buffers: self.buffers(tag & HAS_MISSES != 0)?,
            bypassed: tag & BYPASSED != 0,
        };
        self.records += 1;
        Ok(Some(self.previous))
    }

    fn damaged(&self) -> TraceError {
        TraceError::Damaged(self.records)
    }

    fn buffers(&mut self, present: bool) -> Result<u32, TraceError> {
        if present { self.number()?.try_into().map_err(|_| self.damaged()) } else { Ok(0) }
    }

    fn difference(&mut self, base: u64) -> Result<u64, TraceError> {
        let number = self.number()?;
        Ok(base.wrapping_add((number >> 1) ^ (number & 1).wrapping_neg()))
    }

    fn number(&mut self) -> Result<u64, TraceError> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(self.damaged())
    }

    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.input.read_exact(&mut byte)?;
        Ok(byte[0])
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Record, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let item = match self.record() {
            Err(TraceError::Read(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.truncated = true;
                None
            }
            other => other.transpose(),
        };
        self.ended = !matches!(item, Some(Ok(_)));
        item
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Header, Vec<Record>, Vec<u8>) {
        let header = Header {
            volume: "db".parse().unwrap(),
            block_bytes: 4096,
            fed_buffers: 77,
            policy: Default::default(),
        };
        let numbers = [0, 512, 4096, 1, u64::MAX, 1 << 63, !511, 1 << 40, 513];
        let records: Vec<_> = (0..81)
            .map(|index| Record {
                time_nanoseconds: numbers[index % 7],
                op: OPS[index % 5],
                offset_bytes: numbers[index % 9],
                length_bytes: numbers[index / 9],
                hit_buffers: numbers[index % 5] as u32,
                missed_buffers: numbers[index % 6] as u32,
                bypassed: index % 2 == 0,
            })
            .collect();
        let mut writer = Writer::new(Vec::new(), &header).unwrap();
        for record in &records {
            let before = writer.written_bytes();
            writer.write(record).unwrap();
            assert!(writer.written_bytes() - before <= Writer::<Vec<u8>>::ENTRY_BYTES_MAX);
            writer.dropped(u64::from(record.op == Op::Read)).unwrap();
        }
        (header, records, writer.finish().unwrap())
    }

    #[test]
    fn a_trace_reads_back_as_written() {
        let (header, records, file) = sample();
        let mut reader = Reader::new(&file[..]).unwrap();
        assert_eq!(reader.by_ref().map(Result::unwrap).collect::<Vec<_>>(), records);
        assert_eq!(reader.header(), &header);
        assert_eq!(reader.warnings(), ["17 requests were dropped during recording"]);
    }

    #[test]
    fn a_trace_cut_anywhere_gives_its_whole_records_and_says_so() {
        let (_, records, file) = sample();
        let mut most = 0;
        for cut in 0..file.len() {
            let Ok(mut reader) = Reader::new(&file[..cut]) else { continue };
            let read: Vec<_> = reader.by_ref().map(Result::unwrap).collect();
            assert!(records.starts_with(&read) && reader.is_truncated());
            most = read.len();
        }
        assert_eq!(most, records.len());
    }

    #[test]
    fn newer_foreign_and_damaged_files_are_refused() {
        let (_, _, mut file) = sample();
        *file.last_mut().unwrap() = 0xff;
        let last = Reader::new(&file[..]).unwrap().last();
        assert!(matches!(last, Some(Err(TraceError::Damaged(81)))));
        file[8] = 2;
        assert!(matches!(Reader::new(&file[..]), Err(TraceError::Version(2))));
        assert!(matches!(Reader::new(&b"offset,length"[..]), Err(TraceError::NotATrace)));
    }
}
