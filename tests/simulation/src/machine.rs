//! A computer: named disks, a state directory, and a power switch.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use vdm_cache::{Catalog, Engine, Host, Role, Settings, StepNote, Tuning, WriteNote};
use vdm_io::sim::{DiskModel, Sim, SimDisk};
use vdm_io::{
    Aligned, ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf,
    IoFuture, SharedBuf, ZeroMode,
};

type Names = Rc<RefCell<BTreeSet<String>>>;

pub struct Machine {
    pub sim: Rc<Sim>,
    pub disks: RefCell<BTreeMap<String, Rc<SimDisk>>>,
    /// Disks that cannot be opened.
    pub missing: RefCell<BTreeSet<String>>,
    pub catalog: RefCell<Catalog>,
    /// They outlast a kill, and not a power cut.
    steps: RefCell<Vec<StepNote>>,
    writes: RefCell<Vec<WriteNote>>,
    /// How likely saving the catalog is to fail. It may have been saved all the same.
    pub save_error: Cell<f64>,
    /// How likely the power is to be cut within a few I/Os of each save.
    pub cut_after_save: Cell<f64>,
    /// A group is between engines, and stays in the saved catalog although neither has it.
    pub moving: Cell<bool>,
    pub settings: RefCell<Settings>,
    locked: Names,
}

/// Scales at which a few hundred kilobytes meet every boundary.
pub fn small_tuning() -> Tuning {
    Tuning {
        fed_bytes_min: 0,
        stripe_bytes: 16 << 10,
        intent_region_bytes: 16 << 10,
        lull: Duration::from_millis(3),
        commit_pages: 3,
        round_buffers: 4,
        scan_stride: 16,
        steady_stream_bytes: 4096,
        read_ahead_fraction: 1,
    }
}

impl Machine {
    pub fn new(seed: u64, tuning: Tuning) -> Rc<Self> {
        Rc::new(Self {
            sim: Sim::new(seed),
            disks: RefCell::default(),
            missing: RefCell::default(),
            catalog: RefCell::default(),
            steps: RefCell::default(),
            writes: RefCell::default(),
            save_error: Cell::new(0.0),
            cut_after_save: Cell::new(0.0),
            moving: Cell::new(false),
            settings: RefCell::new(Settings { tuning, ..Settings::default() }),
            locked: Rc::default(),
        })
    }

    pub fn add_disk(&self, name: &str, model: DiskModel) -> Rc<SimDisk> {
        let disk = SimDisk::new(&self.sim, model);
        self.disks.borrow_mut().insert(name.to_owned(), disk.clone());
        disk
    }

    pub fn disk(&self, name: &str) -> Rc<SimDisk> {
        self.disks.borrow()[name].clone()
    }

    /// Starts an engine on the saved catalog, as the daemon does.
    pub async fn boot(self: &Rc<Self>) -> Rc<Engine> {
        let engine = Engine::new(self.sim.runtime(), self.clone(), self.settings.borrow().clone());
        self.catalog.borrow_mut().take_up_steps(&self.steps.take());
        self.catalog.borrow_mut().take_up_writes(&self.writes.take());
        let catalog = self.catalog.borrow().clone();
        engine.adopt(catalog).await;
        engine
    }

    /// Puts back an earlier state file, which the daemon then knows for a copy.
    pub fn restore_catalog(&self, mut catalog: Catalog) {
        for volume in &mut catalog.volumes {
            volume.restored = true;
        }
        self.catalog.replace(catalog);
        self.steps.take();
        self.writes.take();
    }

    /// Ends the process. What it wrote stays in the devices' volatile caches.
    pub fn kill(&self) {
        self.sim.kill_tasks();
        self.locked.borrow_mut().clear();
        self.moving.set(false);
        for disk in self.disks.borrow().values() {
            if disk.info().volatile { disk.cut_power() } else { disk.abandon_io() }
        }
    }

    pub fn cut_power(&self) {
        self.kill();
        self.steps.take();
        self.writes.take();
        for disk in self.disks.borrow().values() {
            disk.cut_power();
        }
    }

    /// The disks that are open.
    pub fn locked(&self) -> Vec<String> {
        self.locked.borrow().iter().cloned().collect()
    }

