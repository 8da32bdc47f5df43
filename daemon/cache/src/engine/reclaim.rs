//! Rebuilding a volume's record from its FEDs, when the state directory is lost.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;

use super::{CreateOptions, Engine};
use crate::catalog::{Catalog, FedRecord, JournalRecord, LinkRecord, VolumeRecord, links_digest};
use crate::error::CacheError;
use crate::fed::{Fed, Half, Header, Link};
use crate::format::{DirectoryEntry, Superblock};

/// The newest of a FED's entries for a volume with this name and BED, if it matters. Each comes with
/// its count of buffers. Entries that a new volume would hide or destroy are refused, and on a FED
/// that `is_unused` by the catalog, that is all of them.
fn choose_entry(
    entries: Vec<(DirectoryEntry, u32)>,
    (name, bed, fed): (&VolumeName, &str, &str),
    is_unused: bool,
) -> Result<Option<DirectoryEntry>, CacheError> {
    let matters = |(entry, buffers): &&(DirectoryEntry, u32)| {
        *buffers > 0 || entry.links > 1 || entry.read_only
    };
    let is_ours = |entry: &DirectoryEntry| entry.name == name.as_str() && entry.bed == bed;
    let ours = entries.iter().filter(|(entry, _)| is_ours(entry));
    if let Some(newest) = ours.max_by_key(|(entry, buffers)| (entry.generation, *buffers)) {
        return Ok(Some(newest).filter(matters).map(|(entry, _)| entry.clone()));
    }
    let others = entries.iter().filter(matters).map(|(entry, _)| entry);
    let Some(other) = others.filter(|it| is_unused || it.bed == bed).max_by_key(|it| it.bed == bed)
    else {
        return Ok(None);
    };
    let DirectoryEntry { name, bed, links, .. } = other;
    let rest = if *links > 1 { ", and a --fed for each of its other FEDs" } else { "" };
    Err(CacheError::Refused(format!(
        "{fed} caches volume {name} on {bed}, which is not in the state directory; to recover it, \
         start with `vdmcached --name {name} --bed {bed} --fed {fed}`{rest}"
    )))
}

impl Engine {
    /// If `feds` hold a volume with this name and BED, enrols and starts it, and returns true.
    pub async fn reclaim(
        &self,
        name: &VolumeName,
        bed: &str,
        feds: &[String],
    ) -> Result<bool, CacheError> {
        let _claim = self.claim(feds.iter().map(String::as_str).chain([name.as_str(), bed])).await;
        let mut found = Vec::new();
        for device in feds {
            found.extend(self.entry_on(device, name, bed).await?);
        }
        let Some((_, first)) = found.first().cloned() else { return Ok(false) };
        let digest = links_digest(found.iter().map(|(_, entry)| entry.link));
        let is_alike = |entry: &DirectoryEntry| {
            (entry.volume, entry.links_digest, entry.stripe_shift)
                == (first.volume, digest, first.stripe_shift)
        };
        if !found.iter().all(|(fed, entry)| {
            is_alike(entry) && u64::from(fed.block_bytes) <= 1 << entry.stripe_shift
        }) {
            return Err(CacheError::Refused(format!(
                "volume {name} had {} FEDs, and the {} given that hold it are not that set; name each once, or write each one's dirty data home with `admvdisk fed rescue`",
                first.links,
                found.len()
            )));
        }
        if first.dual {
            return Err(CacheError::Refused(format!(
                "volume {name} was dual-logged, and only its state directory knew which copy is up to date; run `admvdisk fed rescue` onto that one"
            )));
        }
        if let Some(renamed) = self.context.registry.get().volume(first.volume) {
            return Err(CacheError::Refused(format!(
                "those FEDs belong to the volume that is now named {}",
                renamed.name
            )));
        }
        // A FED that is behind this had dropped out, or is an earlier copy.
        let saved = found.iter().map(|(_, entry)| entry.saved_generation).max().unwrap_or(0);
        let link = |(fed, entry): &(FedRecord, DirectoryEntry)| LinkRecord {
            generation: saved,
            ..LinkRecord::new(entry.link, fed.id, fed.size_bytes)
        };
        let options = CreateOptions { read_only: first.read_only, ..CreateOptions::default() };
        let record = VolumeRecord {
            id: first.volume,
            size_bytes: first.bed_bytes,
            links: found.iter().map(link).collect(),
            stripe_bytes: 1 << first.stripe_shift,
            restored: true,
            journal: found
                .iter()
                .find_map(|(_, entry)| entry.journal.clone())
                .map(|(id, device)| JournalRecord { device, id, serial: 0 }),
            ..self.plan_volume(name.clone(), bed.to_owned(), options, true).await?
        };
        let feds = found
            .into_iter()
            .map(|(fed, _)| fed)
            .filter(|fed| self.context.registry.get().fed(fed.id).is_none())
            .collect();
        tracing::warn!(
            "volume {name} is not in the state directory; rebuilding it from its FEDs, with the default policy"
        );
        let enrolled = self.enrol(Catalog { volumes: vec![record], feds }).await;
        // A volume that is enrolled but down says why, and can be mended.
        enrolled.or_else(|error| self.volume(name).map(drop).or(Err(error))).map(|()| true)
    }

