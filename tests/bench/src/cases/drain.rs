//! Write-back: how fast it is, and what it costs the clients meanwhile.

use std::thread;
use std::time::{Duration, Instant};

use super::slow_bed::VAST_BYTES;
use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::load::{self, Action, BLOCK_BYTES, Driver, Load};
use crate::peers::{self, Peer};
use crate::process::Process;
use crate::report::{Row, Series};
use crate::slow_link::SlowLink;
use crate::{MIB, Result};

const SEQUENTIAL: Load = Load { action: Action::Write, bytes: MIB, depth: 16 };

/// Writes every `stride`th block of the span, in random order.
fn dirty(bench: &Bench, daemon: &Daemon, stride: u64) -> Result<()> {
    let step_bytes = (stride * BLOCK_BYTES) as usize;
    let mut offsets: Vec<_> = (0..bench.span_bytes()).step_by(step_bytes).collect();
    fastrand::shuffle(&mut offsets);
    let written = Load::WRITES.visit(&daemon.address, offsets.into_iter())?.operations;
    load::flush(&daemon.address)?;
    match daemon.stat("dirty_buffers_count")? {
        dirty if dirty == written => Ok(()),
        dirty => Err(format!("{written} blocks were written, but {dirty} are dirty").into()),
    }
}

fn speed_row(
    bench: &Bench,
    title: &str,
    bed: &str,
    fed: Medium,
    sequential_mib_rate: impl FnMut() -> Result<f64>,
) -> Result<Row> {
    let daemon = Daemon::start(bench, bed, Some(&Fed::roomy(bench, fed)))?;
    daemon.hold_dirty_data()?;
    daemon.process.until_idle()?;
    let drain = || {
        dirty(bench, &daemon, 1)?;
        let began = Instant::now();
        daemon.drain()?;
        Ok(bench.options.span_mib as f64 / began.elapsed().as_secs_f64())
    };
    let (ours, theirs) = bench.pair(drain, sequential_mib_rate)?;
    Ok(Row::new(format!("draining randomly written data, {title}"), &ours, "MiB/s")
        .against("1 MiB sequential writes, depth 16", &theirs))
}

pub fn speed(bench: &Bench) -> Result<Vec<Row>> {
    let span_bytes = bench.span_bytes();
    let slow_bed = || {
        let bed = Peer::slow_bed(bench, span_bytes)?;
        // The first write to each page of this BED allocates it, and is slower.
        SEQUENTIAL.sweep(&bed.address, span_bytes).map(|_| bed)
    };
    let alone = slow_bed()?;
    let over_slow_bed = |title, fed| {
        let bed = slow_bed()?;
        let sequential = || Ok(SEQUENTIAL.sweep(&alone.address, span_bytes)?.rate());
        speed_row(bench, title, &bed.address.uri(), fed, sequential)
    };
    let file_bed = bench.full_file(Medium::Disk)?.display().to_string();
    let target = format!("--filename={}", bench.full_file(Medium::Disk)?.display());
    let job = "--ioengine=io_uring --direct=1 --rw=write --bs=1M --iodepth=16 --end_fsync=1";
    let job: Vec<_> = job.split(' ').chain([target.as_str()]).collect();
    Ok(vec![
        over_slow_bed("`pmem:` FED, 5 ms BED", Medium::Tmpfs)?,
        over_slow_bed("file FED, 5 ms BED", Medium::Disk)?,
        speed_row(bench, "`pmem:` FED, file BED", &file_bed, Medium::Tmpfs, || {
            peers::fio(bench, &job)
        })?,
    ])
}

pub fn latency(bench: &Bench) -> Result<Vec<Row>> {
    let span_bytes = bench.span_bytes();
    let bed = Peer::slow_bed(bench, span_bytes)?;
    let daemon = Daemon::start(bench, &bed.address.uri(), Some(&Fed::roomy(bench, Medium::Tmpfs)))?;
    daemon.fill(span_bytes)?;
    daemon.hold_dirty_data()?;
    let p99_while = |going: &dyn Fn() -> bool| {
        let reads = Load::SINGLE_READS.random(span_bytes).take_while(|_| going());
        let driver = Driver::new(&daemon.address, 1)?.until(bench.options.turn);
        driver.timing_each().run(reads)?.p99_microseconds()
    };
    let draining = |stride| {
        dirty(bench, &daemon, stride)?;
        thread::scope(|scope| {
            let drain = scope.spawn(|| daemon.drain());
            let p99 = p99_while(&|| !drain.is_finished());
            drain.join().expect("draining does not panic").and(p99)
        })
    };
    let p99s = daemon.hitting(|| {
        bench.in_turns(vec![
            Box::new(|| p99_while(&|| true)),
            Box::new(|| draining(1)),
            Box::new(|| draining(8)),
        ])
    })?;
    let row = |data, p99| {
        let row = Row::new(format!("99th-percentile read hit, draining {data} data"), p99, "µs");
        row.against("the same when idle", &p99s[0])
    };
    Ok(vec![row("contiguous", &p99s[1]), row("scattered", &p99s[2])])
}

/// How long a miss waits when write-back has the link to the BED as busy as it cares to.
pub fn slow_link(bench: &Bench) -> Result<Vec<Row>> {
    const PAUSE: Duration = Duration::from_millis(250);
    let time = 2 * bench.options.turn * bench.options.rounds;
    // At 1 MiB/s this outlasts the measurement, even if the last miss waits for half a minute.
    let dirty_bytes = (time.as_secs() + 48) * MIB;
    let bed = Peer::slow_bed(bench, VAST_BYTES)?;
    let link = SlowLink::start(bench, &bed.address, MIB)?;
    let fed = Fed::new(bench, Medium::Tmpfs, 4 * dirty_bytes);
    let daemon = Daemon::start(bench, &link.address.uri(), Some(&fed))?;
    let waits = |time| -> Result<Series> {
        let (began, mut milliseconds) = (Instant::now(), Vec::new());
        while milliseconds.is_empty() || began.elapsed() < time {
            // Misses that came back to back would keep write-back off the link themselves.
            thread::sleep(PAUSE);
            let block = fastrand::u64(dirty_bytes / BLOCK_BYTES..VAST_BYTES / BLOCK_BYTES);
            let read =
                Load::SINGLE_READS.visit(&daemon.address, [block * BLOCK_BYTES].into_iter())?;
            milliseconds.push(read.elapsed.as_secs_f64() * 1e3);
        }
        Ok(Series(milliseconds))
    };
    let idle = waits(bench.options.turn)?;
    daemon.hold_dirty_data()?;
    SEQUENTIAL.sweep(&daemon.address, dirty_bytes)?;
    load::flush(&daemon.address)?;
    let _drain = Process::start(bench, &mut daemon.admvdisk("flush", &[])?)?;
    thread::sleep(bench.options.turn);
    let (began, sent_before) = (Instant::now(), link.sent_bytes());
    let busy = waits(time)?;
    let sent_mib = (link.sent_bytes() - sent_before) as f64 / MIB as f64;
    let speed = Series(vec![sent_mib / began.elapsed().as_secs_f64()]);
    if daemon.stat("dirty_buffers_count")? == 0 {
        return Err("the drain ended before the misses did".into());
    }
    let longest = Series(vec![busy.0.iter().copied().fold(0.0, f64::max)]);
    Ok(vec![
        Row::new("a read miss during a drain over a 1 MiB/s link", &busy, "ms")
            .against("the same when idle", &idle),
        Row::new("the slowest of those misses", &longest, "ms"),
        Row::new("the speed of that drain", &speed, "MiB/s"),
    ])
}
