//! One seed's life of a volume with a journal. It is stopped at random I/Os, and then has lost
//! nothing but power, or a FED, or all its FEDs and its state directory. So is each recovery.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_cache::{CacheError, CreateOptions, Engine, JournalOptions, LinkOptions, Tuning, Volume};
use vdm_io::sim::{DiskModel, Faults, Stopped};
use vdm_io::sync::{Access, RangeLock};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceInfo, IoBuf, ZeroMode};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::Flusher;

use crate::moments::{History, Value};
use crate::{Machine, small_tuning};

const BOOTS: usize = 8;
const FEDS: [&str; 2] = ["fed0", "fed1"];

struct Life {
    machine: Rc<Machine>,
    name: VolumeName,
    whole: ByteRange,
    history: RefCell<History>,
    /// Keeps requests that overlap apart, so that the history knows their order.
    ranges: RangeLock,
    tags: Cell<u64>,
    /// A device has been made to fail in this boot, so requests and operations may.
    troubled: Cell<bool>,
    engine: RefCell<Option<Rc<Engine>>>,
    seen: RefCell<BTreeMap<&'static str, u64>>,
}

/// Panics if a promise is broken. Returns how often each kind of event came about.
pub fn run_losses(seed: u64) -> BTreeMap<&'static str, u64> {
    let life = Life::new(seed);
    life.run(None, async |life| life.set_up().await).expect("nothing cuts it");
    for _ in 0..BOOTS {
        let ios = 1 + life.below(life.pick(&[60, 400, 1500]));
        life.run(Some(ios), async |life| life.work().await);
        life.stop_machine();
        match life.below(4) {
            0 => life.come_back_whole(),
            1 => life.come_back_without_a_fed(),
            _ => life.come_back_elsewhere(),
        }
    }
    life.machine.kill();
    life.seen.take()
}

impl Life {
    fn new(seed: u64) -> Rc<Self> {
        let machine = Machine::new(seed, small_tuning());
        let sim = machine.sim.clone();
        let whole = ByteRange { start: 0, end: (64 << 10) + 4096 * sim.below(32) };
        let life = Self {
            machine,
            name: "disk".parse().expect("a name"),
            whole,
            history: RefCell::new(History::new(&vec![0; whole.end as usize])),
            ranges: RangeLock::default(),
            tags: Cell::new(0),
            troubled: Cell::new(false),
            engine: RefCell::default(),
            seen: RefCell::default(),
        };
        let lull = Duration::from_micros(life.pick(&[300, 3000]));
        life.machine.settings.borrow_mut().tuning = Tuning { lull, ..small_tuning() };
        life.machine.settings.borrow_mut().bed_wait = Duration::from_secs(life.pick(&[0, 10]));
        life.add_disk("bed", whole.end, &[50, 500, 2000]);
        life.add_disk("journal", life.pick(&[64, 96, 400]) << 10, &[50, 500, 2000]);
        Rc::new(life)
    }

    fn below(&self, limit: u64) -> u64 {
        self.machine.sim.below(limit)
    }

    fn chance(&self, probability: f64) -> bool {
        self.machine.sim.chance(probability)
    }

    fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn note(&self, event: &'static str) {
        tracing::debug!("{event}");
        *self.seen.borrow_mut().entry(event).or_default() += 1;
    }

    fn add_disk(&self, name: &str, size_bytes: u64, latencies: &[u64]) {
        let sector_bytes = self.pick(&[512, 512, 4096]);
        let model = DiskModel {
            info: DeviceInfo { sector_bytes, ..DeviceInfo::plain(size_bytes) },
            latency: Duration::from_micros(self.pick(latencies)),
            mapped: name != "bed" && sector_bytes == 512 && self.chance(0.3),
            fast_zero: self.chance(0.7),
            fingerprinted: self.chance(0.7),
        };
        self.machine.add_disk(name, model);
    }

