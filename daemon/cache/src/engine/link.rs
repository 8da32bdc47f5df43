//! Linking a FED to a live volume.

use std::rc::Rc;

use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use super::Engine;
use crate::catalog::{FedRecord, LinkRecord, VolumeRecord};
use crate::fed::{Contents, Fed, Half, Standing, survey};
use crate::format::{FormatError, Geometry, Superblock};
use crate::units::Uid;
use crate::volume::{Layout, Link, Seat};
use crate::{CacheError, Volume};

const LINKS_MAX: usize = 16;
/// An upper bound, used to refuse a FED that would not fit in RAM.
const MEMORY_BYTES_PER_BUFFER: u64 = 40;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkOptions {
    pub fed: String,
    /// How much of the device a new FED takes. All of it by default.
    pub size_bytes: Option<u64>,
    /// By default 4 KiB, or more if the table would otherwise take over an eighth of RAM.
    pub block_bytes: Option<u32>,
    pub mirror: Option<String>,
    /// Format a device whatever it holds.
    pub force: bool,
}

impl Engine {
    /// Formats a new FED or joins one in use. For a FED that is linked already, adds or replaces
    /// its mirror.
    pub async fn link(&self, name: &VolumeName, options: LinkOptions) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        if !record.cached {
            return Err(CacheError::NoCache(name.clone()));
        }
        volume.up()?;
        let topology = self.topology.acquire(1).await;
        let known = self.context.registry.get().fed_on(&options.fed).cloned();
        match &options.mirror {
            Some(mirror) if *mirror == options.fed => {
                return Err(CacheError::Refused(
                    "a FED cannot be its own mirror; name a second device".into(),
                ));
            }
            Some(mirror) if !known.as_ref().is_some_and(|fed| fed.has_half(mirror)) => {
                self.check_device_is_free(mirror)?
            }
            _ => (),
        }
        let was_linked = known.as_ref().is_some_and(|fed| record.link_to(fed.id).is_some());
        if was_linked && options.mirror.is_none() {
            return Err(CacheError::AlreadyLinked { fed: options.fed, volume: name.clone() });
        } else if !was_linked && record.links.len() >= LINKS_MAX {
            return Err(CacheError::TooManyFeds(LINKS_MAX));
        }
        let fed = match &known {
            Some(known) => {
                check_same_shape(known, &options)?;
                self.working_fed(known.id, &Rc::default()).await?
            }
            None => self.format_fed(&options).await?,
        };
        if !was_linked {
            volume.busy_state.set(Some(CacheState::ChangingPolicy));
            let joined = self.join(&volume, &record, &fed).await;
            volume.busy_state.set(None);
            if joined.is_err() && self.context.registry.get().fed(fed.id()).is_none() {
                fed.close().await;
            }
            joined?;
        }
        drop(topology);
        if let Some(mirror) = &options.mirror
            && let Err(error) = fed.mirror_on(mirror, true, options.force).await
        {
            if !was_linked {
                // Whoever asks for a mirrored FED does not want the data on a single one.
                self.unlink_fed(&volume, fed.id(), false).await?;
            }
            return Err(error);
        }
        self.apply_dma(&volume).await
    }

    async fn format_fed(&self, options: &LinkOptions) -> Result<Rc<Fed>, CacheError> {
        self.check_device_is_free(&options.fed)?;
        if let Some(size_bytes) = options.size_bytes {
            // Before a file is made for nothing.
            self.geometry(size_bytes, options.block_bytes)
                .map_err(CacheError::format(&options.fed))?;
        }
        let half =
            Half::open(&self.context, &options.fed, options.size_bytes, Rc::default()).await?;
        match self.plan_fed(&half, options).await {
            Ok(geometry) => {
                Fed::format(
                    &self.context,
                    half,
                    Superblock { id: self.context.new_uid(), geometry },
                )
                .await
            }
            Err(error) => {
                half.close().await;
                Err(error)
            }
        }
    }

    async fn plan_fed(&self, half: &Half, options: &LinkOptions) -> Result<Geometry, CacheError> {
        let (device, info) = (options.fed.clone(), half.device.info());
        let size_bytes = options.size_bytes.unwrap_or(info.size_bytes);
        if info.read_only {
            return Err(CacheError::UnfitFed { device, why: "is read-only".into() });
        } else if size_bytes > info.size_bytes {
            return Err(CacheError::UnfitFed {
                device,
                why: format!("has only {} bytes, not {size_bytes}", info.size_bytes),
            });
        }
        let geometry =
            self.geometry(size_bytes, options.block_bytes).map_err(CacheError::format(&device))?;
        match survey(half).await? {
            Contents::Something(holds) if options.force => {
                tracing::warn!("formatting {device} destroys {holds}")
            }
            Contents::Something(holds) if !info.volatile => {
                return Err(CacheError::NotBlank { device, holds });
            }
            _ => (),
        }
        Ok(geometry)
    }

    pub(super) fn geometry(
        &self,
        size_bytes: u64,
        block_bytes: Option<u32>,
    ) -> Result<Geometry, FormatError> {
        let (min_bytes, memory_bytes) =
            (self.context.tuning.fed_bytes_min, self.context.settings.borrow().memory_bytes);
        if size_bytes < min_bytes {
            return Err(FormatError::TooSmall { size_bytes, min_bytes });
        }
        let memory_for =
            |block_bytes: u32| size_bytes / u64::from(block_bytes) * MEMORY_BYTES_PER_BUFFER;
        let mut sizes = (Geometry::BLOCK_BYTES_MIN.ilog2()..=Geometry::BLOCK_BYTES_MAX.ilog2())
            .map(|shift| 1 << shift);
        let block_bytes =
            block_bytes.or_else(|| sizes.find(|&size| memory_for(size) <= memory_bytes / 8));
        let geometry = Geometry::new(size_bytes, block_bytes.unwrap_or(Geometry::BLOCK_BYTES_MAX))?;
        match memory_for(geometry.block_bytes) > memory_bytes / 4 * 3 {
            true => Err(FormatError::TooManyBuffers(geometry.block_bytes)),
            false => Ok(geometry),
        }
    }

    /// Adds the volume to a FED's directory.
    pub(super) fn take_seat(
        &self,
        fed: &Rc<Fed>,
        record: &VolumeRecord,
        link: Uid,
    ) -> Result<Seat, CacheError> {
        let table = &mut *fed.table.borrow_mut();
        let tenant = table.add_tenant(self.lease(record, link)).or_else(|| {
            // An interrupted link leaves an empty place that no volume names.
            let catalog = self.context.registry.get();
            let is_named = |link| {
                catalog
                    .volumes
                    .iter()
                    .flat_map(|volume| &volume.links)
                    .any(|other| other.id == link)
            };
            let (orphan, _) = table
                .tenants()
                .find(|(_, tenant)| tenant.census.resident == 0 && !is_named(tenant.lease.link))?;
            table.remove_tenant(orphan);
            table.add_tenant(self.lease(record, link))
        });
        let full =
            || CacheError::DirectoryFull { fed: fed.name(), volumes_max: fed.geometry.tenants };
        Ok(Seat { fed: fed.clone(), tenant: tenant.ok_or_else(full)? })
    }

    /// The link exists once the catalog is saved. By then the new FED knows the volume, and the old
    /// ones durably hold no block that moves to it.
    async fn join(
        &self,
        volume: &Volume,
        record: &VolumeRecord,
        fed: &Rc<Fed>,
    ) -> Result<(), CacheError> {
        let link = LinkRecord {
            id: self.context.new_uid(),
            fed: fed.id(),
            weight_bytes: fed.geometry.size_bytes,
            dropped_out: false,
        };
        let seat = self.take_seat(fed, record, link.id)?;
        fed.commit().await.map_err(CacheError::device(&fed.name()))?;
        let stripe_bytes = record.stripe_bytes.max(seat.block_bytes());
        volume.lock_bytes.set(volume.lock_bytes.get().max(seat.block_bytes()));
        volume.rewire(|wiring| {
            let new = Link { record: link.clone(), seat: Some(seat.clone()) };
            wiring.next = Some(Layout {
                links: wiring.layout.links.iter().cloned().chain([new]).collect(),
                stripe_bytes,
            });
        });
        let switch = async {
            drop(volume.hold_requests().await);
            let wiring = volume.up()?;
            volume.vacate(|entry| wiring.is_moving(entry.valid.start)).await?;
            volume.make_durable().await?;
            let add = |record: &mut VolumeRecord| {
                record.links.push(link.clone());
                record.stripe_bytes = stripe_bytes;
            };
            let fed_record =
                FedRecord::new(fed.id(), &fed.halves()[0].name, &fed.geometry, fed.volatile);
            volume
                .save(|catalog| {
                    catalog.add_fed(fed_record);
                    catalog.edit_volume(record.id, add);
                })
                .await
        };
        if let Err(error) = switch.await {
            volume.rewire(|wiring| wiring.next = None);
            return Err(error);
        }

        let requests = volume.hold_requests().await;
        let working = volume.bed_work.acquire(1).await;
        seat.tenant().wake = volume.wake.clone();
        seat.set_standing(if volume.up().is_ok() { Standing::Active } else { Standing::Stuck });
        volume.rewire(|wiring| {
            wiring.layout = wiring.next.take().expect("set above, and we have the turn")
        });
        self.describe_on_feds(volume);
        volume.load_mode();
        let wiring = volume.wiring().ok_or(CacheError::Stopping)?;
        // Writes that went around the cache before now may still be unsynced.
        volume.watch.publish(&wiring);
        volume.tidy(&wiring, true).await;
        volume.make_durable().await?;
        drop((requests, working));
        volume.enforce_mode().await
    }
}

fn check_same_shape(known: &FedRecord, options: &LinkOptions) -> Result<(), CacheError> {
    let FedRecord { size_bytes, block_bytes, .. } = *known;
    if options.size_bytes.is_some_and(|size| size != size_bytes)
        || options.block_bytes.is_some_and(|size| size != block_bytes)
    {
        let why = format!(
            "is in use with {size_bytes} bytes in blocks of {block_bytes}; leave out --size and --block-size to join it"
        );
        return Err(CacheError::UnfitFed { device: options.fed.clone(), why });
    }
    Ok(())
}
