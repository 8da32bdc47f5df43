//! Requests that the cache answers alone, beside servers with no cache.

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::daemon::Daemon;
use crate::floor::Floor;
use crate::link::Address;
use crate::load::Load;
use crate::peers::{self, Listener, NbdkitFile, Peer};
use crate::report::Row;

pub fn read(bench: &Bench) -> Result<Vec<Row>> {
    by_load(bench, "4 KiB read hits, depth 32", Load::READS)
}

pub fn read_single(bench: &Bench) -> Result<Vec<Row>> {
    by_load(bench, "4 KiB read hits, depth 1", Load::SINGLE_READS)
}

pub fn read_large(bench: &Bench) -> Result<Vec<Row>> {
    by_load(bench, "1 MiB read hits, depth 4", Load::LARGE_READS)
}

pub fn write(bench: &Bench) -> Result<Vec<Row>> {
    by_load(bench, "4 KiB writes, depth 32", Load::WRITES)
}

fn by_load(bench: &Bench, title: &str, load: Load) -> Result<Vec<Row>> {
    let rate = |address: &Address| load.rate(address, bench.span_bytes(), bench.options.turn);
    beside_nbdkit_and_floor(bench, title, rate)
}

/// Takes `rate` of a warm `pmem:` FED, of nbdkit and of the do-nothing server.
pub fn beside_nbdkit_and_floor(
    bench: &Bench,
    title: &str,
    rate: impl Fn(&Address) -> Result<f64>,
) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Tmpfs)?;
    let nbdkit = NbdkitFile::start(bench, || Ok(Listener::unix(bench)))?;
    let floor = Floor::start(bench.path(Medium::Tmpfs, "floor"), bench.span_bytes())?;
    let mut turns = nbdkit.turns(&rate);
    turns.push(Box::new(|| rate(&floor.address())));
    turns.push(Box::new(|| {
        let rate = daemon.hitting(|| rate(&daemon.address))?;
        // Otherwise our write-back would run during the next server's turn.
        daemon.drain()?;
        Ok(rate)
    }));
    let rates = bench.in_turns(turns)?;
    let [nbdkit @ .., floor, ours] = &rates[..] else { unreachable!("two turns were added") };
    let row = Row::new(format!("{title}, `pmem:` FED"), ours, "/s");
    Ok(vec![
        NbdkitFile::against_best(row, nbdkit),
        Row::new("the same", ours, "/s").against("the do-nothing server", floor),
    ])
}

pub fn file_fed(bench: &Bench) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Disk)?;
    let file = bench.full_file(Medium::Disk)?;
    let qemu = Peer::qemu_nbd(bench, &file)?;
    let bare_disk =
        ["--ioengine=io_uring", "--direct=1", &format!("--filename={}", file.display())];
    let rate = |address| Load::READS.rate(address, bench.span_bytes(), bench.options.turn);
    let rates = bench.in_turns(vec![
        Box::new(|| daemon.hitting(|| rate(&daemon.address))),
        Box::new(|| rate(&qemu.address)),
        Box::new(|| peers::fio_reads(bench, &bare_disk)),
    ])?;
    Ok(vec![
        Row::new("4 KiB read hits, depth 32, file FED", &rates[0], "/s")
            .against("qemu-nbd, `--cache=none`", &rates[1]),
        Row::new("the same", &rates[0], "/s").against("fio on the bare disk", &rates[2]),
    ])
}
