//! How memory, recovery and speed change with the cache's size, its dirty data and its threads.

use std::process::Command;
use std::thread;
use std::time::Instant;

use serde_json::Value;

use super::slow_bed::VAST_BYTES;
use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::link::Address;
use crate::load::{self, BLOCK_BYTES, Load};
use crate::process::{self, our_program};
use crate::report::{Row, Series};
use crate::{GIB, MIB, Result};

/// A daemon whose FED is full of clean data, over a sparse BED that costs little to read.
struct FullCache {
    daemon: Daemon,
    fed: Fed,
    buffers: u64,
}

impl FullCache {
    fn start(bench: &Bench, medium: Medium, fed_bytes: u64) -> Result<Self> {
        Self::filled_by(bench, medium, fed_bytes, |daemon, buffers| {
            daemon.fill(buffers * BLOCK_BYTES)
        })
    }

    fn filled_by(
        bench: &Bench,
        medium: Medium,
        fed_bytes: u64,
        fill: impl FnOnce(&Daemon, u64) -> Result<()>,
    ) -> Result<Self> {
        let bed = bench.sparse_file(medium, VAST_BYTES.max(16 * fed_bytes))?;
        let fed = Fed::new(bench, medium, fed_bytes);
        let daemon = Daemon::start(bench, &bed.display().to_string(), Some(&fed))?;
        let buffers = daemon.stat("total_buffers_count")?;
        fill(&daemon, buffers)?;
        let cache = Self { daemon, fed, buffers };
        cache.check_full()?;
        Ok(cache)
    }

    fn check_full(&self) -> Result<()> {
        match self.daemon.stat("allocated_buffers_count")? {
            used if used * 100 >= self.buffers * 90 => Ok(()),
            used => Err(format!("the cache holds only {used} of {} buffers", self.buffers).into()),
        }
    }

    fn label(&self) -> String {
        format!("{:.1} GiB FED", self.fed.size_bytes as f64 / GIB as f64)
    }

    /// The start of the volume, which stays cached until something else is read.
    fn cached_bytes(&self) -> u64 {
        self.buffers * BLOCK_BYTES / 10 * 9
    }

    fn cpu_microseconds_a_read(&self, bench: &Bench, span_bytes: u64) -> Result<f64> {
        let before = self.daemon.process.cpu_time()?;
        let reads = Load::READS.run(&self.daemon.address, span_bytes, bench.options.turn)?;
        let spent = self.daemon.process.cpu_time()?.saturating_sub(before);
        Ok(spent.as_secs_f64() * 1e6 / reads.operations as f64)
    }

    /// Kills the daemon just after flushed writes, and times the restart up to the first read.
    fn recovery_milliseconds(&mut self, bench: &Bench) -> Result<f64> {
        let blocks = (0..256).map(|_| fastrand::u64(..self.buffers) * BLOCK_BYTES);
        Load::WRITES.visit(&self.daemon.address, blocks)?;
        load::flush(&self.daemon.address)?;
        self.daemon.process.kill();
        let began = Instant::now();
        self.daemon.restart(bench)?;
        let elapsed = began.elapsed();
        self.check_full()?;
        Ok(elapsed.as_secs_f64() * 1e3)
    }

    /// A command that reads the slot table once, past the page cache.
    fn table_reader(&mut self, bench: &Bench) -> Result<Command> {
        self.daemon.process.kill();
        let mut dump = our_program("admvdisk")?;
        let dump = process::output(dump.args(["--json", "fed", "dump", &self.fed.device]))?;
        let dump: Value = serde_json::from_slice(&dump)?;
        self.daemon.restart(bench)?;
        let field = |name: &str| dump[name].as_u64().ok_or(format!("`fed dump` gave no {name}"));
        let mut dd = Command::new("dd");
        dd.args(["of=/dev/null", "bs=4M", "iflag=direct,skip_bytes,count_bytes"]);
        dd.arg(format!("if={}", self.fed.device));
        dd.arg(format!("skip={}", field("table_offset_bytes")?));
        dd.arg(format!("count={}", field("table_bytes")?));
        Ok(dd)
    }
}

