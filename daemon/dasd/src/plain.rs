//! An uncompressed volume: one FBA file, or one or more CKD files. Tracks are written in place.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::error::{Damage, ImageError, OnDamage, Result};
use crate::format::{Ckd, DEVICE_HEADER_BYTES, DeviceHeader, Geometry, Role, names};
use crate::fs::{File, FileSystem, all};
use crate::status::Traffic;

pub struct Part {
    pub file: Rc<dyn File>,
    pub first_track: u32,
    pub bytes: u64,
}

pub struct PlainVolume {
    pub geometry: Geometry,
    /// `None` for FBA.
    pub header: Option<DeviceHeader>,
    pub parts: Vec<Part>,
    pub traffic: RefCell<Traffic>,
    unsynced: Cell<bool>,
}

impl PlainVolume {
    pub fn new(geometry: Geometry, header: Option<DeviceHeader>, parts: Vec<Part>) -> Self {
        Self { geometry, header, parts, traffic: RefCell::default(), unsynced: false.into() }
    }

    pub async fn open_fba(file: Rc<dyn File>) -> Result<Self> {
        let bytes = file.length().await?;
        if bytes == 0 || !bytes.is_multiple_of(512) {
            let wanted_bytes = bytes.max(1).next_multiple_of(512);
            let damage = Damage::Truncated { file_bytes: bytes, wanted_bytes };
            return Err(ImageError::damaged(file.path(), damage));
        }
        let sectors = u32::try_from(bytes / 512).map_err(|_| ImageError::Unsuitable {
            path: file.path().into(),
            reason: "an FBA volume must be smaller than 2 TiB",
        })?;
        Ok(Self::new(Geometry::Fba { sectors }, None, vec![Part { file, first_track: 0, bytes }]))
    }

    /// Opens the other parts, if there are any, in the same mode as the first.
    pub async fn open_ckd(
        fs: &dyn FileSystem,
        first: Rc<dyn File>,
        on_damage: OnDamage,
    ) -> Result<Self> {
        let (header, shape, _) = examine(&*first, on_damage).await?;
        let (mut parts, mut cylinders, mut file) = (Vec::new(), 0, first.clone());
        loop {
            let (header, ckd, bytes) = examine(&*file, on_damage).await?;
            let (sequence, last_cylinder) = header.part();
            let damaged = |damage| Err(ImageError::damaged(file.path(), damage));
            if (Ckd { cylinders: shape.cylinders, ..ckd }) != shape {
                let (path, base) = (file.path().into(), first.path().into());
                return Err(ImageError::Unrelated {
                    path,
                    base,
                    reason: "its device type differs",
                });
            }
            if parts.is_empty() && (2..=names::PARTS_MAX).contains(&sequence.into()) {
                let reason = "this is a later part of a multi-file volume; name the first";
                return Err(ImageError::Unsuitable { path: file.path().into(), reason });
            }
            if usize::from(sequence) != parts.len() + 1 && !(sequence == 0 && parts.is_empty()) {
                let value = sequence.into();
                return damaged(Damage::Header { field: "file number", offset: 17, value });
            }
            let first_track = cylinders * ckd.heads;
            let first_cylinder = cylinders;
            cylinders += ckd.cylinders;
            let last_cylinder = u32::from(last_cylinder);
            // A first part of a single cylinder cannot be told from a last part.
            let is_last = last_cylinder == 0 || (parts.is_empty() && last_cylinder == cylinders);
            if !is_last && last_cylinder >= cylinders {
                let wanted = u64::from(last_cylinder + 1 - first_cylinder) * ckd.cylinder_bytes();
                let wanted_bytes = DEVICE_HEADER_BYTES as u64 + wanted;
                return damaged(Damage::Truncated { file_bytes: bytes, wanted_bytes });
            }
            let goes_on = last_cylinder + 1 == cylinders && parts.len() + 1 < names::PARTS_MAX;
            if cylinders > 1 << 16 || !(is_last || goes_on) {
                let value = last_cylinder.into();
                return damaged(Damage::Header { field: "last cylinder", offset: 18, value });
            }
            parts.push(Part { file, first_track, bytes });
            if is_last {
                break;
            }
            file = fs.open(&names::part(first.path(), parts.len() + 1), first.mode()).await?;
        }
        Ok(Self::new(Geometry::Ckd(Ckd { cylinders, ..shape }), Some(header), parts))
    }

