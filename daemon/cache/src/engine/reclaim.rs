//! Rebuilding a volume's record from its FEDs, when the state directory is lost.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;

use super::{CreateOptions, Engine};
use crate::catalog::{Catalog, FedRecord, LinkRecord, VolumeRecord, links_digest};
use crate::error::CacheError;
use crate::fed::{Half, Header};
use crate::format::{DirectoryEntry, Superblock};

/// The fullest of a FED's entries for a volume with this name and BED, if it has any buffers.
/// Each comes with its count of buffers.
fn choose_entry(
    entries: impl Iterator<Item = (DirectoryEntry, u32)>,
    name: &VolumeName,
    bed: &str,
) -> Option<DirectoryEntry> {
    let ours = entries.filter(|(entry, _)| entry.name == name.as_str() && entry.bed == bed);
    let (fullest, buffers) = ours.max_by_key(|&(_, buffers)| buffers)?;
    // An empty one matters only as part of a set.
    (buffers > 0 || fullest.links > 1).then_some(fullest)
}

impl Engine {
    /// If `feds` hold a volume with this name and BED, enrols and starts it, and returns true.
    pub async fn reclaim(
        &self,
        name: &VolumeName,
        bed: &str,
        feds: &[String],
    ) -> Result<bool, CacheError> {
        let _topology = self.topology.acquire(1).await;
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
        let link = |(fed, entry): &(FedRecord, DirectoryEntry)| LinkRecord {
            id: entry.link,
            fed: fed.id,
            weight_bytes: fed.size_bytes,
            dropped_out: false,
        };
        let record = VolumeRecord {
            id: first.volume,
            size_bytes: first.bed_bytes,
            links: found.iter().map(link).collect(),
            stripe_bytes: 1 << first.stripe_shift,
            ..self.plan_volume(name.clone(), bed.to_owned(), CreateOptions::default()).await?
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
            return Ok(choose_entry(entries, name, bed).map(|entry| (record, entry)));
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
        let Some(entry) = choose_entry(entries, name, bed) else { return Ok(None) };
        if loaded.on_device.durable.mirrored {
            return Err(CacheError::Refused(format!(
                "{device} is one half of a mirror and may be the stale one; compare their commits with `admvdisk fed dump`, and run `admvdisk fed rescue` on the newer"
            )));
        }
        Ok(Some((FedRecord::new(id, device, &geometry, false), entry)))
    }
}
