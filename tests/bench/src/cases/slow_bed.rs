//! Requests over a BED that takes 5 ms for each.

use std::fs;
use std::path::Path;

use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::load::Load;
use crate::peers::Peer;
use crate::report::{Row, Series};
use crate::{GIB, KIB, MIB, Result};

/// So large that a random read almost never finds its block in the cache.
pub const VAST_BYTES: u64 = 1024 * GIB;

pub fn flush(bench: &Bench) -> Result<Vec<Row>> {
    let span_bytes = bench.span_bytes();
    let bed = Peer::slow_bed(bench, span_bytes)?;
    let daemon = Daemon::start(bench, &bed.address.uri(), Some(&Fed::roomy(bench, Medium::Disk)))?;
    daemon.fill(span_bytes)?;
    let nbdkit = Peer::nbdkit_cache(bench, span_bytes, &[])?;
    Load::LARGE_READS.sweep(&nbdkit.address, span_bytes)?;
    let rate = |address| Load::FLUSHED_WRITES.rate(address, span_bytes, bench.options.turn);
    let (ours, theirs) = bench.pair(
        || rate(&daemon.address).and_then(|rate| daemon.drain().map(|()| rate)),
        || rate(&nbdkit.address),
    )?;
    let row = Row::new("4 KiB write + flush, file FED, 5 ms BED", &ours, "/s");
    Ok(vec![row.against("nbdkit `cache`, warm", &theirs)])
}

/// Each turn has a FED of its own, because a file system can charge more for the first write to a
/// block of a file than for later ones.
pub fn flush_on_new_fed(bench: &Bench) -> Result<Vec<Row>> {
    let span_bytes = bench.span_bytes();
    let qemu = Peer::qemu_nbd(bench, &bench.full_file(Medium::Disk)?)?;
    let on_new_fed = || {
        let (bed, fed) = (Peer::slow_bed(bench, span_bytes)?, Fed::roomy(bench, Medium::Disk));
        let daemon = Daemon::start(bench, &bed.address.uri(), Some(&fed))?;
        let rate = Load::FLUSHED_WRITES.rate(&daemon.address, span_bytes, bench.options.turn)?;
        drop(daemon);
        fs::remove_file(&fed.device)?;
        // Otherwise qemu-nbd's first flush would pay for freeing that file.
        fs::File::open(bench.directory(Medium::Disk))?.sync_all()?;
        Ok(rate)
    };
    let on_qemu = || Load::FLUSHED_WRITES.rate(&qemu.address, span_bytes, bench.options.turn);
    let (ours, theirs) = bench.pair(on_new_fed, on_qemu)?;
    let row = Row::new("4 KiB write + flush, new file FED, 5 ms BED", &ours, "/s");
    Ok(vec![row.against("qemu-nbd on the FED's disk", &theirs)])
}

/// The sum of one `kind` of request, such as `Read`, in the log of nbdkit's `log` filter.
pub fn logged_bytes(log: &Path, kind: &str) -> Result<u64> {
    let (mut bytes, start) = (0, format!(" {kind} id="));
    for line in fs::read_to_string(log)?.lines().filter(|line| line.contains(&start)) {
        if let Some(count) = line.split(' ').find_map(|word| word.strip_prefix("count=0x")) {
            bytes += u64::from_str_radix(count, 16)?;
        }
    }
    Ok(bytes)
}

/// What read-ahead wastes where there is nothing to predict. The BED does the counting.
pub fn fetched(bench: &Bench) -> Result<Vec<Row>> {
    let volume_bytes = 256 * bench.span_bytes();
    let mut rows = Vec::new();
    for kib in [4, 64] {
        let log = bench.path(Medium::Tmpfs, "requests");
        let bed = Peer::logged_slow_bed(bench, volume_bytes, &log)?;
        let fed = Fed::roomy(bench, Medium::Tmpfs);
        let daemon = Daemon::start(bench, &bed.address.uri(), Some(&fed))?;
        let before = logged_bytes(&log, "Read")?;
        let load = Load { bytes: kib * KIB, depth: 8, ..Load::READS };
        let time = bench.options.turn * bench.options.rounds;
        let asked = load.run(&daemon.address, volume_bytes, time)?.operations * load.bytes;
        let fetched = logged_bytes(&log, "Read")? - before;
        if fetched < asked / 2 {
            return Err(format!("the BED logged reads of only {fetched} of {asked} bytes").into());
        }
        let mib = |bytes| Series(vec![bytes as f64 / MIB as f64]);
        let row =
            Row::new(format!("read from the BED for random {kib} KiB reads"), &mib(fetched), "MiB");
        rows.push(row.against("what the client read", &mib(asked)));
    }
    Ok(rows)
}

pub fn miss(bench: &Bench) -> Result<Vec<Row>> {
    let bed = || Peer::slow_bed(bench, VAST_BYTES);
    let (alone, under_cache, under_plain) = (bed()?, bed()?, bed()?);
    let fed = Fed::roomy(bench, Medium::Disk);
    let cached = Daemon::start(bench, &under_cache.address.uri(), Some(&fed))?;
    let plain = Daemon::start(bench, &under_plain.address.uri(), None)?;
    let rate = |address| Load::READS.rate(address, VAST_BYTES, bench.options.turn);
    let rates = bench.in_turns(vec![
        Box::new(|| rate(&alone.address)),
        Box::new(|| rate(&cached.address)),
        Box::new(|| rate(&plain.address)),
    ])?;
    let row = |title, rate| {
        let row = Row::new(format!("4 KiB {title}, depth 32, 5 ms BED"), rate, "/s");
        row.against("the BED alone", &rates[0])
    };
    Ok(vec![row("read misses", &rates[1]), row("reads, no cache", &rates[2])])
}
