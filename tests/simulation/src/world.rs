//! The devices that one seed makes up, and what the actors share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use vdm_cache::{Engine, Tuning, Volume};
use vdm_io::sim::DiskModel;
use vdm_io::sync::Semaphore;
use vdm_io::{ByteRange, DeviceInfo};

use crate::archive::Archive;
use crate::ledger::Ledger;
use crate::{Hazard, Machine, small_tuning};

/// What a FED needs for its header, directory and a small table.
const FED_METADATA_BYTES: u64 = 45 * 4096;

/// One disk as clients see it. The volume on it may be renamed, removed and created again.
pub struct Subject {
    /// The BED, and the disk that it may be dual-logged to.
    pub beds: [String; 2],
    /// The disk for its journal, in a world that has those.
    pub journal: Option<String>,
    pub whole: ByteRange,
    pub ledger: RefCell<Ledger>,
    /// Clients take one unit. Whoever replaces the volume takes all, as the server does.
    pub gate: Semaphore,
}

/// Two disks of one size: a FED and its mirror.
pub struct FedPair {
    pub disks: [String; 2],
    pub block_bytes: u32,
}

pub struct World {
    pub machine: Rc<Machine>,
    pub hazard: Hazard,
    pub subjects: Vec<Subject>,
    pub feds: Vec<FedPair>,
    /// Errors are expected: a fault has been injected and not yet recovered from.
    pub troubled: Cell<bool>,
    /// Counts faults, so that a request can tell whether one came and went while it ran.
    pub troubles: Cell<u64>,
    /// The operation that the administrator is in the middle of.
    pub operation: Cell<Option<&'static str>>,
    /// The next power cut may be brought forward to a moment of interest.
    pub may_aim_cuts: Cell<bool>,
    /// The device that has hung in this boot, if one has.
    pub hung: RefCell<Option<String>>,
    pub archive: Archive,
    pub seen: RefCell<BTreeMap<String, u64>>,
}

impl World {
    pub fn new(seed: u64, hazard: Hazard, journals: bool) -> Rc<Self> {
        let machine = Machine::new(seed, small_tuning());
        let sim = &machine.sim;
        let pick = |choices: &[u64]| choices[sim.below(choices.len() as u64) as usize];
        machine.settings.borrow_mut().tuning =
            Tuning { lull: Duration::from_micros(pick(&[300, 3000, 30_000])), ..small_tuning() };
        machine.settings.borrow_mut().device_timeout = Duration::from_secs(pick(&[1, 5]));
        machine.settings.borrow_mut().bed_wait = Duration::from_secs(pick(&[0, 10]));
        let mut swap = machine.settings.borrow().swap.clone();
        (swap.interval, swap.low_drops_per_minute, swap.high_drops_per_minute) = (64, 100, 200);
        machine.settings.borrow_mut().swap = swap;
        // A small world evicts all the time. A large one has tables of several pages, but costs as
        // much as a dozen small ones.
        let scale = if sim.chance(0.04) { 16 } else { 1 };
        let model = |size_bytes: u64, sector_bytes: u64, latency: &[u64]| DiskModel {
            info: DeviceInfo {
                sector_bytes: sector_bytes as u32,
                ..DeviceInfo::plain(size_bytes / sector_bytes * sector_bytes)
            },
            latency: Duration::from_micros(pick(latency)),
            mapped: false,
            fast_zero: sim.chance(0.7),
            fingerprinted: sim.chance(0.7),
        };
        let subjects = (0..pick(&[1, 1, 2, 3])).map(|index| {
            let (sector_bytes, beds) =
                (pick(&[512, 512, 4096]), [format!("bed{index}"), format!("dual{index}")]);
            let size_bytes =
                (scale * (64 << 10) + sim.below(128 << 10)) / sector_bytes * sector_bytes;
            let disks = beds.each_ref().map(|name| {
                machine.add_disk(name, model(size_bytes, sector_bytes, &[50, 500, 2000]))
            });
            let whole = ByteRange { start: 0, end: size_bytes };
            let journal = journals.then(|| format!("journal{index}"));
            if let Some(journal) = &journal {
                let size_bytes = pick(&[96 << 10, 1 << 20]);
                machine.add_disk(journal, model(size_bytes, sector_bytes, &[50, 500, 2000]));
            }
            Subject {
                beds,
                journal,
                whole,
                ledger: RefCell::new(Ledger::new(index + 1, size_bytes, disks.into())),
                gate: Semaphore::new(1000),
            }
        });
        let feds = (0..pick(&[1, 2, 3])).map(|index| {
            let (block_bytes, disks) = (
                pick(&[4096, 4096, 4096, 8192, 32768]),
                [format!("fed{index}"), format!("mirror{index}")],
            );
            let size_bytes =
                FED_METADATA_BYTES + (8 * block_bytes).max(scale * 4096 * (8 + sim.below(24)));
            for (half, name) in disks.iter().enumerate() {
                let sector_bytes = pick(&[512, 512, 4096]);
                let mut model = model(size_bytes, sector_bytes, &[5, 50, 200]);
                model.mapped = sector_bytes == 512 && sim.chance(0.4);
                model.info.volatile = half == 0 && model.mapped && sim.chance(0.25);
                machine.add_disk(name, model);
            }
            FedPair { disks, block_bytes: block_bytes as u32 }
        });
        Rc::new(Self {
            subjects: subjects.collect(),
            feds: feds.collect(),
            machine: machine.clone(),
            hazard,
            troubled: Cell::new(false),
            troubles: Cell::new(0),
            operation: Cell::new(None),
            may_aim_cuts: Cell::new(false),
            hung: RefCell::default(),
            archive: Archive::default(),
            seen: RefCell::default(),
        })
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.machine.sim.below(limit)
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.machine.sim.chance(probability)
    }

    pub fn pick<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len() as u64) as usize]
    }

    pub fn note(&self, event: &str) {
        tracing::debug!("{event}");
        *self.seen.borrow_mut().entry(event.to_owned()).or_default() += 1;
    }

    /// Notes an event under the kind of disk that it befell: `bed`, `dual`, `fed` or `mirror`.
    pub fn note_on(&self, disk: &str, event: &str) {
        self.note(&format!("{}: {event}", disk.trim_end_matches(char::is_numeric)));
    }

    pub fn begin_trouble(&self) {
        self.troubled.set(true);
        self.troubles.set(self.troubles.get() + 1);
    }

    /// Runs `work`, which may fail only if there is trouble at some time during it.
    pub async fn expect<T, E: std::fmt::Display>(
        &self,
        what: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        let before = (self.troubled.get(), self.troubles.get());
        let result = work.await;
        let is_excused = before != (false, self.troubles.get());
        result
            .inspect_err(|error| {
                assert!(is_excused, "{what} failed with no fault to excuse it: {error}");
                tracing::debug!("{what} failed: {error}");
            })
            .ok()
    }
}

impl Subject {
    /// One of the slow disks that its volume may use.
    pub fn pick_disk(&self, world: &World) -> &String {
        match &self.journal {
            Some(journal) if world.chance(0.5) => journal,
            _ => world.pick(&self.beds),
        }
    }

    pub fn volume(&self, engine: &Engine) -> Option<Rc<Volume>> {
        let has_our_bed = |volume: &Rc<Volume>| {
            volume.children().first().is_some_and(|bed| self.beds.contains(&bed.device))
        };
        engine.volumes().into_iter().find(has_our_bed)
    }
}
