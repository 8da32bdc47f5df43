//! What a line means in each text format.

use std::ops::Range;

use clap::ValueEnum;
use vdm_protocol::trace::{Op, Record};

use super::columns::{Columns, Origin};
use super::fields::{Fields, SPACES, digits};
use crate::error::BadRow;

const SECTOR_BYTES: u64 = 512;
const PAGE_BYTES: u64 = 4096;
/// From 2001 to 2096.
const UNIX_SECONDS: Range<u64> = 1_000_000_000..4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// Made by `admvdisk trace`
    Vdm,
    /// offset,length,op in bytes under a header row, and perhaps volume and time in seconds
    Csv,
    /// version,time,op,size,lbn
    Cloudphysics,
    /// An iolog of version 2 or 3
    Fio,
    /// The default output of blkparse
    Blkparse,
    /// MSR Cambridge
    Msr,
    /// Alibaba's block traces: device, R or W, offset, length, microseconds
    Alibaba,
    /// Tencent's CBS traces: seconds, sector, sectors, 0 to read or 1 to write, volume
    Tencent,
    /// Storage Performance Council
    Spc,
    /// Smartphone I/O traces
    Nexus5,
    /// The ARC paper's .lis files: pages if the first requests are all of one unit, else sectors
    #[value(alias = "lis")]
    Arc,
    /// The same, in 4 KiB pages
    #[value(alias = "oltp")]
    ArcPages,
    /// The same, in 512-byte sectors
    ArcSectors,
}

impl Format {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no format is hidden").get_name().to_owned()
    }

    /// The line that a file of this format must have near its top.
    pub fn header(self) -> Option<&'static str> {
        match self {
            Self::Csv => Some("offset,length,op"),
            Self::Cloudphysics => Some("version,time,op,size,lbn"),
            Self::Fio => Some("\"fio version 2 iolog\" or \"fio version 3 iolog\""),
            _ => None,
        }
    }

    pub fn delimiters(self) -> &'static [u8] {
        match self {
            Self::Csv => b",;\t| ",
            Self::Cloudphysics | Self::Msr | Self::Alibaba | Self::Tencent | Self::Spc => b",;\t|",
            _ => &[SPACES],
        }
    }
}

/// A format, with what the top of the file has told about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Csv(Columns),
    Cloudphysics(Columns),
    Fio {
        timed: bool,
    },
    /// blkparse shows a request at each of its stages; only the stage `action` counts.
    Blkparse {
        action: u8,
    },
    Msr,
    Alibaba,
    Tencent,
    Spc,
    Nexus5,
    Arc {
        unit_bytes: u64,
    },
}

impl Layout {
    /// The layout of a format that has no header.
    pub fn plain(format: Format) -> Option<Self> {
        match format {
            Format::Blkparse => Some(Self::Blkparse { action: b'Q' }),
            Format::Msr => Some(Self::Msr),
            Format::Alibaba => Some(Self::Alibaba),
            Format::Tencent => Some(Self::Tencent),
            Format::Spc => Some(Self::Spc),
            Format::Nexus5 => Some(Self::Nexus5),
            Format::Arc | Format::ArcSectors => Some(Self::Arc { unit_bytes: SECTOR_BYTES }),
            Format::ArcPages => Some(Self::Arc { unit_bytes: PAGE_BYTES }),
            Format::Vdm | Format::Csv | Format::Cloudphysics | Format::Fio => None,
        }
    }

    /// The layout, if this line is the format's header or, where it has none, one of its rows.
    pub fn recognise(format: Format, fields: Fields) -> Option<Self> {
        let numbers = |count| fields.iter().take(count).all(|field| digits(field).is_some());
        let is_date = |index, ticks_per_second| {
            fields
                .number(index, "time")
                .is_ok_and(|ticks| UNIX_SECONDS.contains(&(ticks / ticks_per_second)))
        };
        let fits = match format {
            Format::Csv => {
                return Columns::find(fields, &["offset", "offsetbytes", "byteoffset"])
                    .map(Self::Csv);
            }
            Format::Cloudphysics => return Columns::find(fields, &["lbn"]).map(Self::Cloudphysics),
            Format::Fio => {
                return match fields.iter().collect::<Vec<_>>()[..] {
                    [b"fio", b"version", b"2", b"iolog"] => Some(Self::Fio { timed: false }),
                    [b"fio", b"version", b"3", b"iolog"] => Some(Self::Fio { timed: true }),
                    _ => None,
                };
            }
            Format::Vdm => false,
            Format::Blkparse => is_blkparse_event(fields),
            Format::Msr => fields.len() >= 7,
            // Other traces have five such fields too, but not the time of day in this place and unit.
            Format::Alibaba => fields.filled_len() == 5 && is_date(4, 1_000_000),
            Format::Tencent => fields.filled_len() == 5 && is_date(0, 1),
            Format::Spc => fields.len() >= 5 && numbers(3),
            Format::Nexus5 => fields.len() == 8 && numbers(4),
            Format::Arc | Format::ArcPages | Format::ArcSectors => fields.len() == 4 && numbers(4),
        };
        Self::plain(format).filter(|layout| fits && layout.parse(fields, &mut Vec::new()).is_ok())
    }

