//! What a volume says about itself: its layout, label, VTOC and partitions.

use std::ops::Range;

use crate::chain::Chain;
use crate::error::{ImageError, Result};
use crate::format::linux::{self, Blocks, DSCB_BYTES};
use crate::format::{Geometry, track};
use crate::options::ViewKind;

#[derive(Debug, Default)]
pub struct Label {
    /// Set if the dasd driver would accept this CKD volume.
    pub blocks: Option<Blocks>,
    /// Whether it is beyond doubt formatted for Linux.
    pub is_linux: bool,
    pub serial: Option<String>,
    pub vtoc_tracks: Option<Range<u32>>,
    /// In bytes of the blocks view. They are not checked against its size.
    pub partitions: Vec<Range<u64>>,
}

/// `None` for a track that does not exist or is damaged.
async fn read_if_sound(chain: &Chain, track: u64) -> Result<Option<Vec<u8>>> {
    if track >= chain.geometry.tracks().into() {
        return Ok(None);
    }
    match chain.read(track as u32).await {
        Err(ImageError::Damaged { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Label {
    pub async fn read(chain: &Chain) -> Result<Self> {
        let first = chain.read(0).await?;
        let heads = match chain.geometry {
            Geometry::Ckd(ckd) => ckd.heads,
            Geometry::Fba { sectors } => return Ok(Self::of_fba(&first[512..1024], sectors)),
        };
        let third = read_if_sound(chain, 2).await?.unwrap_or_default();
        let blocks = Blocks::detect(chain.geometry, &first, &third);
        let is_linux = blocks.is_some_and(|blocks| blocks.fills(&first));
        let mut label = Self { blocks, is_linux, ..Self::default() };
        let Some(record) = track::record(&first, 3) else { return Ok(label) };
        label.serial = linux::serial(&first[record.data.clone()]);
        let text = &first[record.key_and_data()];
        if let Some((track, record)) = linux::vtoc_address(text, heads) {
            if let Some(slot) = read_if_sound(chain, track).await? {
                label.read_vtoc(chain.geometry, heads, track as u32, record, &slot);
            }
        } else if let Some(blocks) = blocks.filter(|blocks| !blocks.is_cdl) {
            let disk_bytes = u64::from(chain.geometry.tracks()) * blocks.track_bytes() as u64;
            label.partitions.push(linux::sole_partition(text, Some(blocks), disk_bytes));
        }
        Ok(label)
    }

    pub fn default_view(&self, geometry: Geometry) -> ViewKind {
        if self.is_linux || geometry.is_fba() { ViewKind::Blocks } else { ViewKind::Tracks }
    }

    fn of_fba(sector: &[u8], sectors: u32) -> Self {
        let mut label = Self { serial: linux::serial(sector), ..Self::default() };
        if linux::vtoc_address(sector, 1).is_none() {
            label.partitions.push(linux::sole_partition(sector, None, u64::from(sectors) * 512));
        }
        label
    }

    fn read_vtoc(&mut self, geometry: Geometry, heads: u32, track: u32, first: u8, slot: &[u8]) {
        let dscb = |number| {
            let text = &slot[track::record(slot, number)?.key_and_data()];
            (text.len() == DSCB_BYTES).then(|| linux::dscb(text, heads))
        };
        let Some((4, extent)) = dscb(first) else { return };
        let is_sane = extent.contains(&track.into()) && extent.end <= geometry.tracks().into();
        self.vtoc_tracks =
            Some(if is_sane { extent.start as u32..extent.end as u32 } else { track..track + 1 });
        let Some(blocks) = self.blocks else { return };
        let track_bytes = blocks.track_bytes() as u64;
        for (format, tracks) in (first.saturating_add(2)..=u8::MAX).map_while(dscb) {
            match format {
                4 | 5 | 7 | 9 => {}
                1 | 8 => self.partitions.push(tracks.start * track_bytes..tracks.end * track_bytes),
                _ => break,
            }
        }
    }
}
