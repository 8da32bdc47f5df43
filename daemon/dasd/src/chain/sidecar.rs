//! The sidecar: a file beside a base or shadow, for slots that the image cannot hold as they are.
//!
//! It is laid out as a 64-bit shadow whose images are [`Record`]s, and so commits as safely.

use std::path::{Path, PathBuf};

use crate::error::TrackFault;
use crate::format::codec::decompress;
use crate::format::{ByteOrder, Compression, Layout, Method, checksum};
use crate::fs::with_suffix;

pub const LAYOUT: Layout = Layout { order: ByteOrder::Little, is_64_bit: true };

const SUM: std::ops::Range<usize> = 0..8;
const KIND: usize = 8;
const TRACK: std::ops::Range<usize> = 9..13;
const UNDER: std::ops::Range<usize> = 13..21;
const BODY: usize = 21;

/// Room for a stream that is longer than what it holds.
const GROWTH_BYTES_MAX: usize = 2048;

pub fn name(image: &Path) -> PathBuf {
    with_suffix(image, ".vdm-sidecar")
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// The slot is being written. This copy holds, whatever the image has.
    Redo(Vec<u8>),
    /// The slot is the image's track XOR `difference`. Void once another program changes that track.
    Overlay { under: u64, difference: Vec<u8> },
}

fn xor(target: &mut [u8], other: &[u8]) {
    for (byte, other) in target.iter_mut().zip(other) {
        *byte ^= other;
    }
}

impl Record {
    pub fn overlay(slot: &[u8], mut under: Vec<u8>) -> Self {
        let sum = checksum(&under);
        xor(&mut under, slot);
        Self::Overlay { under: sum, difference: under }
    }

    /// The slot, given what the image has.
    pub fn apply(self, mut slot: Vec<u8>) -> Vec<u8> {
        match self {
            Self::Redo(whole) => return whole,
            Self::Overlay { under, difference } if under == checksum(&slot) => {
                xor(&mut slot, &difference);
            }
            Self::Overlay { .. } => {}
        }
        slot
    }

    pub fn encode(&self, track: u32) -> Vec<u8> {
        let (kind, under, body, level) = match self {
            // It lives for one batch, so compressing it would cost more than it saves.
            Self::Redo(slot) => (0, 0, slot, 0),
            Self::Overlay { under, difference } => (1, *under, difference, 3),
        };
        let mut raw = vec![0; BODY + body.len() + GROWTH_BYTES_MAX];
        let compression = Compression { method: Method::Zlib, level: Some(level) };
        let bytes = compression.compress(body, &mut raw[BODY..]).expect("zlib adds little");
        raw.truncate(BODY + bytes);
        raw[KIND] = kind;
        LAYOUT.order.put(&mut raw[TRACK], track.into());
        LAYOUT.order.put(&mut raw[UNDER], under);
        let sum = checksum(&raw[SUM.end..]);
        LAYOUT.order.put(&mut raw[SUM], sum);
        raw
    }

    /// Checks `raw`, and tells whether it is a [`Record::Redo`].
    pub fn is_redo(track: u32, raw: &[u8]) -> Result<bool, TrackFault> {
        if raw.len() < BODY || LAYOUT.order.get(&raw[SUM]) != checksum(&raw[SUM.end..]) {
            return Err(TrackFault::Checksum);
        }
        if LAYOUT.order.get(&raw[TRACK]) != u64::from(track) {
            return Err(TrackFault::Address);
        }
        if raw[KIND] > 1 { Err(TrackFault::Method) } else { Ok(raw[KIND] == 0) }
    }

    pub fn decode(track: u32, raw: &[u8], slot_bytes: usize) -> Result<Self, TrackFault> {
        let is_redo = Self::is_redo(track, raw)?;
        let mut body = vec![0; slot_bytes];
        if decompress(Method::Zlib, &raw[BODY..], &mut body)?.1 != slot_bytes {
            return Err(TrackFault::Length);
        }
        let under = LAYOUT.order.get(&raw[UNDER]);
        Ok(if is_redo { Self::Redo(body) } else { Self::Overlay { under, difference: body } })
    }
}
