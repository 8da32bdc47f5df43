//! What the daemon costs when it is watched, and when it has nothing to do.

use std::fs;
use std::thread::sleep;
use std::time::Instant;

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::daemon::Daemon;
use crate::link::Link;
use crate::load::Load;
use crate::peers::Listener;
use crate::process::Process;
use crate::report::Row;

pub fn tracing(bench: &Bench) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Tmpfs)?;
    let run = || Load::READS.run(&daemon.address, bench.span_bytes(), bench.options.turn);
    let traced = || {
        let file = bench.path(Medium::Tmpfs, "trace");
        let seconds = (bench.options.turn.as_secs() + 1).to_string();
        let mut command = daemon.admvdisk("trace", &["--seconds", &seconds])?;
        let mut recorder = Process::start(bench, command.arg("--output").arg(&file))?;
        recorder.wait_until(|| Ok(fs::metadata(&file)?))?;
        let reads = run()?;
        recorder.finish()?;
        // A recorder that dropped nearly everything would look cheap.
        if fs::metadata(&file)?.len() < reads.operations {
            return Err("the trace is too short to hold the requests".into());
        }
        fs::remove_file(file)?;
        Ok(reads.rate())
    };
    let (with, without) = daemon.hitting(|| bench.pair(traced, || Ok(run()?.rate())))?;
    let row = Row::new("4 KiB read hits, depth 32, under `admvdisk trace`", &with, "/s");
    Ok(vec![row.against("no trace", &without)])
}

pub fn idle(bench: &Bench) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Disk)?;
    Load::WRITES.run(&daemon.address, bench.span_bytes(), bench.options.turn)?;
    daemon.drain()?;
    let _client = Link::open(&daemon.address)?;
    let spent = bench.in_turns(vec![Box::new(|| {
        let (before, began) = (daemon.process.cpu_time()?, Instant::now());
        sleep(bench.options.turn);
        let spent = daemon.process.cpu_time()?.saturating_sub(before);
        Ok(spent.div_duration_f64(began.elapsed()) * 1e6)
    })])?;
    Ok(vec![Row::new("processor time when idle, with a client connected", &spent[0], "µs/s")])
}
