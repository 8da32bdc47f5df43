//! The emulator itself, with one 3390 at address 120.

use std::fs;
use std::io::Write;
use std::process::{ChildStdin, Command, Stdio};

use crate::support::{Process, Site, quiet, wait_until};

/// Where [`write_record`] writes: in the blocks view, and in a plain file.
pub const RECORD_IN_BLOCKS: u64 = (2 * 12 + 2) * 4096;
pub const RECORD_IN_FILE: usize = 512 + 2 * 56832 + 21 + 2 * (8 + 4096) + 8;

/// Killed when dropped.
pub struct Emulator<'a> {
    site: &'a Site,
    process: Process,
    script: ChildStdin,
}

impl Emulator<'_> {
    /// Gives it commands, and waits until it has logged `message`.
    fn run(&mut self, commands: &str, message: &str) {
        writeln!(self.script, "{commands}").unwrap();
        wait_until(&format!("Hercules says {message}"), || {
            assert_eq!(self.process.exited(), None);
            fs::read_to_string(self.site.path("h.log")).is_ok_and(|log| log.contains(message))
        });
    }
}

/// Has the emulator open `device`, the end of a device statement, and then do nothing.
pub fn idle_on<'a>(site: &'a Site, device: &str) -> Emulator<'a> {
    site.write("h.cnf", format!("ARCHMODE S/370\nMAINSIZE 2\nNUMCPU 1\n0120 3390 {device}\n"));
    site.write("h.log", "");
    let mut command = Command::new("hercules");
    command.args(["-d", "-f", "h.cnf"]).env("HERCULES_RC", "/dev/stdin").current_dir(site.dir());
    let mut child = quiet(&mut command).stdin(Stdio::piped()).spawn().unwrap();
    let mut emulator =
        Emulator { site, script: child.stdin.take().unwrap(), process: child.into() };
    // It reads commands once the devices are open. The second only shows storage.
    emulator.run("log h.log\nr 0.4", "R:00000000");
    emulator
}

/// Has a guest start record 3 of track 2 with four times `byte`. The emulator then ends in order.
pub fn write_record(site: &Site, device: &str, byte: u8) {
    let script = [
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
        "restart",
    ];
    let mut emulator = idle_on(site, device);
    emulator.run(&script.join("\n"), "HHCCP011I");
    writeln!(emulator.script, "quit").unwrap();
    assert!(emulator.process.wait().success());
}