    /// `None` if the machine is stopped first, at the given I/O.
    fn run<T: 'static>(
        self: &Rc<Self>,
        cut_after: Option<u64>,
        work: impl AsyncFnOnce(&Self) -> T + 'static,
    ) -> Option<T> {
        let (life, sim) = (self.clone(), &self.machine.sim);
        sim.cut_after(cut_after);
        let outcome = sim.run(async move { work(&life).await });
        sim.cut_after(None);
        assert!(!matches!(outcome, Err(Stopped::Stuck)), "it is stuck");
        outcome.ok()
    }

    fn stop_machine(&self) {
        if self.chance(0.8) {
            self.machine.cut_power()
        } else {
            self.machine.kill()
        }
        self.engine.take();
        self.troubled.set(false);
        self.machine.missing.take();
        for disk in self.machine.disks.borrow().values() {
            disk.faults.take();
        }
    }

    fn engine(&self) -> Rc<Engine> {
        self.engine.borrow().clone().expect("it has booted")
    }

    fn volume(&self) -> Rc<Volume> {
        self.engine().volume(&self.name).expect("it was made")
    }

    async fn boot(&self) {
        let engine = self.machine.boot().await;
        self.engine.replace(Some(engine));
    }

    fn linked_feds(&self) -> Vec<String> {
        self.engine().catalog().feds.iter().map(|fed| fed.name().to_owned()).collect()
    }

    /// Links a new device under the first name that is free, if one is.
    async fn link_another(&self) -> Result<(), CacheError> {
        let linked = self.linked_feds();
        let Some(fed) = FEDS.into_iter().find(|fed| linked.iter().all(|it| it != fed)) else {
            return Ok(());
        };
        let block_bytes = self.pick(&[4096, 4096, 4096, 8192]);
        let size_bytes = 45 * 4096 + block_bytes * (8 + self.below(self.pick(&[8, 100])));
        let mirror = self.chance(0.2).then(|| format!("{fed}-mirror"));
        for device in mirror.iter().map(String::as_str).chain([fed]) {
            self.add_disk(device, size_bytes, &[5, 50, 200]);
        }
        let block_bytes = Some(block_bytes as u32);
        let options = LinkOptions { fed: fed.into(), block_bytes, mirror, ..Default::default() };
        self.engine().link(&self.name, options).await
    }

    async fn link_some(&self) {
        for _ in self.linked_feds().len()..self.pick(&[1, 1, 2]) {
            self.link_another().await.expect("linking");
        }
    }

    async fn set_up(&self) {
        self.boot().await;
        let (engine, name) = (self.engine(), &self.name);
        engine
            .create(name.clone(), "bed".into(), CreateOptions::default())
            .await
            .expect("creating");
        self.link_some().await;
        let lag_seconds = Some(self.pick(&[1, 5, 30]));
        let options =
            JournalOptions { device: "journal".into(), lag_seconds, ..Default::default() };
        engine.journal_start(name, options).await.expect("adding the journal");
    }

    fn expect<T, E: std::fmt::Display>(&self, what: &str, result: Result<T, E>) -> Option<T> {
        if let Err(error) = &result {
            assert!(self.troubled.get(), "{what} failed with no fault to excuse it: {error}");
        }
        result.ok()
    }

    async fn work(&self) {
        let clients = join_all((0..self.pick(&[1, 2, 6])).map(|_| self.client()));
        join(clients, join(self.administer(), self.sabotage())).await;
    }

    fn choose_range(&self) -> ByteRange {
        let unit = self.pick(&[512, 4096, 4096]);
        let start = self.below(self.pick(&[32 << 10, self.whole.end]) / unit) * unit;
        let units = 1 + self.below(self.pick(&[1, 1, 1, 1, 2, 4, 12, self.whole.end / unit]));
        ByteRange::at(ByteOffset(start), units * unit).intersect(self.whole)
    }

    async fn client(&self) {
        let (volume, history) = (self.volume(), &self.history);
        for _ in 0..150 {
            self.machine.pause(self.pick(&[1, 1, 100, 100, 3000])).await;
            let range = self.choose_range();
            let _alone = self.ranges.lock(range, Access::Exclusive).await;
            let (kind, began) = (self.below(100), history.borrow_mut().tick());
            tracing::debug!("request {began:#x} of kind {kind}, {range}");
            let changed = match kind {
                0..60 => {
                    self.tags.update(|tag| tag + 1);
                    let data = history.borrow_mut().issue_write(range, self.tags.get());
                    let is_done = volume.write_now(range.offset(), &data);
                    if is_done { Ok(()) } else { volume.write(range.offset(), data.share()).await }
                }
                60..70 => {
                    history.borrow_mut().issue(range, |_| Value::Words(0));
                    volume.zero(range, ZeroMode { no_hole: kind < 63, fast_only: false }).await
                }
                70..74 => {
                    history.borrow_mut().issue(range, |_| Value::Anything);
                    volume.trim(range).await
                }
                74..82 => {
                    if self.expect("a flush", volume.sync().await).is_some() {
                        let flushed = history.borrow().flushed.max(began);
                        history.borrow_mut().flushed = flushed;
                    }
                    continue;
                }
                _ => {
                    let buf = IoBuf::recycled(range.bytes() as usize);
                    if let Some(data) =
                        self.expect("a read", volume.read(range.offset(), buf).await)
                    {
                        history.borrow().check_each_since(began, range, &data);
                    }
                    continue;
                }
            };
            if self.expect("a change", changed).is_some() {
                history.borrow_mut().answer(range);
            }
        }
    }

    /// The BED alone must hold one moment, from `began` or later.
    fn check_bed(&self, began: u64) {
        self.history.borrow().check_one_moment(began, &self.machine.disk("bed").peek(self.whole));
    }

    async fn administer(&self) {
        let (engine, name) = (self.engine(), &self.name);
        for _ in 0..self.pick(&[0, 1, 6]) {
            self.machine.pause(30_000).await;
            let (began, mut policy) =
                (self.history.borrow_mut().tick(), self.volume().attributes(false).policy);
            let (what, result) = match self.below(8) {
                0 => ("flush", engine.flush(name).await),
                1 => {
                    let look = async {
                        self.machine.pause(3000).await;
                        self.check_bed(began);
                    };
                    ("freeze", engine.while_frozen(name, look).await)
                }
                2 => ("grow", engine.grow(name).await),
                3 => ("link", self.link_another().await),
                4 => {
                    let Some(fed) = self.linked_feds().pop() else { continue };
                    ("unlink", engine.unlink(name, &fed, false).await.map(drop))
                }
                _ => {
                    policy.write_through = self.chance(0.15);
                    policy.async_flush_on_all_writes = self.chance(0.1);
                    policy.flusher_type = self.pick(&[Flusher::Cycle, Flusher::None]);
                    policy.dirty_max_percentage = self.pick(&[20, 50, 100]);
                    ("modify", engine.modify(name, policy).await)
                }
            };
            if self.expect(what, result).is_some() {
                self.note(what);
                if what == "flush" {
                    self.history.borrow_mut().drained = began;
                }
            }
        }
    }

    async fn sabotage(&self) {
        if !self.chance(0.3) {
            return;
        }
        self.machine.pause(50_000).await;
        let device = self.pick(&["journal", "journal", "bed"]);
        let sync_error = if device == "journal" { self.pick(&[0.0, 0.3]) } else { 0.0 };
        let read_error = if device == "journal" { self.pick(&[0.0, 0.3]) } else { 0.0 };
        let faults = Faults { write_error: 0.3, sync_error, read_error, ..Faults::default() };
        self.troubled.set(true);
        self.note(if device == "journal" { "journal fails" } else { "BED fails" });
        self.machine.disk(device).faults.set(faults);
        if self.chance(0.3) {
            self.machine.missing.borrow_mut().insert(device.into());
        }
        self.machine.pause(30_000).await;
        self.machine.disk(device).faults.take();
        self.machine.missing.take();
    }

    /// Runs `recover` until it is not cut short, and then gives the volume's contents.
    fn recover(self: &Rc<Self>, recover: impl AsyncFn(&Self) + Copy + 'static) -> IoBuf {
        while self.run(self.chance(0.5).then(|| 1 + self.below(90)), recover).is_none() {
            self.note("recovery cut");
            self.stop_machine();
        }
        let read = self.run(None, async |life| {
            let attributes = life.volume().attributes(false);
            assert_eq!(attributes.state, CacheState::Up, "{}", attributes.state_reason);
            let buf = IoBuf::recycled(life.whole.end as usize);
            life.volume().read(ByteOffset(0), buf).await.expect("reading all")
        });
        read.expect("nothing cuts it")
    }

    fn come_back_whole(self: &Rc<Self>) {
        self.note("power cut");
        let contents = self.recover(async |life| life.boot().await);
        let flushed = self.history.borrow().flushed;
        self.history.borrow().check_each_since(flushed, self.whole, &contents);
        self.history.borrow_mut().restart_from(&contents);
    }

    fn come_back_without_a_fed(self: &Rc<Self>) {
        let catalog = self.machine.catalog.borrow().clone();
        // One that is drained is no loss, and the others then keep their data.
        let link = catalog.volumes[0].links.iter().find(|link| !link.drained && !link.dropped_out);
        let fed = link.and_then(|link| catalog.feds.iter().find(|fed| fed.id == link.fed));
        let Some(fed) = fed else { return self.come_back_elsewhere() };
        self.note(if catalog.feds.len() > 1 { "one of two FEDs lost" } else { "FED lost" });
        for half in &fed.halves {
            self.machine.disks.borrow_mut().remove(&half.device);
        }
        let contents = self.recover(async |life| {
            life.boot().await;
            for fed in life.linked_feds() {
                if !life.machine.disks.borrow().contains_key(&fed) {
                    life.engine().unlink(&life.name, &fed, true).await.expect("giving it up");
                }
            }
        });
        self.go_on_from(&contents);
    }

    fn come_back_elsewhere(self: &Rc<Self>) {
        self.note("host lost");
        self.machine.disks.borrow_mut().retain(|name, _| !name.starts_with("fed"));
        self.machine.catalog.take();
        let before = self.machine.disk("bed").peek(self.whole);
        let contents = self.recover(async |life| {
            if life.chance(0.5) {
                life.machine.catalog.take();
            }
            life.boot().await;
            let (engine, name) = (life.engine(), life.name.clone());
            if engine.volumes().is_empty() {
                let adopt = engine.create_with_journal(name, "bed".into(), "journal".into(), false);
                adopt.await.expect("adopting");
            }
        });
        if contents[..] != before[..] {
            self.note("replay changed the BED");
        }
        self.go_on_from(&contents);
    }

    fn go_on_from(self: &Rc<Self>, contents: &[u8]) {
        let drained = self.history.borrow().drained;
        self.history.borrow().check_one_moment(drained, contents);
        self.history.replace(History::new(contents));
        self.run(None, async |life| life.link_some().await);
    }
}
