//! The device header (file bytes 0-511) and the compressed header (512-1023).

use std::ops::Range;
use std::path::Path;

use super::ByteOrder::{Big, Little};
use super::{Ckd, Compression, Format, Geometry, Layout, Method, NullFormat, TABLE_TRACKS};
use crate::error::{Damage, ImageError, Result};

pub const DEVICE_HEADER_BYTES: usize = 512;
pub const HEADERS_BYTES: usize = 1024;

const HEADS: Range<usize> = 8..12;
const TRACK_BYTES: Range<usize> = 12..16;
const DEVICE_CODE: usize = 16;
const SEQUENCE: usize = 17;
const LAST_CYLINDER: Range<usize> = 18..20;
const SERIAL: Range<usize> = 20..32;

const VERSION: Range<usize> = 512..515;
const OPTIONS: usize = 515;
const L1_ENTRIES: Range<usize> = 516..520;
const L2_ENTRIES: Range<usize> = 520..524;

const HERCULES_VERSION: [u8; 3] = [0, 3, 1];
const SIDECAR_VERSION: [u8; 3] = [1, 0, 0];

const OPTION_BIG_ENDIAN: u8 = 0x02;
const OPTION_WRITTEN: u8 = 0x40;
const OPTION_OPENED: u8 = 0x80;

/// A home address has 16 bits for the cylinder.
const CYLINDERS_MAX: u32 = 1 << 16;

/// The offsets that differ between the 32-bit and the 64-bit compressed header.
struct Offsets {
    capacity: usize,
    totals: usize,
    null_format: usize,
    method: usize,
    level: usize,
}

impl Offsets {
    fn of(is_64_bit: bool) -> Self {
        if is_64_bit {
            Self { capacity: 524, totals: 528, null_format: 584, method: 585, level: 586 }
        } else {
            Self { capacity: 552, totals: 524, null_format: 556, method: 557, level: 558 }
        }
    }
}

fn bad<T>(path: &Path, field: &'static str, offset: usize, value: impl Into<u64>) -> Result<T> {
    let damage = Damage::Header { field, offset: offset as u64, value: value.into() };
    Err(ImageError::damaged(path, damage))
}

/// What a file is to its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    Base,
    Shadow,
    /// Ours: laid out as a 64-bit shadow, but holding sidecar records.
    Sidecar,
}

/// The first 512 bytes, kept whole so that fields we do not know survive.
#[derive(Clone, Debug)]
pub struct DeviceHeader(pub [u8; DEVICE_HEADER_BYTES]);

impl DeviceHeader {
    pub fn new(geometry: Geometry, role: Role, is_64_bit: bool, like: Option<&Self>) -> Self {
        let mut raw = [0; DEVICE_HEADER_BYTES];
        raw[..4].copy_from_slice(if geometry.is_fba() { b"FBA_" } else { b"CKD_" });
        raw[4] = match role {
            Role::Plain => b'P',
            Role::Base => b'C',
            Role::Shadow => b'S',
            Role::Sidecar => b'V',
        };
        raw[5..8].copy_from_slice(if is_64_bit { b"064" } else { b"370" });
        if let Some(like) = like {
            raw[HEADS.start..SEQUENCE].copy_from_slice(&like.0[HEADS.start..SEQUENCE]);
            raw[SERIAL].copy_from_slice(&like.0[SERIAL]);
        }
        if let Geometry::Ckd(ckd) = geometry {
            Little.put(&mut raw[HEADS], ckd.heads.into());
            Little.put(&mut raw[TRACK_BYTES], ckd.track_bytes.into());
            raw[DEVICE_CODE] = ckd.device_code;
        }
        Self(raw)
    }

    /// Reads the eye-catcher at the start of `bytes`.
    pub fn role_of(bytes: &[u8]) -> Option<Role> {
        let (family, rest) = bytes.get(..8)?.split_at(4);
        if !matches!(&rest[1..], b"370" | b"064") {
            return None;
        }
        match (family, rest[0]) {
            (b"CKD_", b'P') => Some(Role::Plain),
            (b"CKD_" | b"FBA_", b'C') => Some(Role::Base),
            (b"CKD_" | b"FBA_", b'S') => Some(Role::Shadow),
            (b"CKD_" | b"FBA_", b'V') => Some(Role::Sidecar),
            _ => None,
        }
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self(bytes[..DEVICE_HEADER_BYTES].try_into().expect("the slice has that length"))
    }