fn milliseconds_of(command: &mut Command) -> Result<f64> {
    let began = Instant::now();
    process::output(command)?;
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

pub fn sizes(bench: &Bench) -> Result<Vec<Row>> {
    let large_mib = bench.options.large_fed_mib;
    let mut small = FullCache::start(bench, Medium::Disk, large_mib / 10 * MIB)?;
    let mut large = FullCache::start(bench, Medium::Disk, large_mib * MIB)?;
    let (small_label, large_label) = (small.label(), large.label());
    let row = |what: &str, figures: &Series, unit| {
        Row::new(format!("{what}, {large_label}"), figures, unit)
    };

    let hit = |cache: &FullCache| {
        cache.daemon.hitting(|| cache.cpu_microseconds_a_read(bench, cache.cached_bytes()))
    };
    let hits = bench.pair(|| hit(&large), || hit(&small))?;
    let miss = |cache: &FullCache| cache.cpu_microseconds_a_read(bench, VAST_BYTES);
    let misses = bench.pair(|| miss(&large), || miss(&small))?;

    // Taken after the evictions, which touch the replacement policy's memory. What does not
    // depend on the FED's size cancels out.
    let resident = |cache: &FullCache| cache.daemon.process.resident_bytes().map(|b| b as f64);
    let growth = (resident(&large)? - resident(&small)?) / (large.buffers - small.buffers) as f64;

    let mut table_reader = large.table_reader(bench)?;
    let times = bench.in_turns(vec![
        Box::new(|| large.recovery_milliseconds(bench)),
        Box::new(|| small.recovery_milliseconds(bench)),
        Box::new(|| milliseconds_of(&mut table_reader)),
    ])?;
    Ok(vec![
        row("RAM a buffer", &Series(vec![growth]), "bytes"),
        row("recovery after a crash", &times[0], "ms")
            .against("one read of its slot table", &times[2]),
        Row::new("the same", &times[0], "ms").against(&small_label, &times[1]),
        row("processor time a read hit", &hits.0, "µs").against(&small_label, &hits.1),
        row("processor time a read miss", &misses.0, "µs").against(&small_label, &misses.1),
    ])
}

/// The index's worst case: no cached block has a neighbour.
pub fn scattered_recovery(bench: &Bench) -> Result<Vec<Row>> {
    let fill = |daemon: &Daemon, buffers| {
        let offsets = (0..buffers).map(|buffer| buffer * 16 * BLOCK_BYTES);
        Load { bytes: BLOCK_BYTES, depth: 32, ..Load::FILLS }
            .visit(&daemon.address, offsets)
            .map(drop)
    };
    let fed_bytes = bench.options.large_fed_mib * MIB;
    let mut cache = FullCache::filled_by(bench, Medium::Disk, fed_bytes, fill)?;
    let title = format!("recovery after a crash, {} of lone blocks", cache.label());
    let mut table_reader = cache.table_reader(bench)?;
    let (ours, theirs) =
        bench.pair(|| cache.recovery_milliseconds(bench), || milliseconds_of(&mut table_reader))?;
    let row = Row::new(title, &ours, "ms").against("one read of its slot table", &theirs);
    Ok(vec![row])
}

pub fn two_groups(bench: &Bench) -> Result<Vec<Row>> {
    let (apart, together) = (Daemon::two_groups(bench, 2)?, Daemon::two_groups(bench, 1)?);
    let (span_bytes, turn) = (bench.span_bytes(), bench.options.turn);
    let rate = |address: &Address| Load::LARGE_READS.rate(address, span_bytes, turn);
    let both = |(daemon, second): &(Daemon, Address)| {
        thread::scope(|scope| {
            let other = scope.spawn(|| rate(second));
            Ok(daemon.hitting(|| rate(&daemon.address))? + other.join().expect("no panic")?)
        })
    };
    let (ours, theirs) = bench.pair(|| both(&apart), || both(&together))?;
    let row = Row::new("1 MiB read hits on two volumes, a reactor each", &ours, "/s");
    Ok(vec![row.against("one reactor for both", &theirs)])
}

pub fn mostly_dirty(bench: &Bench) -> Result<Vec<Row>> {
    let start = || FullCache::start(bench, Medium::Tmpfs, 4 * bench.span_bytes());
    let (dirty, clean) = (start()?, start()?);
    dirty.daemon.hold_dirty_data()?;
    // In random order, so that dirty and clean buffers are mixed wherever the search looks.
    let mut blocks: Vec<_> = (0..dirty.buffers).collect();
    fastrand::shuffle(&mut blocks);
    blocks.truncate(blocks.len() / 10 * 9);
    Load::WRITES.visit(&dirty.daemon.address, blocks.iter().map(|block| block * BLOCK_BYTES))?;
    load::flush(&dirty.daemon.address)?;
    let rate =
        |cache: &FullCache| Load::READS.rate(&cache.daemon.address, VAST_BYTES, bench.options.turn);
    let (ours, theirs) = bench.pair(|| rate(&dirty), || rate(&clean))?;
    let percent = dirty.daemon.stat("dirty_buffers_count")? * 100 / dirty.buffers;
    let title = format!("4 KiB read misses, full cache, still {percent}% dirty at the end");
    Ok(vec![Row::new(title, &ours, "/s").against("a clean cache", &theirs)])
}
