//! Checking, listing and rescuing a FED with no daemon and no state directory.

use std::fmt;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use serde::Serialize;
use vdm_io::{ByteRange, Device, DeviceError, IoFuture, Runtime, SharedBuf, ZeroMode};
use vdm_protocol::name::VolumeName;

use crate::catalog::Catalog;
use crate::context::Context;
use crate::error::CacheError;
use crate::fed::{EVERYTHING, Fed, Half, Header, Loaded, OpenFeds, Table, Take};
use crate::format::{Discard, DiscardKind, Entry, FormatError, Geometry, Witness, data_checksum};
use crate::guard::observe;
use crate::host::{Host, Role, Settings};
use crate::units::{BufferId, LinkIndex, Slot};

const FED: &str = "the FED";
const BED: &str = "the BED";
const READS_IN_FLIGHT: usize = 32;
/// The most damaged ranges that a report lists.
const LISTED_MAX: usize = 100;

/// Is told the bytes that are done and the bytes in all, after each buffer.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

#[derive(Clone, Debug, Serialize)]
pub struct VolumeReport {
    pub name: String,
    pub bed: String,
    pub bed_bytes: u64,
    pub feds_count: u16,
    pub allocated_buffers_count: u32,
    pub dirty_buffers_count: u32,
    pub dirty_bytes: u64,
    /// Trims and zeroes that have not reached the BED.
    pub pending_ranges_count: u32,
    pub pending_range_bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct DumpReport {
    pub format_version: u32,
    pub id: String,
    pub size_bytes: u64,
    pub block_bytes: u32,
    pub total_buffers_count: u32,
    /// Of two mirror halves, the one with the higher number is the newer.
    pub commit: u64,
    pub mirrored: bool,
    pub table_offset_bytes: u64,
    pub table_bytes: u64,
    pub data_offset_bytes: u64,
    /// Where changes are logged. It has no length in format 1.
    pub ring_offset_bytes: u64,
    pub ring_bytes: u64,
    pub volumes: Vec<VolumeReport>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct CheckReport {
    /// Damage to the metadata.
    pub problems: Vec<String>,
    /// What a crash leaves behind, and recovery deals with.
    pub notes: Vec<String>,
    pub checked_buffers_count: u64,
    pub dirty_buffers_count: u64,
    /// Trims and zeroes that have not reached the BED.
    pub pending_ranges_count: u64,
    pub damaged_clean_buffers_count: u64,
    pub damaged_dirty_buffers_count: u64,
    pub damaged_dirty_ranges: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct RescueOptions {
    /// Needed if the FED has dirty data of several volumes.
    pub volume: Option<VolumeName>,
    /// Go on although the BED has changed, or the FED's table is damaged.
    pub force: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct RescueReport {
    pub volume: String,
    pub written_bytes: u64,
    /// Of trims and zeroes.
    pub discarded_bytes: u64,
    pub damaged_buffers_count: u64,
    pub damaged_ranges: Vec<String>,
    /// The table was damaged, so dirty buffers may be missing or out of date.
    pub salvaged: bool,
}

impl CheckReport {
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty()
            && self.damaged_clean_buffers_count + self.damaged_dirty_buffers_count == 0
    }
}

impl RescueReport {
    pub fn is_complete(&self) -> bool {
        self.damaged_buffers_count == 0 && !self.salvaged
    }
}

async fn read_header(
    runtime: Rc<dyn Runtime>,
    fed: Rc<dyn Device>,
) -> Result<(Rc<Half>, Header), CacheError> {
    let half = Half::new(FED, fed, runtime, Rc::default());
    let header = Header::read(&half).await?;
    Ok((half, header))
}

fn entries<'a>(table: &'a Table, geometry: &Geometry) -> impl Iterator<Item = Entry> + use<'a> {
    (0..geometry.buffers).filter_map(|buffer| table.try_entry(BufferId(buffer)))
}

/// The entry's valid bytes, if they can be read and are right.
async fn read_entry(half: &Half, geometry: &Geometry, entry: &Entry) -> Option<SharedBuf> {
    let slot =
        half.read(ByteRange::at(geometry.slot_offset(entry.slot), geometry.bytes(1))).await.ok()?;
    let valid = entry.valid.within(geometry.block_range(entry.key.block()));
    (data_checksum(&slot) == entry.checksum).then(|| slot.share().slice(valid))
}

pub async fn dump(runtime: Rc<dyn Runtime>, fed: Rc<dyn Device>) -> Result<DumpReport, CacheError> {
    let (half, header) = read_header(runtime, fed).await?;
    let (geometry, Loaded { table, on_device, .. }) =
        (header.superblock.geometry, header.load(&half, false).await?);
    let volumes = table.links().map(|(index, link)| VolumeReport {
        name: link.directory.name.clone(),
        bed: link.directory.bed.clone(),
        bed_bytes: link.directory.bed_bytes,
        feds_count: link.directory.links,
        allocated_buffers_count: link.census.resident,
        dirty_buffers_count: link.census.dirty,
        dirty_bytes: link.dirty_bytes,
        pending_ranges_count: table.discards().count(index),
        pending_range_bytes: table.discards().bytes(index),
    });
    Ok(DumpReport {
        format_version: header.version,
        id: header.superblock.id.to_string(),
        size_bytes: geometry.size_bytes,
        block_bytes: geometry.block_bytes,
        total_buffers_count: geometry.buffers,
        commit: on_device.durable.epoch.0,
        mirrored: on_device.durable.mirrored,
        table_offset_bytes: geometry.paged_area().start,
        table_bytes: geometry.paged_area().bytes(),
        data_offset_bytes: geometry.slot_offset(Slot(0)).0,
        ring_offset_bytes: geometry.ring().start,
        ring_bytes: if header.version > 1 { geometry.ring().bytes() } else { 0 },
        volumes: volumes.collect(),
    })
}

#[deprecated = "use `check_with_progress`"]
pub async fn check(
    runtime: Rc<dyn Runtime>,
    fed: Rc<dyn Device>,
) -> Result<CheckReport, CacheError> {
    check_with_progress(runtime, fed, &|_, _| ()).await
}

/// Verifies the metadata and every buffer. It writes nothing.
pub async fn check_with_progress(
    runtime: Rc<dyn Runtime>,
    fed: Rc<dyn Device>,
    progress: Progress<'_>,
) -> Result<CheckReport, CacheError> {
    let (half, header) = read_header(runtime, fed).await?;
    let (geometry, mut report) = (header.superblock.geometry, CheckReport::default());
    let loaded = match header.load(&half, false).await {
        Err(CacheError::Format { source: damage @ FormatError::Damaged(_), .. }) => {
            return Ok(CheckReport { problems: vec![damage.to_string()], ..report });
        }
        loaded => loaded?,
    };
    report.problems = loaded.findings(&header).into_iter().map(String::from).collect();
    if loaded.rolled_back {
        report.notes.extend(report.problems.pop());
    }
    for (index, _) in loaded.table.links() {
        report.pending_ranges_count += u64::from(loaded.table.discards().count(index));
    }
    let buffer_bytes = u64::from(geometry.block_bytes);
    let total_bytes = entries(&loaded.table, &geometry).count() as u64 * buffer_bytes;
    let verify = async |entry: Entry| (entry, read_entry(&half, &geometry, &entry).await.is_some());
    let mut results =
        stream::iter(entries(&loaded.table, &geometry)).map(verify).buffered(READS_IN_FLIGHT);
    while let Some((entry, sound)) = results.next().await {
        report.checked_buffers_count += 1;
        progress(report.checked_buffers_count * buffer_bytes, total_bytes);
        report.dirty_buffers_count += u64::from(entry.dirty);
        report.damaged_clean_buffers_count += u64::from(!sound && !entry.dirty);
        report.damaged_dirty_buffers_count += u64::from(!sound && entry.dirty);
        if !sound && entry.dirty && report.damaged_dirty_ranges.len() < LISTED_MAX {
            report.damaged_dirty_ranges.push(format!(
                "{} of {}",
                entry.valid,
                loaded.table.link(entry.key.link()).directory.name
            ));
        }
    }
    Ok(report)
}

#[deprecated = "use `rescue_with_progress`"]
pub async fn rescue(
    runtime: Rc<dyn Runtime>,
    fed: Rc<dyn Device>,
    bed: Rc<dyn Device>,
    options: RescueOptions,
) -> Result<RescueReport, CacheError> {
    rescue_with_progress(runtime, fed, bed, options, &|_, _| ()).await
}

/// Writes one volume's dirty data to `bed`, and then drops what was written from the FED, so that
/// a daemon can go on with both. A FED whose table is damaged is only read.
pub async fn rescue_with_progress(
    runtime: Rc<dyn Runtime>,
    fed: Rc<dyn Device>,
    bed: Rc<dyn Device>,
    options: RescueOptions,
    progress: Progress<'_>,
) -> Result<RescueReport, CacheError> {
    let (half, header) = read_header(runtime.clone(), fed).await?;
    let geometry = header.superblock.geometry;
    let loaded = match (header.load(&half, false).await, header.candidates().first()) {
        (Err(CacheError::Format { source: FormatError::Damaged(_), .. }), Some(&newest))
            if options.force =>
        {
            header
                .scan(&half, newest, Take::Salvage, false)
                .await?
                .expect("a salvage takes anything")
        }
        (loaded, _) => loaded?,
    };
    let index = choose_link(&loaded.table, options.volume.as_ref())?;
    let (directory, dirty_bytes) =
        (loaded.table.link(index).directory.clone(), loaded.table.link(index).dirty_bytes);
    let mut dirty: Vec<Entry> = entries(&loaded.table, &geometry)
        .filter(|entry| entry.dirty && entry.key.link() == index)
        .collect();
    dirty.sort_by_key(|entry| entry.valid);
    let mut report = RescueReport {
        volume: directory.name.clone(),
        salvaged: loaded.take == Take::Salvage,
        ..RescueReport::default()
    };
    let discards: Vec<_> = loaded.table.discards().within(index, EVERYTHING).collect();
    let ends =
        [dirty.last().map(|last| last.valid.end), discards.last().map(|last| last.range.end)];
    let Some(end) = ends.into_iter().flatten().max() else { return Ok(report) };

    if let Some((_, journal)) = directory.journal.as_ref().filter(|_| !options.force) {
        return Err(CacheError::Refused(format!(
            "volume {} has a journal on {journal}, which a rescue would leave out of date; start the volume instead, or add --force and never replay that journal",
            directory.name
        )));
    }
    let size_bytes = bed.info().size_bytes;
    let sighting = observe(&*bed, [(directory.bed_bytes, &directory.witness)]).await;
    let sighting = sighting.map_err(CacheError::device(BED))?;
    let witness = sighting.witness();
    if let Some(change) = sighting
        .change_from(directory.bed_bytes, &directory.witness)
        .filter(|_| !options.force || end > size_bytes)
    {
        return Err(CacheError::Refused(format!(
            "this BED {change}. The FED holds {dirty_bytes} dirty bytes for {}, of {} bytes; name that device, or add --force to lay them over this one",
            directory.bed, directory.bed_bytes
        )));
    }
    let is_vouched_for = directory.witness.change_stamp.is_some() && witness.change_stamp.is_some();
    if loaded.on_device.durable.mirrored && !is_vouched_for && !options.force {
        return Err(CacheError::Refused(format!(
            "this FED is one half of a mirror, at commit {}, and its data may be older than the BED's. \
             If `admvdisk fed dump` shows no higher commit on the other half, add --force",
            loaded.on_device.durable.epoch.0
        )));
    }
    // Written to a copy of the BED, the data is still missing from the BED itself.
    let is_home =
        directory.witness.identity.zip(witness.identity).is_none_or(|(then, now)| then == now);
    let mut writable = None;
    if is_home && !report.salvaged && !half.device.info().read_only {
        let context = Context::new(runtime, Rc::new(NoHost), Settings::default());
        half.device.sync().await.map_err(CacheError::device(FED))?;
        let fed = Fed::resume(&context, &OpenFeds::default(), &header, vec![half.clone()], loaded)
            .await?;
        let link = fed.link(directory.link).expect("it was chosen from this table");
        // The clean buffers may not match this BED, and our own writes must not look like a stranger's.
        link.purge(EVERYTHING, |entry| !entry.dirty).await;
        link.edit_directory(|directory| {
            directory.witness =
                Witness { identity: directory.witness.identity, ..Witness::default() }
        });
        fed.commit().await.map_err(CacheError::device(FED))?;
        // A migration moves some blocks, and drops only clean ones.
        for entry in &mut dirty {
            *entry = link.entry_at(entry.valid.start).expect("a dirty buffer stays");
        }
        writable = Some((fed, link));
    }

    // An entry is newer than the range that it lies in.
    for Discard { range, kind } in discards {
        if kind == DiscardKind::Trim {
            // A trim is only a hint.
            let _ = bed.trim(range).await;
        } else {
            let mode = ZeroMode { no_hole: kind == DiscardKind::ZeroAllocated, fast_only: false };
            bed.zero(range, mode)
                .await
                .map_err(|source| CacheError::WriteBack { range, source })?;
        }
        report.discarded_bytes += range.bytes();
    }
    let write = async |entry: &Entry| match read_entry(&half, &geometry, entry).await {
        Some(data) => (*entry, Some(bed.write(entry.valid.offset(), data).await)),
        None => (*entry, None),
    };
    let (mut results, mut failure, mut damaged) =
        (stream::iter(&dirty).map(write).buffered(READS_IN_FLIGHT), None, Vec::new());
    let mut done_bytes = 0;
    while let Some((entry, written)) = results.next().await {
        done_bytes += entry.valid.bytes();
        progress(done_bytes, dirty_bytes);
        match written {
            Some(Ok(())) => report.written_bytes += entry.valid.bytes(),
            Some(Err(source)) => {
                _ = failure.get_or_insert(CacheError::WriteBack { range: entry.valid, source })
            }
            None => damaged.push(entry.valid),
        }
    }
    failure.map_or(Ok(()), Err)?;
    bed.sync().await.map_err(CacheError::device(BED))?;
    report.damaged_buffers_count = damaged.len() as u64;
    report.damaged_ranges = damaged.iter().take(LISTED_MAX).map(ByteRange::to_string).collect();
    if report.is_complete() && directory.links == 1 {
        bed.set_holder(None).await.map_err(CacheError::device(BED))?;
    }
    if let Some((fed, link)) = writable {
        // The other copy of a dual-logged BED still needs the data.
        if !directory.dual {
            link.set_discard(EVERYTHING, None).expect("clearing whole rows needs no room");
        }
        link.purge(EVERYTHING, |entry| {
            !directory.dual && damaged.binary_search(&entry.valid).is_err()
        })
        .await;
        fed.commit().await.map_err(CacheError::device(FED))?;
        fed.close().await;
    }
    Ok(report)
}

fn choose_link(table: &Table, name: Option<&VolumeName>) -> Result<LinkIndex, CacheError> {
    let mut candidates: Vec<_> = table
        .links()
        .filter(|(_, link)| name.is_none_or(|name| link.directory.name == name.as_str()))
        .collect();
    if candidates.iter().any(|&(index, _)| table.holdings(index).has_unwritten()) {
        candidates.retain(|&(index, _)| table.holdings(index).has_unwritten());
    } else {
        candidates.truncate(1);
    }
    match candidates.as_slice() {
        [(id, _)] => Ok(*id),
        [] => Err(CacheError::Refused("the FED holds no such volume; `admvdisk fed dump` lists those it has".into())),
        _ => Err(CacheError::Refused("the FED holds dirty data of several volumes; name one with --volume (`admvdisk fed dump` lists them)".into())),
    }
}

/// A rescued FED is in no catalog and opens no other device.
struct NoHost;

impl Host for NoHost {
    fn open<'a>(&'a self, _: &'a str, _: Role) -> IoFuture<'a, Rc<dyn Device>> {
        Box::pin(async { Err(DeviceError::Unsupported) })
    }

