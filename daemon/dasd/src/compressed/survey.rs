//! Reads all lookup tables of a compressed file, trusting none of them.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};

use super::space::{Owner, Piece};
use crate::error::{Damage, ImageError, Result, TrackFault};
use crate::format::track::HOME_BYTES;
use crate::format::{BELOW, Entry, HEADERS_BYTES, Header, Role, TABLE_TRACKS};
use crate::fs::File;

const READS_IN_FLIGHT: usize = 16;

pub struct Survey {
    pub header: Header,
    pub file_bytes: u64,
    pub l1: Vec<u64>,
    /// The second-level tables that could be read.
    pub tables: BTreeMap<u32, Vec<Entry>>,
    /// What lies inside the file and overlaps nothing found before it.
    pub pieces: BTreeMap<u64, Piece>,
    pub damage: Vec<Damage>,
}

impl Survey {
    /// Fails only if the headers or the first-level table are unusable.
    pub async fn take(file: &dyn File) -> Result<Self> {
        let file_bytes = file.length().await?;
        let need = |wanted_bytes| {
            if file_bytes < wanted_bytes {
                let damage = Damage::Truncated { file_bytes, wanted_bytes };
                return Err(ImageError::damaged(file.path(), damage));
            }
            Ok(())
        };
        need(HEADERS_BYTES as u64)?;
        let header = Header::parse(file.path(), &file.read(0, HEADERS_BYTES).await?)?;
        need(header.data_offset())?;
        let l1_bytes = header.data_offset() as usize - HEADERS_BYTES;
        let l1 = header.layout.decode_words(&file.read(HEADERS_BYTES as u64, l1_bytes).await?);
        let (tables, pieces, damage) = Default::default();
        let mut survey = Self { header, file_bytes, l1, tables, pieces, damage };

        let layout = survey.header.layout;
        let reads = survey.claim_tables().into_iter().map(|(index, offset)| async move {
            Ok::<_, ImageError>((index, file.read(offset, layout.table_bytes()).await?))
        });
        let mut reads = stream::iter(reads).buffered(READS_IN_FLIGHT);
        while let Some(read) = reads.next().await {
            let (index, bytes) = read?;
            let entries = layout.decode_table(&bytes);
            for (track, &entry) in (index * TABLE_TRACKS..).zip(&entries) {
                survey.claim_track(track, entry);
            }
            survey.tables.insert(index, entries);
        }
        let wanted_bytes = survey.header.totals.size_bytes;
        if !survey.header.opened && file_bytes < wanted_bytes {
            survey.damage.push(Damage::Truncated { file_bytes, wanted_bytes });
        }
        Ok(survey)
    }

    /// `None` if the track's table is lost.
    pub fn entry(&self, track: u32) -> Option<Entry> {
        let index = track / TABLE_TRACKS;
        match self.l1[index as usize] {
            0 => Some(Entry::DEFAULT_NULL),
            BELOW => Some(Entry::Below),
            _ => Some(self.tables.get(&index)?[(track % TABLE_TRACKS) as usize]),
        }
    }

    pub fn contains(&self, offset: u64, bytes: u16) -> bool {
        offset >= self.header.data_offset()
            && offset.saturating_add(bytes.into()) <= self.file_bytes
    }

    fn claim_tables(&mut self) -> Vec<(u32, u64)> {
        let bytes = self.header.layout.table_bytes() as u16;
        let mut readable = Vec::new();
        for (index, offset) in (0..).zip(self.l1.clone()) {
            let first_track = index * TABLE_TRACKS;
            let outcome = match offset {
                0 => Ok(()),
                BELOW => self.check_below(first_track),
                _ => {
                    let piece = Piece { owner: Owner::Table(index), bytes, reserved_bytes: bytes };
                    let claimed = self.claim(offset, piece);
                    if claimed.is_ok() {
                        readable.push((index, offset));
                    }
                    claimed
                }
            };
            if let Err(fault) = outcome {
                self.damage.push(Damage::Table { first_track, offset, fault });
            }
        }
        readable
    }

    fn claim_track(&mut self, track: u32, entry: Entry) {
        let bytes_max = match self.header.role {
            Role::Sidecar => usize::MAX,
            _ => self.header.geometry.slot_bytes() + HOME_BYTES,
        };
        let (offset, outcome) = match entry {
            Entry::Null(_) => return,
            Entry::Below => (self.l1[(track / TABLE_TRACKS) as usize], self.check_below(track)),
            Entry::Image { offset, .. } if track >= self.header.entries() => {
                (offset, Err(TrackFault::Beyond))
            }
            Entry::Image { offset, bytes, reserved_bytes }
                if bytes > reserved_bytes || !(HOME_BYTES..=bytes_max).contains(&bytes.into()) =>
            {
                (offset, Err(TrackFault::Length))
            }
            Entry::Image { offset, bytes, reserved_bytes } => {
                let piece = Piece { owner: Owner::Track(track), bytes, reserved_bytes };
                (offset, self.claim(offset, piece))
            }
        };
        if let Err(fault) = outcome {
            self.damage.push(Damage::Track { track, offset, fault });
        }
    }

    fn check_below(&self, track: u32) -> Result<(), TrackFault> {
        let dangles = self.header.role == Role::Base && track < self.header.entries();
        if dangles { Err(TrackFault::NoLowerFile) } else { Ok(()) }
    }

    fn claim(&mut self, offset: u64, piece: Piece) -> Result<(), TrackFault> {
        if !self.contains(offset, piece.bytes) {
            return Err(TrackFault::Outside);
        }
        let end = offset + u64::from(piece.reserved_bytes);
        if let Some((&other, before)) = self.pieces.range(..end).next_back()
            && other + u64::from(before.reserved_bytes) > offset
        {
            return Err(TrackFault::Overlaps(other));
        }
        self.pieces.insert(offset, piece);
        Ok(())
    }
}
