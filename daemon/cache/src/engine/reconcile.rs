//! Deciding, as a volume starts, whether its FEDs' buffers still belong to its BED.

use vdm_io::{ByteRange, DeviceInfo};

use crate::catalog::VolumeRecord;
use crate::fed::EVERYTHING;
use crate::format::{Entry, FormatError, Key, Witness};
use crate::volume::{Wiring, describe_change, observe};
use crate::{CacheError, Volume};

/// Drops the buffers that may not match the BED, or refuses to start.
pub async fn reconcile(
    volume: &Volume,
    record: &VolumeRecord,
    wiring: &Wiring,
    force: bool,
) -> Result<(), CacheError> {
    let (bed, on_bed) = (&*wiring.bed.device, || CacheError::device(&record.bed));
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
    if wiring.layout.links.len() > 1 {
        check_homes(wiring).await?;
    }
    let holder = bed.holder().await.map_err(on_bed())?;
    if let Some(holder) = holder.as_ref().filter(|holder| is_foreign(holder, record) && !force) {
        return Err(CacheError::HeldElsewhere { bed: record.bed.clone(), holder: holder.clone() });
    }
    let witness = match wiring.persistent_seats().next() {
        Some(_) => observe(bed, Default::default()).await.map_err(on_bed())?,
        None => Witness::default(),
    };
    let change =
        wiring.seats().find_map(|seat| describe_change(&seat.tenant().lease, size_bytes, &witness));
    if let Some(change) = &change {
        check_change(record, wiring, &witness, change, force).await?;
        let notice = format!("the BED {} {change}; its clean buffers were dropped", record.bed);
        tracing::warn!("volume {}: {notice}", record.name);
        volume.notice.replace(notice);
    }
    for seat in wiring.seats() {
        let intents = seat.tenant().lease.intents.clone();
        if change.is_some() || !intents.is_empty() {
            let is_suspect = |entry: &Entry| change.is_some() || intents.touches(entry.valid);
            seat.fed
                .purge(seat.tenant, EVERYTHING, |entry| !entry.dirty && is_suspect(entry))
                .await;
        }
    }
    // Only now, or a FED that had yet to be purged could miss that the BED has changed.
    for seat in wiring.seats() {
        seat.fed.table.borrow_mut().edit_lease(seat.tenant, |lease| lease.bed_bytes = size_bytes);
    }
    volume.watch.reset(witness);
    volume.watch.publish(wiring);
    wiring.commit().await.map_err(|source| CacheError::FedLost {
        fed: "a FED".into(),
        why: format!("it failed ({source})"),
    })?;

    let claimed = wiring.dirty_buffers() > 0;
    if (claimed || holder.is_some()) && !record.read_only {
        bed.set_holder(claimed.then(|| volume.holder_text())).await.map_err(on_bed())?;
    }
    volume.watch.claimed.set(claimed);
    if size_bytes != record.size_bytes {
        tracing::warn!(
            "volume {} now has {size_bytes} bytes, not {}",
            record.name,
            record.size_bytes
        );
        volume
            .save(|catalog| catalog.edit_volume(record.id, |record| record.size_bytes = size_bytes))
            .await?;
    }
    volume.info.set(DeviceInfo { size_bytes, ..volume.info.get() });
    Ok(())
}

/// Whether a BED's mark was made by another volume. See [`Volume::holder_text`].
pub fn is_foreign(holder: &str, record: &VolumeRecord) -> bool {
    !holder.ends_with(&format!("({})", record.id))
}

/// Refuses a changed BED that dirty data would be mixed with, or that is another volume's.
async fn check_change(
    record: &VolumeRecord,
    wiring: &Wiring,
    now: &Witness,
    change: &str,
    force: bool,
) -> Result<(), CacheError> {
    let (bed, size_bytes) = (record.bed.clone(), wiring.bed.device.info().size_bytes);
    for seat in wiring.seats() {
        let mut fits = true;
        let past_end = async |entries: &[Entry]| {
            fits &= entries.iter().all(|entry| entry.valid.end <= size_bytes);
            fits
        };
        seat.fed
            .visit(seat.tenant, ByteRange { start: size_bytes, ..EVERYTHING }, true, past_end)
            .await;
        let table = seat.fed.table.borrow();
        let tenant = table.tenant(seat.tenant);
        let is_new =
            !force && now.identity.is_some() && now.identity != tenant.lease.witness.identity;
        if let Some((_, other)) = table
            .tenants()
            .find(|(_, other)| is_new && other.lease.witness.identity == now.identity)
        {
            return Err(CacheError::BedSwapped { bed, owner: other.lease.name.clone() });
        }
        if tenant.census.dirty > 0 && !(force && fits) {
            let change = if fits {
                change.to_owned()
            } else {
                format!("{change}, too small for even --force")
            };
            return Err(CacheError::BedChanged {
                bed,
                change,
                fed: seat.fed.name(),
                dirty_bytes: tenant.dirty_bytes,
            });
        }
    }
    Ok(())
}

/// A buffer on a FED that is not its block's home would be neither read nor written back.
async fn check_homes(wiring: &Wiring) -> Result<(), CacheError> {
    for seat in wiring.seats() {
        let mut all_home = true;
        let look = async |entries: &[Entry]| {
            let is_home = |entry: &Entry| {
                wiring.home(entry.valid.start).is_some_and(|home| std::ptr::eq(home, seat))
            };
            all_home &= entries.iter().all(is_home);
            all_home
        };
        seat.fed.visit(seat.tenant, EVERYTHING, false, look).await;
        if !all_home {
            let damage =
                FormatError::Damaged("it holds blocks that belong on another of the volume's FEDs");
            return Err(CacheError::format(&seat.fed.name())(damage));
        }
    }
    Ok(())
}