    fn save(&self, _: Catalog) -> IoFuture<'_, ()> {
        Box::pin(async { Err(DeviceError::Unsupported) })
    }
}

impl fmt::Display for DumpReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let half = if self.mirrored { ", one half of a mirror" } else { "" };
        writeln!(
            f,
            "FED {}, format {}, commit {}{half}",
            self.id, self.format_version, self.commit
        )?;
        write!(
            f,
            "{} bytes: {} buffers of {} bytes",
            self.size_bytes, self.total_buffers_count, self.block_bytes
        )?;
        for volume in &self.volumes {
            write!(
                f,
                "\nvolume {} on {} ({} bytes, {} FED(s)): ",
                volume.name, volume.bed, volume.bed_bytes, volume.feds_count
            )?;
            write!(
                f,
                "{} buffers, {} dirty ({} bytes)",
                volume.allocated_buffers_count, volume.dirty_buffers_count, volume.dirty_bytes
            )?;
            if volume.pending_ranges_count > 0 {
                let (count, bytes) = (volume.pending_ranges_count, volume.pending_range_bytes);
                write!(f, ", {count} pending trims and zeroes ({bytes} bytes)")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problems.iter().chain(&self.notes).try_for_each(|line| writeln!(f, "{line}"))?;
        self.damaged_dirty_ranges
            .iter()
            .try_for_each(|range| writeln!(f, "the only copy of {range} is damaged"))?;
        write!(
            f,
            "{}: checked {} buffers, {} of them dirty; {} clean and {} dirty ones are damaged",
            if self.is_sound() { "sound" } else { "DAMAGED" },
            self.checked_buffers_count,
            self.dirty_buffers_count,
            self.damaged_clean_buffers_count,
            self.damaged_dirty_buffers_count
        )?;
        if self.pending_ranges_count > 0 {
            write!(f, "; {} trims and zeroes are pending", self.pending_ranges_count)?;
        }
        Ok(())
    }
}

impl fmt::Display for RescueReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "wrote {} dirty bytes of volume {} to the BED", self.written_bytes, self.volume)?;
        if self.discarded_bytes > 0 {
            write!(f, ", and trimmed or zeroed {} bytes", self.discarded_bytes)?;
        }
        self.damaged_ranges
            .iter()
            .try_for_each(|range| write!(f, "\nlost {range}: the only copy is damaged"))?;
        if self.salvaged {
            write!(
                f,
                "\nthe FED's table is damaged, so other data may be missing or old; check the file system"
            )?;
        }
        Ok(())
    }
}