    pub fn is_64_bit(&self) -> bool {
        &self.0[5..8] == b"064"
    }

    /// The geometry, which bounds every later size, for a volume of one cylinder.
    pub fn ckd(&self, path: &Path) -> Result<Ckd> {
        let ckd = Ckd {
            device_code: self.0[DEVICE_CODE],
            heads: Little.get(&self.0[HEADS]) as u32,
            cylinders: 1,
            track_bytes: Little.get(&self.0[TRACK_BYTES]) as u32,
        };
        match ckd.odd_field() {
            Some((field, offset, value)) => bad(path, field, offset as usize, value),
            None => Ok(ckd),
        }
    }

    /// This file's number in a multi-file volume, and its last cylinder unless it is the last file.
    pub fn part(&self) -> (u8, u16) {
        (self.0[SEQUENCE], Little.get(&self.0[LAST_CYLINDER]) as u16)
    }

    pub fn set_part(&mut self, sequence: u8, last_cylinder: u16) {
        self.0[SEQUENCE] = sequence;
        Little.put(&mut self.0[LAST_CYLINDER], last_cylinder.into());
    }
}

/// The space accounts of a compressed file. They are stale while it is marked as opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub free_list_offset: u64,
    /// Free extents and slack.
    pub free_bytes: u64,
    pub largest_free_bytes: u64,
    pub free_extents: u64,
    pub slack_bytes: u64,
}

/// Both headers of a compressed file.
#[derive(Clone, Debug)]
pub struct Header {
    pub device: DeviceHeader,
    pub role: Role,
    pub geometry: Geometry,
    pub layout: Layout,
    pub l1_entries: u32,
    pub opened: bool,
    pub totals: Totals,
    pub null_format: NullFormat,
    pub compression: Compression,
    other_options: u8,
}

impl Header {
    pub fn new(
        geometry: Geometry,
        role: Role,
        layout: Layout,
        like: Option<&DeviceHeader>,
    ) -> Self {
        let mut header = Self {
            device: DeviceHeader::new(geometry, role, layout.is_64_bit, like),
            role,
            geometry,
            layout,
            l1_entries: 0,
            opened: false,
            totals: Totals::default(),
            null_format: NullFormat::EndOfFile,
            compression: Compression::default(),
            other_options: u8::from(!layout.is_64_bit),
        };
        header.l1_entries = header.entries().div_ceil(TABLE_TRACKS);
        header
    }

    /// The header of an empty 64-bit file that is otherwise like this one.
    pub fn widened(&self) -> Self {
        let layout = Layout { is_64_bit: true, ..self.layout };
        let empty = Self::new(self.geometry, self.role, layout, Some(&self.device));
        Self { null_format: self.null_format, compression: self.compression, ..empty }
    }

