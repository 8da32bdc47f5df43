//! List clients, an NBD client and an administrator on one volume, with faults and power cuts.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use futures_util::future::{join_all, join3};
use vdm_cache::{CreateOptions, Engine, Volume};
use vdm_io::sim::{DiskModel, Faults, Stopped};
use vdm_io::{Device, ZeroMode};
use vdm_protocol::lists::wire::Command;
use vdm_protocol::lists::{BLOCK_BYTES, Outcome, ReadBlock, Version, WriteBlock};
use vdm_protocol::policy::{Flusher, Policy};
use vdm_simulation::{Machine, small_tuning};

use crate::rig::{Client, link, name, range, sectors, stamped, stamps};

const BLOCKS: u64 = 32;
const POOL_SLOTS: u64 = 12;
const DISKS: [&str; 3] = ["bed", "fed", "other"];

/// A write that may have happened.
#[derive(Debug)]
struct Attempt {
    stamp: u64,
    began: u64,
    ended: u64,
    durable: bool,
    /// Somebody has read it.
    seen: bool,
}

struct Copy {
    block: u64,
    outcome: Outcome,
    sectors: Vec<u64>,
}

struct Storm {
    machine: Rc<Machine>,
    clock: Cell<u64>,
    attempts: Vec<RefCell<Vec<Attempt>>>,
    /// The block and contents that each version has been given out for.
    versions: RefCell<HashMap<Version, (u64, Vec<u64>)>>,
    /// Versions that a write has compared and replaced.
    replaced: RefCell<HashSet<Version>>,
    events: RefCell<BTreeMap<String, u64>>,
}

impl Storm {
    fn below(&self, limit: u64) -> u64 {
        self.machine.sim.below(limit)
    }

    fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    fn note(&self, event: impl ToString) {
        *self.events.borrow_mut().entry(event.to_string()).or_default() += 1;
    }

    /// Returns when it began, which names it.
    fn begin(&self, block: u64, stamp: Option<u64>) -> u64 {
        let began = self.tick();
        let stamp = stamp.unwrap_or(began);
        let attempt = Attempt { stamp, began, ended: u64::MAX, durable: false, seen: false };
        self.attempts[block as usize].borrow_mut().push(attempt);
        began
    }

    /// `None` says that it did not happen.
    fn end(&self, block: u64, began: u64, durable: Option<bool>) {
        let attempts = &mut *self.attempts[block as usize].borrow_mut();
        let index = attempts.iter().position(|attempt| attempt.began == began).unwrap();
        match durable {
            Some(durable) => {
                (attempts[index].ended, attempts[index].durable) = (self.tick(), durable)
            }
            None => assert!(!attempts.remove(index).seen, "a block past the stop was written"),
        }
    }

    /// Each sector must come from a write that no durable one had replaced by the time `since`.
    fn check(&self, block: u64, sectors: &[u64], since: u64) {
        let attempts = &mut *self.attempts[block as usize].borrow_mut();
        let firm = attempts.iter().filter(|attempt| attempt.durable && attempt.ended < since);
        let horizon = firm.map(|attempt| attempt.began).max().unwrap_or(0);
        for &stamp in sectors {
            match attempts
                .iter_mut()
                .find(|attempt| attempt.stamp == stamp && attempt.ended >= horizon)
            {
                Some(attempt) => attempt.seen = true,
                None => panic!("block {block} holds {stamp} at {since}, after {attempts:?}"),
            }
        }
    }

    fn keep(&self, pool: &mut BTreeMap<u32, Copy>, copy: Copy) {
        let meaning = (copy.block, copy.sectors.clone());
        let earlier = self.versions.borrow_mut().insert(copy.outcome.version, meaning.clone());
        assert!(earlier.is_none_or(|earlier| earlier == meaning), "a version has two meanings");
        pool.extend(copy.outcome.slot.map(|slot| (slot, copy)));
    }

