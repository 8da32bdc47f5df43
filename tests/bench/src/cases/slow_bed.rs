//! Requests over a BED that takes 5 ms for each.

use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::load::Load;
use crate::peers::Peer;
use crate::report::Bound::AtLeast;
use crate::report::Row;
use crate::{GIB, Result};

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
    Ok(vec![row.against("nbdkit `cache`, warm", &theirs).goals(AtLeast(12.0), AtLeast(20.0))])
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
        row.against("the BED alone", &rates[0]).goals(AtLeast(0.9), AtLeast(0.98))
    };
    Ok(vec![row("read misses", &rates[1]), row("reads, no cache", &rates[2])])
}
