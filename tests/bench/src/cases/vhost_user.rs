//! vhost-user-blk through libblkio, beside qemu-storage-daemon.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use vdm_blkio::{Disk, Request};

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::daemon::Daemon;
use crate::load::{Action, Load};
use crate::peers::Listener;
use crate::process::{self, Process};
use crate::report::Row;

pub fn hits(bench: &Bench) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Tmpfs)?;
    let [ours, theirs] = ["ours", "theirs"].map(|name| bench.path(Medium::Tmpfs, name));
    process::output(daemon.admvdisk("export", &["--vhost-user"])?.arg(&ours))?;
    let _peer = storage_daemon(bench, &theirs)?;
    let mut rows = Vec::new();
    for (title, load) in [
        ("vhost-user, 4 KiB read hits, depth 32, `pmem:` FED", Load::READS),
        ("vhost-user, 4 KiB read hits, depth 1, `pmem:` FED", Load::SINGLE_READS),
        ("vhost-user, 1 MiB read hits, depth 4, `pmem:` FED", Load::LARGE_READS),
        ("vhost-user, 4 KiB writes, depth 32, `pmem:` FED", Load::WRITES),
    ] {
        let our_turn = || {
            let rate = daemon.hitting(|| rate(bench, &ours, load))?;
            // Otherwise our write-back would run during the peer's turn.
            daemon.drain()?;
            Ok(rate)
        };
        let (ours, theirs) = bench.pair(our_turn, || rate(bench, &theirs, load))?;
        rows.push(Row::new(title, &ours, "/s").against("qemu-storage-daemon on tmpfs", &theirs));
    }
    Ok(rows)
}

/// With an I/O thread and io_uring.
fn storage_daemon(bench: &Bench, socket: &Path) -> Result<Process> {
    let file = bench.full_file(Medium::Tmpfs)?;
    let mut command = Command::new("qemu-storage-daemon");
    command.args(["--object", "iothread,id=io", "--blockdev"]);
    command.arg(format!("driver=file,node-name=disk,aio=io_uring,filename={}", file.display()));
    command.arg("--export").arg(format!(
        "type=vhost-user-blk,id=export,node-name=disk,iothread=io,writable=on,\
         addr.type=unix,addr.path={}",
        socket.display()
    ));
    let mut process = Process::start(bench, &mut command)?;
    process.wait_until(|| Ok(Disk::connect(socket, 1, 4096, false)?))?;
    Ok(process)
}

/// Requests a second in one turn, on one queue.
fn rate(bench: &Bench, socket: &Path, load: Load) -> Result<f64> {
    let bytes = load.bytes as usize;
    let mut disk = Disk::connect(socket, 1, load.depth * bytes, false)?;
    let mut offsets = load.random(bench.span_bytes()).map(|operation| operation.offset_bytes);
    let (began, mut done) = (Instant::now(), 0);
    let mut idle_slots: Vec<_> = (0..load.depth).collect();
    while began.elapsed() < bench.options.turn {
        for (&slot, offset) in idle_slots.iter().zip(&mut offsets) {
            let request = match load.action {
                Action::Read => Request::Read { offset, bytes, buffer: slot * bytes },
                _ => Request::Write { offset, bytes, buffer: slot * bytes },
            };
            disk.submit(0, request, slot);
        }
        disk.wait(0, &mut idle_slots)?;
        done += idle_slots.len();
    }
    let rate = done as f64 / began.elapsed().as_secs_f64();
    // Otherwise the last requests would run into the next turn.
    let mut in_flight = load.depth - idle_slots.len();
    while in_flight > 0 {
        disk.wait(0, &mut idle_slots)?;
        in_flight -= idle_slots.len();
    }
    Ok(rate)
}
