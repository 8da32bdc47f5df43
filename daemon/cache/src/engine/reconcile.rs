//! Deciding, as a volume starts, whether its FEDs' buffers still belong to its BED.

use vdm_io::{ByteRange, DeviceInfo};

use crate::backing::Devices;
use crate::catalog::VolumeRecord;
use crate::dual::begin_levelling;
use crate::error::CacheError;
use crate::fed::EVERYTHING;
use crate::format::{Entry, FormatError, Key, Witness};
use crate::guard::{is_foreign, observe};
use crate::volume::{Reconciled, Volume};

/// Drops the buffers that may not match the BED, or refuses to start.
pub async fn reconcile(
    volume: &Volume,
    record: &VolumeRecord,
    devices: &Devices,
    force: bool,
) -> Result<Reconciled, CacheError> {
    let (bed, on_bed) = (&*devices.bed.device, || CacheError::device(&record.bed));
    let DeviceInfo { size_bytes, read_only, .. } = bed.info();
    if !(1..=Key::VOLUME_BYTES_MAX).contains(&size_bytes) || (read_only && !record.read_only) {
        return Err(CacheError::Refused(format!(
            "{} is now read-only, empty or over 1 EiB; put it back as it was and run `admvdisk recover`",
            record.bed
        )));
    }
    // What a killed process left unsynced is about to be read, and must not change after that.
    if !record.read_only {
        bed.sync().await.map_err(on_bed())?;
    }
    if record.strays_under.is_some_and(|digest| digest != record.links_digest()) {
        // A link was cut off since a move was interrupted, so strays may be at home now.
        for link in devices.links() {
            link.purge(EVERYTHING, |entry| !entry.dirty).await;
        }
    }
    if devices.layout.homes.len() > 1 {
        devices.drop_strays().await;
        check_homes(devices).await?;
    }
    let holder = bed.holder().await.map_err(on_bed())?;
    if let Some(holder) = holder.as_ref().filter(|holder| is_foreign(holder, record.id) && !force) {
        return Err(CacheError::HeldElsewhere { bed: record.bed.clone(), holder: holder.clone() });
    }
    let directories: Vec<_> = devices.links().map(|link| link.directory().clone()).collect();
    let remembered = || directories.iter().map(|entry| (entry.bed_bytes, &entry.witness));
    let mut sighting = observe(bed, remembered()).await.map_err(on_bed())?;
    let change = remembered().find_map(|(size_bytes, then)| sighting.change_from(size_bytes, then));
    if let Some(change) = &change {
        check_change(record, devices, &sighting.witness(), change, force).await?;
        let notice = format!("the BED {} {change}; its clean buffers were dropped", record.bed);
        tracing::warn!("volume {}: {notice}", record.name);
        volume.lifecycle().notice(notice);
    }
    for link in devices.links() {
        let intents = link.directory().intents.clone();
        if change.is_some() || !intents.is_empty() {
            let is_suspect = |entry: &Entry| change.is_some() || intents.touches(entry.valid);
            link.purge(EVERYTHING, |entry| !entry.dirty && is_suspect(entry)).await;
        }
    }
    if begin_levelling(bed) {
        // Where a crash left the copies different, what we saw holds for one of them only.
        sighting = observe(bed, remembered()).await.map_err(on_bed())?;
    }
    let witness = match devices.persistent_links().next() {
        Some(_) => sighting.witness(),
        // There is nowhere to keep more, so no write need wait for it.
        None => Witness { identity: sighting.witness().identity, ..Witness::default() },
    };
    Ok(Reconciled {
        devices: devices.clone(),
        witness,
        was_marked: holder.is_some(),
        is_forced: force,
    })
}

/// Refuses a changed BED that dirty data would be mixed with, or that is another volume's.
async fn check_change(
    record: &VolumeRecord,
    devices: &Devices,
    now: &Witness,
    change: &str,
    force: bool,
) -> Result<(), CacheError> {
    let (bed, size_bytes) = (record.bed.clone(), devices.bed.device.info().size_bytes);
    for link in devices.links() {
        let mut fits = !link.has_discards(ByteRange { start: size_bytes, ..EVERYTHING });
        let past_end = async |entries: &[Entry]| {
            fits &= entries.iter().all(|entry| entry.valid.end <= size_bytes);
            fits
        };
        link.visit(ByteRange { start: size_bytes, ..EVERYTHING }, true, past_end).await;
        let is_new =
            !force && now.identity.is_some() && now.identity != link.directory().witness.identity;
        let mut others = link.fed.links().into_iter();
        if let Some(other) =
            others.find(|other| is_new && other.directory().witness.identity == now.identity)
        {
            return Err(CacheError::BedSwapped { bed, owner: other.directory().name.clone() });
        }
        if link.holdings().has_unwritten() && !(force && fits) {
            let change = if fits {
                change.to_owned()
            } else {
                format!("{change}, too small for even --force")
            };
            return Err(CacheError::BedChanged {
                bed,
                change,
                fed: link.fed.name(),
                dirty_bytes: link.holdings().dirty_bytes + link.holdings().discard_bytes,
            });
        }
    }
    Ok(())
}

/// A dirty buffer on a FED that is not its block's home would be neither read nor written back.
async fn check_homes(devices: &Devices) -> Result<(), CacheError> {
    for link in devices.links() {
        let mut all_home = true;
        let look = async |entries: &[Entry]| {
            all_home &= entries.iter().all(|entry| devices.is_home(link, entry.valid.start));
            all_home
        };
        link.visit(EVERYTHING, true, look).await;
        if !all_home {
            let damage =
                FormatError::Damaged("it holds blocks that belong on another of the volume's FEDs");
            return Err(CacheError::format(&link.fed.name())(damage));
        }
    }
    Ok(())
}
