//! What a journal costs: client flushes, and bytes written to slow storage.

use std::time::Duration;

use super::slow_bed::logged_bytes;
use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::load::Load;
use crate::peers::Peer;
use crate::report::{Row, Series};
use crate::{MIB, Result, process};

/// The lag and the write-back delay, a tenth of their defaults, so that a turn sees several passes.
const SECONDS: &str = "3";
const TURN: Duration = Duration::from_secs(10);

/// Returns the rate of flushes, and adds the bytes that slow storage got for each one written.
fn turn(bench: &Bench, has_journal: bool, amplifications: &mut Series) -> Result<f64> {
    let span_bytes = bench.span_bytes();
    let logs = ["bed", "journal"].map(|name| bench.path(Medium::Tmpfs, name));
    let bed = Peer::logged_slow_bed(bench, span_bytes, &logs[0])?;
    let journal = Peer::logged_slow_bed(bench, 1024 * MIB, &logs[1])?;
    let fed = Fed::roomy(bench, Medium::Disk);
    let daemon = Daemon::start(bench, &bed.address.uri(), Some(&fed))?;
    daemon.modify(&["--write-back-delay", SECONDS])?;
    if has_journal {
        let options = ["--to", &journal.address.uri(), "--lag", SECONDS];
        process::output(&mut daemon.admvdisk("journal", &options)?)?;
    }
    let load = Load::FLUSHED_WRITES;
    let outcome = load.run(&daemon.address, span_bytes, TURN)?;
    daemon.drain()?;
    drop(daemon);
    std::fs::remove_file(&fed.device)?;
    let stored_bytes = logged_bytes(&logs[0], "Write")? + logged_bytes(&logs[1], "Write")?;
    amplifications.0.push(stored_bytes as f64 / (outcome.operations * load.bytes) as f64);
    Ok(outcome.rate())
}

pub fn cost(bench: &Bench) -> Result<Vec<Row>> {
    let (mut with, mut without) = (Series::default(), Series::default());
    let rates = bench.pair(|| turn(bench, true, &mut with), || turn(bench, false, &mut without))?;
    Ok(vec![
        Row::new("4 KiB write + flush, file FED, 5 ms BED and journal", &rates.0, "/s")
            .against("no journal", &rates.1),
        Row::new("written to BED and journal for each of those bytes", &with, "bytes")
            .against("no journal", &without),
    ])
}
