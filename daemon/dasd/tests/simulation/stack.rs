//! An image alone, or as the BED of the real cache engine.

use std::any::Any;
use std::cell::RefCell;
use std::future::ready;
use std::rc::Rc;

use vdm_cache::{
    BedContents, CacheError, Catalog, CreateOptions, Engine, Host, LinkOptions, Role, Settings,
    Tuning, Volume,
};
use vdm_dasd::DasdDevice;
use vdm_io::sim::{DiskModel, SimDisk};
use vdm_io::{Device, DeviceError, IoFuture};
use vdm_protocol::name::VolumeName;

use crate::images::Machine;

/// Smaller than any of the volumes, so that buffers are evicted.
const FED_BYTES: u64 = 640 << 10;

/// What outlives an engine.
pub struct Cache {
    machine: Machine,
    pub fed: Rc<SimDisk>,
    catalog: RefCell<Catalog>,
}

#[derive(Clone, Copy, Debug)]
pub enum Shadow {
    Add,
    Merge,
    Discard,
}

pub struct Stack {
    /// What clients use.
    pub device: Rc<dyn Device>,
    pub image: Rc<DasdDevice>,
    cached: Option<(Rc<Engine>, Rc<Volume>)>,
}

fn failure(error: CacheError) -> DeviceError {
    DeviceError::Io(error.to_string())
}

impl Host for Cache {
    fn open<'a>(&'a self, _: &'a str, role: Role) -> IoFuture<'a, Rc<dyn Device>> {
        Box::pin(async move {
            Ok(match role {
                Role::Bed { .. } => self.machine.open().await? as Rc<dyn Device>,
                Role::Fed { .. } => self.fed.clone(),
            })
        })
    }

    fn save(&self, catalog: Catalog) -> IoFuture<'_, ()> {
        self.catalog.replace(catalog);
        Box::pin(ready(Ok(())))
    }
}

impl Cache {
    pub fn link(machine: &Machine) -> Rc<Self> {
        let fed = SimDisk::new(&machine.sim, DiskModel::plain(FED_BYTES));
        let cache = Rc::new(Self { machine: machine.clone(), fed, catalog: RefCell::default() });
        let engine = cache.engine();
        let set_up = async move {
            let name: VolumeName = "disk".parse().unwrap();
            engine.create(name.clone(), "bed".into(), CreateOptions::default()).await?;
            engine.link(&name, LinkOptions { fed: "fed".into(), ..LinkOptions::default() }).await?;
            engine.shutdown().await
        };
        machine.sim.run(set_up).unwrap().unwrap();
        cache
    }

    fn engine(self: &Rc<Self>) -> Rc<Engine> {
        let tuning =
            Tuning { fed_bytes_min: FED_BYTES, intent_region_bytes: 64 << 10, ..Tuning::default() };
        let settings = Settings { tuning, ..Settings::default() };
        Engine::new(self.machine.sim.runtime(), self.clone(), settings)
    }
}

impl Stack {
    pub async fn open(machine: &Machine, cache: Option<&Rc<Cache>>) -> Result<Self, DeviceError> {
        let Some(cache) = cache else {
            let image = machine.open().await?;
            return Ok(Self { device: image.clone(), image, cached: None });
        };
        let (engine, catalog) = (cache.engine(), cache.catalog.borrow().clone());
        engine.adopt(catalog).await;
        let volume = engine.volumes().remove(0);
        let bed: Rc<dyn Any> =
            volume.bed().unwrap_or_else(|| panic!("{:?}", volume.attributes(false)));
        let image = bed.downcast().unwrap();
        Ok(Self { device: volume.clone(), image, cached: Some((engine, volume)) })
    }

    pub fn shadows(&self) -> usize {
        self.image.shadow_list().files.len() - 1
    }

    pub async fn shadow(&self, operation: Shadow) -> Result<(), DeviceError> {
        let work = async || match operation {
            Shadow::Add => self.image.shadow_add().await,
            Shadow::Merge => self.image.shadow_merge().await,
            Shadow::Discard => self.image.shadow_discard().await,
        };
        let Some((_, volume)) = &self.cached else { return work().await };
        let is_replaced = matches!(operation, Shadow::Discard);
        let contents = if is_replaced { BedContents::Replaced } else { BedContents::Kept };
        volume.with_still_bed(async |_| work().await, contents).await.map_err(failure)
    }

    /// Puts everything that was written into the image's files.
    pub async fn settle(&self) -> Result<(), DeviceError> {
        match &self.cached {
            Some((engine, volume)) => engine.flush(&volume.name()).await.map_err(failure),
            None => self.image.fingerprint().await.map(drop),
        }
    }

    pub async fn close(&self) -> Result<(), DeviceError> {
        match &self.cached {
            Some((engine, _)) => engine.shutdown().await.map_err(failure),
            None => self.image.close().await,
        }
    }
}