    async fn read_list(&self, client: &Client, pool: &mut BTreeMap<u32, Copy>) {
        let read = |_| ReadBlock { block: self.below(BLOCKS), slot: self.below(POOL_SLOTS) as u32 };
        let (reads, since) = (Vec::from_iter((0..=self.below(6)).map(read)), self.tick());
        let (reply, data) = client.read(&reads).await;
        for ((read, outcome), data) in reads.iter().zip(reply.outcomes).zip(data) {
            self.check(read.block, &stamps(&data), since);
            self.keep(pool, Copy { block: read.block, outcome, sectors: stamps(&data) });
        }
    }

    async fn write_list(&self, client: &Client, pool: &mut BTreeMap<u32, Copy>) {
        let write = |_| {
            let slot = self.below(POOL_SLOTS) as u32;
            let write = match pool.get(&slot).filter(|_| self.below(4) == 0) {
                Some(copy) => WriteBlock::changed(copy.block).compare(copy.outcome.version),
                None => WriteBlock::changed(self.below(BLOCKS)),
            };
            WriteBlock {
                register: (self.below(3) > 0).then_some(slot),
                ..write.classes(1, slot as u16 % 3)
            }
        };
        let writes = Vec::from_iter((0..=self.below(10)).map(write));
        let stamps = Vec::from_iter(writes.iter().map(|write| self.begin(write.block, None)));
        let reply = client.write(&writes, &stamps).await;
        self.note(
            reply.stop.as_ref().map_or("written".into(), |stop| format!("{:?}", stop.reason)),
        );
        let doubtful_end = reply.stop.map_or(0, |stop| stop.index + stop.doubtful);
        for (index, (write, &stamp)) in writes.iter().zip(&stamps).enumerate() {
            let Some(&outcome) = reply.outcomes.get(index) else {
                self.end(write.block, stamp, (index < doubtful_end).then_some(false));
                continue;
            };
            self.end(write.block, stamp, Some(true));
            if let Some(version) = write.compare {
                assert!(self.replaced.borrow_mut().insert(version), "an update was lost");
                self.note("compared");
            }
            self.keep(pool, Copy { block: write.block, outcome, sectors: vec![stamp; 8] });
        }
    }

    async fn list_client(&self, volume: &Rc<Volume>) {
        let Ok(client) = Client::duplexed(volume, None) else { return };
        let mut pool = BTreeMap::new();
        for _ in 0..12 {
            self.machine.pause(1500).await;
            match self.below(10) {
                0..4 => self.read_list(&client, &mut pool).await,
                4..9 => self.write_list(&client, &mut pool).await,
                _ => {
                    let reply =
                        client.run(Command::CastOut { class: self.below(3) as u16 }, 0, &[]).await;
                    for _ in 0..reply.count {
                        self.note("cast out");
                    }
                }
            }
            let valid = Vec::from_iter(pool.values().filter(|copy| client.is_valid(&copy.outcome)));
            for copy in valid.iter() {
                self.check(copy.block, &copy.sectors, self.tick());
            }
            if let Some(copy) = valid.get(self.below(POOL_SLOTS) as usize)
                && let Ok(found) = sectors(volume, copy.block).await
                && client.is_valid(&copy.outcome)
            {
                assert_eq!(found, copy.sectors, "a stale copy looks valid");
                self.note("a valid copy");
            }
        }
    }

    async fn nbd_client(&self, volume: &Volume) {
        for _ in 0..12 {
            self.machine.pause(3000).await;
            let (block, kind) = (self.below(BLOCKS), self.below(5));
            let began = self.begin(block, (kind < 2).then_some(0));
            let (offset, data) = (range(block).offset(), stamped(&[began]));
            let changed = match kind {
                0 => volume.trim(range(block)).await,
                1 => volume.zero(range(block), ZeroMode::default()).await,
                _ if volume.write_now(offset, &data) => Ok(()),
                _ => volume.write(offset, data).await,
            };
            self.machine.pause(500).await;
            let synced = volume.sync().await;
            self.end(block, began, Some(changed.and(synced).is_ok() && kind != 0));
        }
    }

