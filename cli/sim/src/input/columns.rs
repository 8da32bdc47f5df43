//! Columns that a header row names.

use super::fields::Fields;
use crate::error::BadRow;

const LENGTH_NAMES: &[&str] = &["length", "lengthbytes", "len", "size", "sizebytes", "bytes"];
const OP_NAMES: &[&str] = &["op", "operation", "type", "rw", "opcode", "iotype"];
const VOLUME_NAMES: &[&str] = &[
    "volume",
    "volumeid",
    "disknumber",
    "diskid",
    "disk",
    "deviceid",
    "device",
    "dev",
    "lun",
    "asu",
];

/// Whose column names a header has. Published traces keep their own units under a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Unknown,
    Msr,
    Alibaba,
    Tencent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Time {
    /// `grouping_mark` is the one in `1,250` or `1.250`, if the column shows it to be no decimal mark.
    Seconds {
        index: usize,
        grouping_mark: Option<u8>,
    },
    Ticks {
        index: usize,
        nanoseconds: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Columns {
    pub offset: usize,
    pub length: usize,
    pub op: usize,
    pub origin: Origin,
    host: Option<usize>,
    volume: Option<usize>,
    time: Option<Time>,
    count: usize,
}

impl Columns {
    pub fn find(header: Fields, offset_names: &[&str]) -> Option<Self> {
        let letters = |field: &[u8]| -> String {
            let letters = field.iter().filter(|byte| byte.is_ascii_alphanumeric());
            letters.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
        };
        let names: Vec<_> = header.iter().map(letters).collect();
        let find = |wanted: &[&str]| wanted.iter().find_map(|w| names.iter().position(|n| n == w));
        let has = |wanted: &[&str]| wanted.iter().all(|name| find(&[name]).is_some());
        let (origin, tick_nanoseconds) = if has(&["hostname", "disknumber"]) {
            (Origin::Msr, Some(100))
        } else if has(&["deviceid", "opcode"]) {
            (Origin::Alibaba, Some(1000))
        } else if has(&["offset", "size", "volumeid"]) && find(OP_NAMES) == find(&["iotype"]) {
            (Origin::Tencent, Some(1_000_000_000))
        } else {
            // Nothing says what a `timestamp` counts.
            (Origin::Unknown, None)
        };
        // Alibaba's own description has the second spelling.
        let timestamp = find(&["timestamp", "timestmap"]);
        let time = match (find(&["time", "timeseconds", "seconds"]), timestamp, tick_nanoseconds) {
            (Some(index), ..) => Some(Time::Seconds { index, grouping_mark: None }),
            (None, Some(index), Some(nanoseconds)) => Some(Time::Ticks { index, nanoseconds }),
            _ => None,
        };
        Some(Self {
            offset: find(offset_names)?,
            length: find(LENGTH_NAMES)?,
            op: find(OP_NAMES)?,
            origin,
            host: if has(&["volume"]) { None } else { find(&["hostname", "host"]) },
            volume: find(VOLUME_NAMES),
            time,
            count: names.len(),
        })
    }

    /// Settles how the times are written, from the first rows.
    pub fn refine(self, rows: &[Fields]) -> Self {
        let mut requests = rows.iter().filter(|row| row.number(self.offset, "offset").is_ok());
        let time = match self.time {
            Some(Time::Seconds { index, .. }) => {
                let grouping_mark = match requests.clone().find_map(|row| row.decimal_mark(index)) {
                    Some(b',') => Some(b'.'),
                    Some(_) => Some(b','),
                    None if requests.any(|row| row.delimiter == b',') => Some(b','),
                    None => None,
                };
                Some(Time::Seconds { index, grouping_mark })
            }
            // Somebody has turned the timestamps into dates. Only merging needs them.
            Some(Time::Ticks { index, .. }) if requests.all(|row| row.ticks(index, 1).is_err()) => {
                None
            }
            time => time,
        };
        Self { time, ..self }
    }

    pub fn is_timed(&self) -> bool {
        self.time.is_some()
    }

    /// An unquoted `4,096` would otherwise move every later field along by one.
    #[inline(always)]
    pub fn check_width(&self, row: Fields) -> Result<(), BadRow> {
        if (self.count..row.len()).all(|index| row.get(index).is_empty()) {
            Ok(())
        } else {
            Err(BadRow::TooManyFields { found: row.len(), expected: self.count })
        }
    }

    /// Two hosts may each have a disk 0, so the name is both, as in an MSR trace with no header.
    #[inline(always)]
    pub fn append_volume(&self, row: Fields, name: &mut Vec<u8>) {
        let Some(volume) = self.volume else { return };
        if let Some(host) = self.host {
            name.extend(row.get(host));
            name.push(b'_');
        }
        name.extend(row.get(volume));
    }

    #[inline(always)]
    pub fn time(&self, row: Fields) -> Result<u64, BadRow> {
        match self.time {
            None => Ok(0),
            Some(Time::Seconds { index, grouping_mark }) => {
                row.grouped_seconds(index, grouping_mark)
            }
            Some(Time::Ticks { index, nanoseconds }) => row.ticks(index, nanoseconds),
        }
    }
}
