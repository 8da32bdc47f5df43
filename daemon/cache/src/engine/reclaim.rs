//! Rebuilding a volume's record from its FEDs, when the state directory is lost.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;

use super::{CreateOptions, Engine};
use crate::CacheError;
use crate::catalog::{Catalog, FedRecord, LinkRecord, VolumeRecord, links_digest};
use crate::fed::{Half, Header, Table};
use crate::format::{Lease, Superblock};

/// The fullest lease in `table` of a volume with this name and BED, if it has any buffers.
fn lease_in(table: &Table, name: &VolumeName, bed: &str) -> Option<Lease> {
    let ours = table
        .tenants()
        .map(|(_, tenant)| tenant)
        .filter(|tenant| tenant.lease.name == name.as_str() && tenant.lease.bed == bed);
    let fullest = ours.max_by_key(|tenant| tenant.census.resident)?;
    // An empty one matters only as part of a set.
    (fullest.census.resident > 0 || fullest.lease.links > 1).then(|| fullest.lease.clone())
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
            found.extend(self.lease_on(device, name, bed).await?);
        }
        let Some((_, first)) = found.first().cloned() else { return Ok(false) };
        let digest = links_digest(found.iter().map(|(_, lease)| lease.link));
        let is_alike = |lease: &Lease| {
            (lease.volume, lease.links_digest, lease.stripe_shift)
                == (first.volume, digest, first.stripe_shift)
        };
        if !found.iter().all(|(fed, lease)| {
            is_alike(lease) && u64::from(fed.block_bytes) <= 1 << lease.stripe_shift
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
        let link = |(fed, lease): &(FedRecord, Lease)| LinkRecord {
            id: lease.link,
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

    async fn lease_on(
        &self,
        device: &str,
        name: &VolumeName,
        bed: &str,
    ) -> Result<Option<(FedRecord, Lease)>, CacheError> {
        let known = self.context.registry.get().fed_on(device).cloned();
        if let Some(record) = known {
            let fed = self.working_fed(record.id, &Rc::default()).await?;
            return Ok(lease_in(&fed.table.borrow(), name, bed).map(|lease| (record, lease)));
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
        let Some(lease) = lease_in(&loaded.table, name, bed) else { return Ok(None) };
        if loaded.journal.durable.mirrored {
            return Err(CacheError::Refused(format!(
                "{device} is one half of a mirror and may be the stale one; compare their commits with `admvdisk fed dump`, and run `admvdisk fed rescue` on the newer"
            )));
        }
        Ok(Some((FedRecord::new(id, device, &geometry, false), lease)))
    }
}