    pub async fn pause(&self, microseconds_max: u64) {
        self.sim.runtime().sleep(Duration::from_micros(1 + self.sim.below(microseconds_max))).await;
    }
}

impl Host for Machine {
    fn open<'a>(&'a self, name: &'a str, _: Role) -> IoFuture<'a, Rc<dyn Device>> {
        Box::pin(async move {
            self.pause(50).await;
            let disk = self
                .disks
                .borrow()
                .get(name)
                .filter(|_| !self.missing.borrow().contains(name))
                .cloned();
            let disk = disk.ok_or_else(|| DeviceError::Missing("no such simulated disk".into()))?;
            if !self.locked.borrow_mut().insert(name.to_owned()) {
                return Err(DeviceError::Busy("it is open already".into()));
            }
            let handle = Handle {
                name: name.to_owned(),
                size_bytes: disk.info().size_bytes,
                disk,
                locked: self.locked.clone(),
                closed: Cell::new(false),
            };
            Ok(Aligned::wrap(Rc::new(handle)))
        })
    }

    fn wall_clock(&self) -> Duration {
        self.sim.runtime().now().0
    }

    fn note_step(&self, note: StepNote) {
        self.steps.borrow_mut().push(note);
    }

    fn note_write(&self, note: WriteNote) {
        self.writes.borrow_mut().push(note);
    }

    fn save(&self, mut catalog: Catalog) -> IoFuture<'_, ()> {
        for fed in &catalog.feds {
            assert!(fed.halves.iter().any(|half| half.whole), "no half is whole: {fed:?}");
        }
        if self.moving.get() {
            for group in self.catalog.borrow().clone().into_groups() {
                if catalog.volumes.iter().all(|volume| volume.id != group.volumes[0].id) {
                    catalog.merge(group);
                }
            }
        }
        Box::pin(async move {
            let fails = self.sim.chance(self.save_error.get());
            self.sim.count_io();
            self.pause(300).await;
            if !fails || self.sim.chance(0.5) {
                self.catalog.replace(catalog);
            }
            if self.sim.chance(self.cut_after_save.get()) {
                self.sim.cut_after(Some(1 + self.sim.below(8)));
            }
            self.sim.count_io();
            self.pause(300).await;
            if fails {
                Err(DeviceError::Io("simulated failure of the state directory".into()))
            } else {
                Ok(())
            }
        })
    }
}

/// An open disk. Closing it frees the disk for the next user, so writing after that is a bug.
struct Handle {
    name: String,
    disk: Rc<SimDisk>,
    /// As it was when the disk was opened.
    size_bytes: u64,
    locked: Names,
    closed: Cell<bool>,
}

impl Handle {
    fn for_writing(&self) -> &SimDisk {
        assert!(!self.closed.get(), "{} is written after it was closed", self.name);
        &self.disk
    }
}

impl Device for Handle {
    fn info(&self) -> DeviceInfo {
        DeviceInfo { size_bytes: self.size_bytes, ..self.disk.info() }
    }

    fn clock(&self) -> Option<SystemTime> {
        self.disk.clock()
    }

    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        self.disk.modified()
    }

    fn take_foreign_write(&self) -> bool {
        self.disk.take_foreign_write()
    }

    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        self.disk.until_foreign_write()
    }

    fn has_grown(&self) -> bool {
        self.disk.info().size_bytes > self.size_bytes
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        self.disk.read(offset, buf)
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        self.for_writing().write(offset, data)
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        self.disk.sync()
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        self.disk.read_now(offset, out)
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        self.for_writing().write_now(offset, data)
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        self.for_writing().zero(range, mode)
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.for_writing().trim(range)
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.disk.extents(range)
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        self.disk.fingerprint()
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        self.disk.holder()
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        self.for_writing().set_holder(holder)
    }

    fn can_be_marked(&self) -> bool {
        self.disk.can_be_marked()
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        self.disk.set_direct(direct)
    }

    fn close(&self) -> IoFuture<'_, ()> {
        if !self.closed.replace(true) {
            self.locked.borrow_mut().remove(&self.name);
        }
        Box::pin(async { Ok(()) })
    }
}
