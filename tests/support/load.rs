//! Client load that checks every read against a ledger kept outside the daemon.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;

use super::{Client, Daemon, NbdError, wait_until};

const SECTOR_BYTES: usize = 512;

/// Connections own stripes in turn. No multiple of a buffer, so neighbours share buffers.
const STRIPE_SECTORS: usize = 43;

/// One value that a sector was given.
#[derive(Clone, Copy, Debug)]
struct Version {
    /// 0 stands for zeroes.
    stamp: u64,
    answered_at: Option<u64>,
}

fn contents(sector: usize, stamp: u64) -> Vec<u8> {
    match stamp {
        0 => vec![0; SECTOR_BYTES],
        _ => [sector as u64, stamp].map(u64::to_le_bytes).concat().repeat(SECTOR_BYTES / 16),
    }
}

struct Book {
    /// Oldest first. The first of each is known to be durable.
    sectors: Vec<Vec<Version>>,
    clock: u64,
    /// Writes answered up to this time are covered by an answered flush.
    flushed_through: u64,
    has_zeroing: bool,
}

impl Book {
    fn issue(&mut self, sectors: Range<usize>, zeroes: bool) -> u64 {
        self.clock += 1;
        let stamp = if zeroes { 0 } else { self.clock };
        for versions in &mut self.sectors[sectors] {
            forget_superseded(versions, self.flushed_through);
            versions.push(Version { stamp, answered_at: None });
        }
        stamp
    }

    fn answer(&mut self, sectors: Range<usize>, durable: bool) {
        self.clock += 1;
        for versions in &mut self.sectors[sectors] {
            versions.last_mut().unwrap().answered_at = Some(self.clock);
            if durable {
                forget_superseded(versions, self.clock);
            }
        }
    }

    /// Each sector must hold the last value answered by the time `since`, or a later one.
    #[track_caller]
    fn check(&self, first: usize, data: &[u8], since: u64) -> Vec<u64> {
        let mut stamps = Vec::new();
        for (sector, found) in (first..).zip(data.chunks(SECTOR_BYTES)) {
            let versions = &self.sectors[sector];
            let allowed = &versions[last_answered(versions, since)..];
            let stamp = u64::from_le_bytes(found[8..16].try_into().unwrap());
            assert!(
                allowed.iter().any(|version| version.stamp == stamp)
                    && found == contents(sector, stamp),
                "sector {sector} holds stamp {stamp} ({:?}...), but may hold only {allowed:?}",
                &found[..16]
            );
            stamps.push(stamp);
        }
        stamps
    }
}

fn last_answered(versions: &[Version], by: u64) -> usize {
    versions.iter().rposition(|version| version.answered_at.is_some_and(|at| at <= by)).unwrap_or(0)
}

fn forget_superseded(versions: &mut Vec<Version>, durable_through: u64) {
    versions.drain(..last_answered(versions, durable_through));
}

/// What each sector at the start of a volume may hold. The volume starts as zeroes.
#[derive(Clone)]
pub struct Ledger(Arc<Mutex<Book>>);

impl Ledger {
    pub fn new(bytes: u64) -> Self {
        let blank = vec![Version { stamp: 0, answered_at: Some(0) }];
        let sectors = vec![blank; bytes as usize / SECTOR_BYTES];
        // No two ledgers share a stamp, so one volume's data never passes for another's.
        let clock = u64::from(fastrand::u32(..)) << 30;
        Self(Arc::new(Mutex::new(Book { sectors, clock, flushed_through: 0, has_zeroing: true })))
    }

    /// For a load that stays in the cache. What is zeroed leaves it, and must be read from the BED.
    pub fn without_zeroing(bytes: u64) -> Self {
        let ledger = Self::new(bytes);
        ledger.book().has_zeroing = false;
        ledger
    }

    /// Every answered write must be there.
    #[track_caller]
    pub fn verify(&self, daemon: &Daemon, volume: &str) {
        self.verify_image(&daemon.connect(volume).read_all().unwrap());
    }

    /// Every answered write must be in these bytes, such as those of a drained BED.
    #[track_caller]
    pub fn verify_image(&self, image: &[u8]) {
        let book = self.book();
        book.check(0, &image[..book.sectors.len() * SECTOR_BYTES], u64::MAX);
    }