    /// Its operations may be refused, or fail from a fault. Only the data is judged.
    async fn administrator(&self, engine: &Engine) {
        let (db, chance) = (name("db"), |probability| self.machine.sim.chance(probability));
        for _ in 0..2 {
            self.machine.pause(8000).await;
            match self.below(8) {
                0 => drop(engine.flush(&db).await),
                1 => drop(engine.link(&db, link("other", 4096 << self.below(2))).await),
                2 => drop(engine.unlink(&db, "other", false).await),
                3 | 4 => {
                    let policy = Policy {
                        write_through: chance(0.15),
                        async_flush_on_all_writes: chance(0.1),
                        cache_reads: chance(0.8),
                        flusher_type: if chance(0.5) { Flusher::Cycle } else { Flusher::None },
                        ..Policy::default()
                    };
                    drop(engine.modify(&db, policy).await);
                }
                _ => {
                    let sound = Faults::default();
                    let faults = [
                        Faults::dead(),
                        Faults { write_error: 0.2, ..sound },
                        Faults { sync_error: 0.4, ..sound },
                    ];
                    let disk = self.machine.disk(DISKS[self.below(3) as usize]);
                    disk.faults.set(faults[self.below(3) as usize]);
                    self.machine.pause(4000).await;
                    disk.faults.set(sound);
                    drop(engine.recover(&db, false).await);
                }
            }
        }
    }

    async fn boot(self: Rc<Self>) {
        let engine = self.machine.boot().await;
        let volume = engine.volume(&name("db")).unwrap();
        for block in (0..BLOCKS).filter(|_| self.below(2) == 0) {
            self.check(block, &sectors(&volume, block).await.unwrap(), self.tick());
        }
        let clients = join_all([(); 3].map(|()| self.list_client(&volume)));
        join3(clients, self.nbd_client(&volume), self.administrator(&engine)).await;
    }
}

fn play(seed: u64, events: BTreeMap<String, u64>) -> BTreeMap<String, u64> {
    let machine = Machine::new(seed, small_tuning());
    machine.add_disk("bed", DiskModel::plain(BLOCKS * BLOCK_BYTES as u64));
    for fed in ["fed", "other"] {
        let size_bytes = (61 + machine.sim.below(40)) * 4096;
        machine.add_disk(
            fed,
            DiskModel { mapped: machine.sim.chance(0.3), ..DiskModel::plain(size_bytes) },
        );
    }
    let inside = machine.clone();
    let set_up = machine.sim.run(async move {
        let engine = inside.boot().await;
        engine.create(name("db"), "bed".into(), CreateOptions::default()).await.unwrap();
        engine.link(&name("db"), link("fed", 4096)).await.unwrap();
    });
    assert_eq!(set_up, Ok(()));
    let blank =
        || vec![Attempt { stamp: 0, began: 0, ended: 0, durable: true, seen: false }].into();
    let storm = Rc::new(Storm {
        machine: machine.clone(),
        clock: Cell::new(1),
        attempts: (0..BLOCKS).map(|_| blank()).collect(),
        versions: RefCell::default(),
        replaced: RefCell::default(),
        events: RefCell::new(events),
    });
    for _ in 0..8 {
        machine.cut_power();
        for disk in DISKS.iter() {
            machine.disk(disk).faults.set(Faults::default());
        }
        let now = storm.tick();
        for attempts in &storm.attempts {
            for attempt in attempts.borrow_mut().iter_mut() {
                attempt.ended = attempt.ended.min(now);
            }
        }
        machine.sim.cut_after(Some(1 + storm.below(900)));
        let ended = machine.sim.run(storm.clone().boot());
        assert_ne!(ended, Err(Stopped::Stuck), "the engine hangs");
        storm.note(format!("{ended:?}"));
    }
    machine.kill();
    storm.events.take()
}

/// `VDM_LIST_SEEDS` asks for a longer run.
#[test]
fn no_answered_list_is_lost_and_no_stale_copy_looks_valid() {
    let seeds = std::env::var("VDM_LIST_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let events = (0..seeds).fold(BTreeMap::new(), |events, seed| {
        println!("seed {seed}");
        play(seed, events)
    });
    println!("{events:?}");
    for event in
        ["written", "compared", "VersionMismatch", "Device", "cast out", "a valid copy", "Err(Cut)"]
    {
        assert!(events.get(event).is_some_and(|&count| count >= seeds), "too few of {event}");
    }
}
