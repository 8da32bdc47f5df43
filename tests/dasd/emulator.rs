//! The emulator itself, with one 3390 at address 120.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use crate::support::{Process, Site, wait_until};

/// Where [`write_record`] writes: in the blocks view, and in a plain file.
pub const RECORD_IN_BLOCKS: u64 = (2 * 12 + 2) * 4096;
pub const RECORD_IN_FILE: usize = 512 + 2 * 56832 + 21 + 2 * (8 + 4096) + 8;

fn spawn(site: &Site, device: &str, script: &str) -> Process {
    site.write("h.cnf", format!("ARCHMODE S/370\nMAINSIZE 2\nNUMCPU 1\n0120 3390 {device}\n"));
    site.write("h.rc", script);
    let log = File::create(site.path("h.log")).unwrap();
    let mut command = Command::new("hercules");
    command.args(["-d", "-f", "h.cnf"]).env("HERCULES_RC", "h.rc").current_dir(site.dir());
    Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log))
}

/// Has the emulator open `device`, the end of a device statement, and then do nothing.
pub fn idle_on(site: &Site, device: &str) -> Process {
    let started = site.path("started");
    let _ = std::fs::remove_file(&started);
    // The script runs once the devices are open.
    let emulator = spawn(site, device, "log started\n");
    wait_until("Hercules has started", || Path::new(&started).exists());
    emulator
}

/// Has a guest start record 3 of track 2 with four times `byte`. The emulator then ends in order.
pub fn write_record(site: &Site, device: &str, byte: u8) {
    let script = [
        // Ends on the message that the guest has stopped, so a slow machine changes nothing.
        "hao tgt HHCCP011I",
        "hao cmd quit",
        // A program that starts the channel program, waits for it, and stops.
        "r 0=0000000000000200",
        "r 48=00000300",
        "r 200=9C0001209D0001204770020482000210",
        "r 210=0002000000000000",
        // Seek, search for the record, and write it from address 0x1000.
        "r 300=07000340400000063100034240000005",
        "r 310=08000308000000000500100000001000",
        "r 340=00000000000203",
        &format!("r 1000={}", format!("{byte:02X}").repeat(4)),
        "restart\n",
    ];
    let status = spawn(site, device, &script.join("\n")).wait();
    assert!(status.success(), "{}", String::from_utf8_lossy(&site.read("h.log")));
}