    /// Settles, from the first rows, what no single row tells.
    pub fn refine(self, format: Format, rows: &[Fields]) -> Self {
        match (self, format) {
            (Self::Csv(columns), _) => Self::Csv(columns.refine(rows)),
            (Self::Cloudphysics(columns), _) => Self::Cloudphysics(columns.refine(rows)),
            (_, Format::Arc)
                if rows
                    .iter()
                    .filter(|row| digits(row.get(0)).is_some())
                    .all(|row| row.get(1) == b"1") =>
            {
                Self::Arc { unit_bytes: PAGE_BYTES }
            }
            (_, Format::Blkparse) => {
                let is_shown = |action: &u8| {
                    rows.iter().any(|row| is_blkparse_event(*row) && row.get(5) == [*action])
                };
                b"QDCI"
                    .iter()
                    .copied()
                    .find(is_shown)
                    .map_or(self, |action| Self::Blkparse { action })
            }
            _ => self,
        }
    }

    pub fn format(self) -> Format {
        match self {
            Self::Csv(_) => Format::Csv,
            Self::Cloudphysics(_) => Format::Cloudphysics,
            Self::Fio { .. } => Format::Fio,
            Self::Blkparse { .. } => Format::Blkparse,
            Self::Msr => Format::Msr,
            Self::Alibaba => Format::Alibaba,
            Self::Tencent => Format::Tencent,
            Self::Spc => Format::Spc,
            Self::Nexus5 => Format::Nexus5,
            Self::Arc { unit_bytes: PAGE_BYTES } => Format::ArcPages,
            Self::Arc { .. } => Format::ArcSectors,
        }
    }

    pub fn is_timed(self) -> bool {
        match self {
            Self::Csv(columns) | Self::Cloudphysics(columns) => columns.is_timed(),
            Self::Fio { timed } => timed,
            Self::Blkparse { .. } | Self::Msr | Self::Spc | Self::Nexus5 => true,
            Self::Alibaba | Self::Tencent => true,
            Self::Arc { .. } => false,
        }
    }

    /// The line's request, if it is one. Appends to `volume` whatever name the line gives.
    #[inline(always)]
    pub fn parse(self, row: Fields, volume: &mut Vec<u8>) -> Result<Option<Record>, BadRow> {
        let scaled = |index, field, unit| row.number(index, field).map(|n| n.saturating_mul(unit));
        let (op, offset_bytes, length_bytes, time_nanoseconds) = match self {
            Self::Csv(columns) => {
                columns.check_width(row)?;
                columns.append_volume(row, volume);
                let (op, unit_bytes) = match columns.origin {
                    Origin::Tencent => (numbered_op(row, columns.op)?, SECTOR_BYTES),
                    _ => (named_op(row, columns.op)?, 1),
                };
                let is_unsaid = |index| op == Op::Flush && row.get(index).is_empty();
                let Columns { offset, length, .. } = columns;
                let offset =
                    if is_unsaid(offset) { 0 } else { scaled(offset, "offset", unit_bytes)? };
                let length =
                    if is_unsaid(length) { 0 } else { scaled(length, "length", unit_bytes)? };
                (op, offset, length, columns.time(row)?)
            }
            Self::Cloudphysics(columns) => {
                columns.check_width(row)?;
                let Some(op) = scsi_op(row, columns.op)? else { return Ok(None) };
                let offset = scaled(columns.offset, "lbn", SECTOR_BYTES)?;
                (op, offset, row.number(columns.length, "size")?, columns.time(row)?)
            }
            Self::Fio { timed } => {
                let name = usize::from(timed);
                if matches!(row.get(name + 1), b"add" | b"open" | b"close" | b"wait") {
                    return Ok(None);
                }
                volume.extend(row.get(name));
                let time = if timed { scaled(0, "time", 1000)? } else { 0 };
                match named_op(row, name + 1)? {
                    Op::Flush => (Op::Flush, 0, 0, time),
                    op => {
                        (op, row.number(name + 2, "offset")?, row.number(name + 3, "length")?, time)
                    }
                }
            }
            Self::Blkparse { action } => {
                if !is_blkparse_event(row) || row.get(5) != [action] {
                    return Ok(None);
                }
                volume.extend(row.get(0));
                let has = |letter| row.get(6).contains(&letter);
                let ops = [(b'D', Op::Trim), (b'W', Op::Write), (b'R', Op::Read)];
                match ops.into_iter().find(|(letter, _)| has(*letter)) {
                    Some((_, op)) if row.get(8) == b"+" && row.get(9) != b"0" => {
                        let offset = scaled(7, "sector", SECTOR_BYTES)?;
                        (op, offset, scaled(9, "sector count", SECTOR_BYTES)?, row.seconds(3)?)
                    }
                    _ if has(b'F') => (Op::Flush, 0, 0, row.seconds(3)?),
                    _ => return Ok(None),
                }
            }
            Self::Msr => {
                for part in [row.get(1), b"_", row.get(2)] {
                    volume.extend(part);
                }
                let (offset, length) = (row.number(4, "offset")?, row.number(5, "size")?);
                (named_op(row, 3)?, offset, length, row.ticks(0, 100)?)
            }
            Self::Alibaba => {
                append_number(volume, row, 0, "device")?;
                let (offset, length) = (row.number(2, "offset")?, row.number(3, "length")?);
                (named_op(row, 1)?, offset, length, row.ticks(4, 1000)?)
            }
            Self::Tencent => {
                append_number(volume, row, 4, "volume")?;
                let (offset, length) =
                    (scaled(1, "offset", SECTOR_BYTES)?, scaled(2, "size", SECTOR_BYTES)?);
                (numbered_op(row, 3)?, offset, length, row.seconds(0)?)
            }
            Self::Spc => {
                row.number(0, "ASU")?;
                volume.extend(b"asu".iter().chain(row.get(0)));
                let (offset, length) = (scaled(1, "LBA", SECTOR_BYTES)?, row.number(2, "size")?);
                (named_op(row, 3)?, offset, length, row.seconds(4)?)
            }
            Self::Nexus5 => {
                let (offset, length) = (scaled(0, "sector", SECTOR_BYTES)?, row.number(2, "size")?);
                let op = if row.number(3, "flags")? & 1 == 1 { Op::Write } else { Op::Read };
                (op, offset, length, row.seconds(4)?)
            }
            Self::Arc { unit_bytes } => {
                (Op::Read, scaled(0, "start", unit_bytes)?, scaled(1, "count", unit_bytes)?, 0)
            }
        };
        Ok(Some(Record { op, offset_bytes, length_bytes, time_nanoseconds, ..Record::default() }))
    }
}