    /// `raw` is the file's first 1024 bytes.
    pub fn parse(path: &Path, raw: &[u8]) -> Result<Self> {
        let role = DeviceHeader::role_of(raw).filter(|&role| role != Role::Plain);
        let role = role.ok_or_else(|| ImageError::Foreign { path: path.into() })?;
        let newest = if role == Role::Sidecar { SIDECAR_VERSION } else { HERCULES_VERSION };
        let version = &raw[VERSION];
        if version[..2] > newest[..2] {
            let version = format!("{}.{}.{}", version[0], version[1], version[2]);
            return Err(ImageError::Version { path: path.into(), version });
        }
        let device = DeviceHeader::copy_of(raw);
        let order = if raw[OPTIONS] & OPTION_BIG_ENDIAN == 0 { Little } else { Big };
        let layout = Layout { order, is_64_bit: device.is_64_bit() };
        let at = Offsets::of(layout.is_64_bit);
        // Little-endian even in a big-endian file.
        let capacity = Little.get(&raw[at.capacity..][..4]) as u32;
        let geometry = match &raw[..3] {
            b"FBA" if capacity == 0 => return bad(path, "sector count", at.capacity, capacity),
            b"FBA" => Geometry::Fba { sectors: capacity },
            _ if (1..=CYLINDERS_MAX).contains(&capacity) => {
                Geometry::Ckd(Ckd { cylinders: capacity, ..device.ckd(path)? })
            }
            _ => return bad(path, "cylinder count", at.capacity, capacity),
        };
        let word = |index| {
            order.get(&raw[at.totals + index * layout.word_bytes()..][..layout.word_bytes()])
        };
        let Some(method) = Method::from_code(raw[at.method]) else {
            return bad(path, "compression code", at.method, raw[at.method]);
        };
        let level = u32::try_from(order.get(&raw[at.level..][..2]) as i16).ok();
        let header = Self {
            device,
            role,
            geometry,
            layout,
            l1_entries: order.get(&raw[L1_ENTRIES]) as u32,
            opened: raw[OPTIONS] & OPTION_OPENED != 0,
            totals: Totals {
                size_bytes: word(0),
                used_bytes: word(1),
                free_list_offset: word(2),
                free_bytes: word(3),
                largest_free_bytes: word(4),
                free_extents: word(5),
                slack_bytes: word(6),
            },
            null_format: NullFormat::from_code(raw[at.null_format].into())
                .unwrap_or(NullFormat::EndOfFile),
            compression: Compression { method, level },
            other_options: raw[OPTIONS] & !(OPTION_OPENED | OPTION_BIG_ENDIAN),
        };
        let needed = header.entries().div_ceil(TABLE_TRACKS);
        if !(needed..=needed + 1).contains(&header.l1_entries) {
            return bad(path, "count of lookup tables", L1_ENTRIES.start, header.l1_entries);
        }
        Ok(header)
    }

    pub fn encode(&self) -> Vec<u8> {
        let (order, at) = (self.layout.order, Offsets::of(self.layout.is_64_bit));
        let mut raw = self.device.0.to_vec();
        raw.resize(HEADERS_BYTES, 0);
        let version = if self.role == Role::Sidecar { SIDECAR_VERSION } else { HERCULES_VERSION };
        raw[VERSION].copy_from_slice(&version);
        raw[OPTIONS] = self.other_options
            | OPTION_WRITTEN
            | if self.opened { OPTION_OPENED } else { 0 }
            | if order == Big { OPTION_BIG_ENDIAN } else { 0 };
        order.put(&mut raw[L1_ENTRIES], self.l1_entries.into());
        order.put(&mut raw[L2_ENTRIES], TABLE_TRACKS.into());
        let capacity = match self.geometry {
            Geometry::Ckd(ckd) => ckd.cylinders,
            Geometry::Fba { sectors } => sectors,
        };
        Little.put(&mut raw[at.capacity..][..4], capacity.into());
        let totals = self.layout.encode_words(&[
            self.totals.size_bytes,
            self.totals.used_bytes,
            self.totals.free_list_offset,
            self.totals.free_bytes,
            self.totals.largest_free_bytes,
            self.totals.free_extents,
            self.totals.slack_bytes,
        ]);
        raw[at.totals..][..totals.len()].copy_from_slice(&totals);
        raw[at.null_format] = self.null_format as u8;
        raw[at.method] = self.compression.method as u8;
        order.put(&mut raw[at.level..][..2], self.compression.level.map_or(u64::MAX, u64::from));
        raw
    }

    /// The table entries in use. A sidecar has one more, for the flat image's device header.
    pub fn entries(&self) -> u32 {
        self.geometry.tracks() + u32::from(self.role == Role::Sidecar)
    }

    /// Where the first-level table ends.
    pub fn data_offset(&self) -> u64 {
        HEADERS_BYTES as u64 + u64::from(self.l1_entries) * self.layout.word_bytes() as u64
    }

    pub fn format(&self) -> Format {
        match (self.geometry.is_fba(), self.layout.is_64_bit) {
            (false, false) => Format::Cckd,
            (false, true) => Format::Cckd64,
            (true, false) => Format::Cfba,
            (true, true) => Format::Cfba64,
        }
    }
}
