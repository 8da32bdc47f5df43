//! A cache engine on three simulated disks.

use std::rc::Rc;

use vdm_cache::{Catalog, CreateOptions, Engine, Host, LinkOptions, Role, Settings, Volume};
use vdm_io::sim::{DiskModel, Sim, SimDisk};
use vdm_io::{Device, IoFuture};
use vdm_protocol::name::VolumeName;

pub const DISK_BYTES: u64 = 2 << 20;

pub struct Disks {
    pub bed: Rc<SimDisk>,
    pub fed: Rc<SimDisk>,
    pub journal: Rc<SimDisk>,
}

impl Host for Disks {
    fn open<'a>(&'a self, device: &'a str, _: Role) -> IoFuture<'a, Rc<dyn Device>> {
        Box::pin(async move {
            Ok(match device {
                "bed" => self.bed.clone(),
                "journal" => self.journal.clone(),
                _ => self.fed.clone(),
            } as _)
        })
    }

    fn save(&self, _: Catalog) -> IoFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}

pub struct Machine {
    pub sim: Rc<Sim>,
    pub disks: Rc<Disks>,
    pub engine: Rc<Engine>,
}

impl Machine {
    pub fn blank() -> Self {
        let sim = Sim::new(0);
        let model = || DiskModel { fingerprinted: false, ..DiskModel::plain(DISK_BYTES) };
        let [bed, fed, journal] = [(); 3].map(|()| SimDisk::new(&sim, model()));
        let disks = Rc::new(Disks { bed, fed, journal });
        let engine = Engine::new(sim.runtime(), disks.clone(), Settings::default());
        Self { sim, disks, engine }
    }
}

pub fn name() -> VolumeName {
    "disk".parse().unwrap()
}

/// Makes the volume on the BED, and links the FED to it.
pub async fn cached_volume(engine: &Rc<Engine>) -> Rc<Volume> {
    engine.create(name(), "bed".into(), CreateOptions::default()).await.unwrap();
    let link = LinkOptions { fed: "fed".into(), ..LinkOptions::default() };
    engine.link(&name(), link).await.unwrap();
    engine.volume(&name()).unwrap()
}
