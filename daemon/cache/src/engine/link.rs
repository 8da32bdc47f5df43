//! Linking a FED to a live volume.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;

use super::Engine;
use super::unlink::Fate;
use crate::catalog::{FedRecord, VolumeRecord};
use crate::fed::{Contents, Fed, Half, Link, survey};
use crate::format::{FormatError, Geometry, Superblock};
use crate::units::Uid;

use crate::error::CacheError;
use crate::volume::Relink;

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
        let claim =
            self.claim(options.mirror.iter().chain([&options.fed]).map(String::as_str)).await;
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
            let relink = Relink { moved_buffers_max: Some(u64::MAX), ..Relink::default() };
            self.relink(&volume, relink, Some(&fed), Some(&claim)).await?;
        }
        drop(claim);
        if let Some(mirror) = &options.mirror
            && let Err(error) = fed.mirror_on(mirror, true, options.force).await
        {
            if !was_linked {
                // Whoever asks for a mirrored FED does not want the data on a single one.
                self.unlink_fed(&volume, fed.id(), Fate::Moved).await?;
            }
            return Err(error);
        }
        volume.control().apply_dma().await
    }

    pub(super) async fn format_fed(&self, options: &LinkOptions) -> Result<Rc<Fed>, CacheError> {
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
                    &self.open_feds,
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
        if memory_for(geometry.block_bytes) > memory_bytes / 4 * 3 {
            return Err(FormatError::TooManyBuffers(geometry.block_bytes));
        }
        Ok(geometry)
    }

    /// Adds the volume to a FED's directory.
    pub(super) fn add_to_directory(
        &self,
        fed: &Rc<Fed>,
        record: &VolumeRecord,
        link: Uid,
    ) -> Result<Link, CacheError> {
        let is_named = |link| {
            let catalog = self.context.registry.get();
            catalog.volumes.iter().flat_map(|volume| &volume.links).any(|other| other.id == link)
        };
        let directory = record.directory_entry(link, self.context.tuning.intent_region_bytes);
        let full =
            || CacheError::DirectoryFull { fed: fed.name(), volumes_max: fed.geometry.tenants };
        fed.add_link(directory, is_named).ok_or_else(full)
    }
}

fn check_same_shape(known: &FedRecord, options: &LinkOptions) -> Result<(), CacheError> {
    let FedRecord { size_bytes, block_bytes, .. } = *known;
    if options.size_bytes.is_some_and(|size| size != size_bytes)
        || options.block_bytes.is_some_and(|size| size != block_bytes)
    {
        let why = format!(
            "is in use with {size_bytes} bytes in blocks of {block_bytes}; leave out --fed-size and --block-size to join it"
        );
        return Err(CacheError::UnfitFed { device: options.fed.clone(), why });
    }
    Ok(())
}