    /// Refuses a FED with dirty data for this BED under a link that the catalog has lost.
    pub(super) fn check_no_forgotten_data(
        &self,
        record: &VolumeRecord,
        fed: &Rc<Fed>,
    ) -> Result<(), CacheError> {
        let is_forgotten = |link: &Link| {
            let (catalog, directory) = (self.context.registry.get(), link.directory());
            let mut known = catalog.volumes.iter().flat_map(|volume| &volume.links);
            directory.bed == record.bed
                && link.holdings().has_unwritten()
                && known.all(|known| known.id != directory.link)
        };
        let Some(link) = fed.links().into_iter().find(is_forgotten) else { return Ok(()) };
        let (name, bed, fed) = (link.directory().name.clone(), &record.bed, fed.name());
        Err(CacheError::Refused(format!(
            "{fed} holds newer data for {bed}, from a volume that is not in the state directory; to \
             recover it, run `admvdisk remove {}` and start with \
             `vdmcached --name {name} --bed {bed} --fed {fed}`",
            record.name
        )))
    }

    async fn entry_on(
        &self,
        device: &str,
        name: &VolumeName,
        bed: &str,
    ) -> Result<Option<(FedRecord, DirectoryEntry)>, CacheError> {
        let known = self.context.registry.get().fed_on(device).cloned();
        if let Some(record) = known {
            let fed = self.working_fed(record.id, &Rc::default()).await?;
            let entries = fed
                .links()
                .into_iter()
                .map(|link| (link.directory().clone(), link.holdings().buffers));
            let chosen = choose_entry(entries.collect(), (name, bed, device), false)?;
            return Ok(chosen.map(|entry| (record, entry)));
        }
        // A device that is not a sound FED is for `link` to refuse or format.
        let Ok(half) = Half::open(&self.context, device, None, Rc::default()).await else {
            return Ok(None);
        };
        let read = async {
            let header = Header::read(&half).await?;
            Ok::<_, CacheError>((header.superblock, header.load(&half, false).await?))
        };
        let read = read.await;
        half.close().await;
        let Ok((Superblock { id, geometry }, loaded)) = read else { return Ok(None) };
        let entries =
            loaded.table.links().map(|(_, link)| (link.directory.clone(), link.census.resident));
        let chosen = choose_entry(entries.collect(), (name, bed, device), true)?;
        let Some(entry) = chosen else { return Ok(None) };
        if loaded.on_device.durable.mirrored {
            return Err(CacheError::Refused(format!(
                "{device} is one half of a mirror and may be the stale one; compare their commits with `admvdisk fed dump`, and run `admvdisk fed rescue` on the newer"
            )));
        }
        Ok(Some((FedRecord::new(id, device, &geometry, false), entry)))
    }
}