    /// Every flushed write must be there. Whatever is found must stay until it is overwritten.
    #[track_caller]
    pub fn verify_after_crash(&self, daemon: &Daemon, volume: &str) {
        let image = daemon.connect(volume).read_all().unwrap();
        let mut book = self.book();
        let image = &image[..book.sectors.len() * SECTOR_BYTES];
        let stamps = book.check(0, image, book.flushed_through);
        for (versions, stamp) in book.sectors.iter_mut().zip(stamps) {
            *versions = vec![Version { stamp, answered_at: Some(0) }];
        }
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.0.lock().unwrap()
    }

    /// Makes one random request within `stripe`.
    fn request(&self, client: &mut Client, stripe: Range<usize>) -> Result<(), NbdError> {
        let start = fastrand::usize(stripe.clone());
        let sectors = start..fastrand::usize(start + 1..=stripe.end);
        let offset = (start * SECTOR_BYTES) as u64;
        let bytes = (sectors.len() * SECTOR_BYTES) as u64;
        match fastrand::u32(..100) {
            0..35 => {
                let data = client.read(offset, bytes)?;
                self.book().check(start, &data, u64::MAX);
            }
            35..39 => {
                let sent_at = self.book().clock;
                client.flush()?;
                let mut book = self.book();
                book.flushed_through = book.flushed_through.max(sent_at);
            }
            39..43 if self.book().has_zeroing => {
                self.book().issue(sectors.clone(), true);
                client.zero(offset, bytes)?;
                self.book().answer(sectors, false);
            }
            choice => {
                let fua = choice < 45;
                let stamp = self.book().issue(sectors.clone(), false);
                let data: Vec<_> = sectors.clone().map(|sector| contents(sector, stamp)).collect();
                let write = if fua { Client::write_fua } else { Client::write };
                write(client, offset, &data.concat())?;
                self.book().answer(sectors, fua);
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Tally {
    stop: AtomicBool,
    answered: AtomicU64,
}

/// Connections that read, write, zero and flush at random, each until its first error.
pub struct Load {
    tally: Arc<Tally>,
    clients: Vec<JoinHandle<Result<(), NbdError>>>,
}

impl Load {
    #[track_caller]
    pub fn start(daemon: &Daemon, volume: &str, ledger: &Ledger, connections: usize) -> Self {
        let mut load = Self { tally: Arc::default(), clients: Vec::new() };
        let turns = ledger.book().sectors.len() / STRIPE_SECTORS / connections;
        for index in 0..connections {
            let (ledger, tally) = (ledger.clone(), load.tally.clone());
            let mut client = daemon.connect(volume);
            load.clients.push(std::thread::spawn(move || {
                while !tally.stop.load(Ordering::Relaxed) {
                    // Half of the requests go to a hot tenth, so that there are hits and rewrites.
                    let reach = if fastrand::bool() { turns } else { turns.div_ceil(10) };
                    let start = (fastrand::usize(..reach) * connections + index) * STRIPE_SECTORS;
                    ledger.request(&mut client, start..start + STRIPE_SECTORS)?;
                    tally.answered.fetch_add(1, Ordering::Relaxed);
                }
                Ok(())
            }));
        }
        load
    }

    /// Waits until this many more requests have been answered, with no error so far.
    #[track_caller]
    pub fn advance(&mut self, requests: u64) {
        let goal = self.answered() + requests;
        let broken = |load: &Self| load.clients.iter().any(JoinHandle::is_finished);
        wait_until("the load advances", || self.answered() >= goal || broken(self));
        if broken(self) {
            panic!("the load met errors: {:?}", self.join());
        }
    }

    pub fn answered(&self) -> u64 {
        self.tally.answered.load(Ordering::Relaxed)
    }

    /// Stops, and requires that no client saw an error.
    #[track_caller]
    pub fn finish(mut self) {
        assert_eq!(self.join(), []);
    }

    /// Stops, and returns the errors that ended connections. Wrong data still fails the test.
    pub fn abandon(mut self) -> Vec<NbdError> {
        self.join()
    }

    fn join(&mut self) -> Vec<NbdError> {
        self.tally.stop.store(true, Ordering::Relaxed);
        self.clients.drain(..).filter_map(|client| client.join().unwrap().err()).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.tally.stop.store(true, Ordering::Relaxed);
    }
}