    fn part_index(&self, track: u32) -> usize {
        self.parts.partition_point(|part| part.first_track <= track) - 1
    }

    /// The file and offset of a track, and how many bytes of that file lie from there on.
    pub fn locate(&self, track: u32) -> (&Rc<dyn File>, u64, u64) {
        let part = &self.parts[self.part_index(track)];
        let start = if self.header.is_some() { DEVICE_HEADER_BYTES as u64 } else { 0 };
        let offset =
            start + u64::from(track - part.first_track) * self.geometry.slot_bytes() as u64;
        (&part.file, offset, part.bytes.saturating_sub(offset))
    }

    pub async fn read(&self, track: u32) -> Result<Vec<u8>> {
        let (file, offset, room) = self.locate(track);
        let slot_bytes = self.geometry.slot_bytes();
        self.traffic.borrow_mut().track_reads += 1;
        // An FBA volume may end inside its last group, and a damaged one anywhere.
        let mut slot = file.read(offset, room.min(slot_bytes as u64) as usize).await?;
        slot.resize(slot_bytes, 0);
        Ok(slot)
    }

    pub async fn write(&self, tracks: Vec<(u32, Vec<u8>)>) -> Result<()> {
        self.unsynced.set(true);
        self.traffic.borrow_mut().track_writes += tracks.len() as u64;
        let mut by_part = vec![Vec::new(); self.parts.len()];
        for (track, mut slot) in tracks {
            let (_, offset, room) = self.locate(track);
            slot.truncate(room.min(slot.len() as u64) as usize);
            by_part[self.part_index(track)].push((offset, slot));
        }
        let by_part = self.parts.iter().zip(by_part).filter(|(_, writes)| !writes.is_empty());
        let writes = by_part.map(|(part, writes)| part.file.write_many(writes));
        all(writes).await.map(drop)
    }

    pub fn has_changes(&self) -> bool {
        self.unsynced.get()
    }

    pub async fn commit(&self) -> Result<()> {
        if self.unsynced.take() {
            all(self.parts.iter().map(|part| part.file.sync())).await?;
        }
        Ok(())
    }
}

/// A CKD file's header, the geometry of what it holds, and its length.
async fn examine(file: &dyn File, on_damage: OnDamage) -> Result<(DeviceHeader, Ckd, u64)> {
    let (file_bytes, wanted_bytes) = (file.length().await?, DEVICE_HEADER_BYTES as u64);
    let damaged = |damage| Err(ImageError::damaged(file.path(), damage));
    let Some(data_bytes) = file_bytes.checked_sub(wanted_bytes) else {
        return damaged(Damage::Truncated { file_bytes, wanted_bytes });
    };
    let header = DeviceHeader::copy_of(&file.read(0, DEVICE_HEADER_BYTES).await?);
    if DeviceHeader::role_of(&header.0) != Some(Role::Plain) {
        return Err(ImageError::Foreign { path: file.path().into() });
    }
    let ckd = header.ckd(file.path())?;
    let is_cut = !data_bytes.is_multiple_of(ckd.cylinder_bytes());
    if data_bytes == 0 || (is_cut && on_damage == OnDamage::Refuse) {
        let track = data_bytes / u64::from(ckd.track_bytes);
        return damaged(Damage::PartialCylinder { file_bytes, track });
    }
    let cylinders = data_bytes.div_ceil(ckd.cylinder_bytes()).min(1 << 20) as u32;
    Ok((header, Ckd { cylinders, ..ckd }, file_bytes))
}