/// A volume's number, without whatever formatting a spreadsheet gave it.
#[inline(always)]
fn append_number(
    name: &mut Vec<u8>,
    row: Fields,
    index: usize,
    field: &'static str,
) -> Result<(), BadRow> {
    match digits(row.get(index)) {
        Some(_) => name.extend(row.get(index)),
        None => name.extend(row.number(index, field)?.to_string().bytes()),
    }
    Ok(())
}

/// Its lines start with a device, such as `8,0`, a CPU and a sequence number.
fn is_blkparse_event(row: Fields) -> bool {
    let mut device = row.get(0).split(|&byte| byte == b',').map(digits);
    matches!([device.next(), device.next(), device.next()], [Some(Some(_)), Some(Some(_)), None])
        && digits(row.get(1)).and(digits(row.get(2))).is_some()
        && row.len() >= 7
}

#[inline(always)]
fn named_op(row: Fields, index: usize) -> Result<Op, BadRow> {
    match row.get(index) {
        [b'r' | b'R'] | [b'r' | b'R', b'e', b'a', b'd'] => Ok(Op::Read),
        [b'w' | b'W'] | [b'w' | b'W', b'r', b'i', b't', b'e'] => Ok(Op::Write),
        _ => op_in_any_spelling(row, index),
    }
}

/// Tencent's. A file with words in this column is not theirs, and may not count sectors.
#[inline(always)]
fn numbered_op(row: Fields, index: usize) -> Result<Op, BadRow> {
    match row.number(index, "I/O type") {
        Ok(0) => Ok(Op::Read),
        Ok(1) => Ok(Op::Write),
        _ => Err(row.bad(
            index,
            "I/O type",
            "0 for a read or 1 for a write, as in Tencent's traces, or else name the column op",
        )),
    }
}

fn op_in_any_spelling(row: Fields, index: usize) -> Result<Op, BadRow> {
    const NAMES: [(&str, Op); 14] = [
        ("r", Op::Read),
        ("read", Op::Read),
        ("w", Op::Write),
        ("write", Op::Write),
        ("t", Op::Trim),
        ("trim", Op::Trim),
        ("discard", Op::Trim),
        ("z", Op::Zero),
        ("zero", Op::Zero),
        ("f", Op::Flush),
        ("flush", Op::Flush),
        ("sync", Op::Flush),
        ("datasync", Op::Flush),
        ("sync_file_range", Op::Flush),
    ];
    let word = row.get(index);
    let found = NAMES.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    found
        .map(|entry| entry.1)
        .ok_or_else(|| row.bad(index, "op", "read, write, trim, zero or flush"))
}

/// Commands that move no blocks give none.
fn scsi_op(row: Fields, index: usize) -> Result<Option<Op>, BadRow> {
    let code = str::from_utf8(row.get(index)).ok().and_then(|hex| u8::from_str_radix(hex, 16).ok());
    Ok(match code.ok_or_else(|| row.bad(index, "op", "a SCSI opcode in hex, such as 28"))? {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Op::Read),
        0x0a | 0x2a | 0x8a | 0xaa => Some(Op::Write),
        0x35 | 0x91 => Some(Op::Flush),
        _ => None,
    })
}
