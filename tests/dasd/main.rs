//! Hercules images through the built programs, judged by Hercules' own.

#[path = "../support/mod.rs"]
mod support;

mod beside;
mod changes;
mod command;
mod emulator;
mod served;

use std::process::Command;

use support::{Daemon, Outcome, Site, noise, program, run};

/// The blocks of one 3390 track under Linux.
const TRACK_BYTES: u64 = 49152;

/// Runs a shell command that must succeed, and returns all that it printed.
#[track_caller]
fn sh(site: &Site, line: &str) -> String {
    let line = format!("exec 2>&1; PATH=$PATH:/usr/sbin:/sbin; {line}");
    run(Command::new("sh").args(["-c", &line]).current_dir(site.dir())).succeeds()
}

fn vdmdasd(site: &Site, arguments: &str) -> Outcome {
    run(program("vdmdasd").args(arguments.split_whitespace()).current_dir(site.dir()))
}

/// `cckdcdsk` always exits with 0, so silence is its only approval.
#[track_caller]
fn assert_accepted(site: &Site, name: &str) {
    assert_eq!(sh(site, &format!("cckdcdsk -3 -ro {name}")), "");
    vdmdasd(site, &format!("check {name}")).succeeds();
}

/// Makes `mvs.ckd`, whose data set TEST.SEQ holds the bytes of `data`.
fn load_mvs_volume(site: &Site) {
    site.write("data", noise(1, 400_000));
    let sets = "SYS1.VTOC VTOC TRK 5\nTEST.SEQ SEQ data TRK 20 0 0 PS FB 80 3120\n";
    site.write("mvs.ctl", format!("TEST01 3390 10\n{sets}"));
    sh(site, "dasdload mvs.ctl mvs.ckd 1");
}

/// Makes `linux.cckd`, with one partition from track 2 to its end.
fn make_linux_volume(site: &Site, cylinders: u8) {
    sh(site, &format!("dasdinit -z -linux linux.cckd 3390 LNX001 {cylinders}"));
    let mut dscb = [0; 512];
    dscb[44] = 0xf1;
    dscb[107..115].copy_from_slice(&[0, 0, 0, 2, 0, cylinders - 1, 0, 14]);
    let mut daemon = Daemon::start(site, "");
    daemon.admin("create label --bed dasd:linux.cckd --no-cache");
    daemon.connect("label").write_fua(TRACK_BYTES + 2 * 4096, &dscb).unwrap();
    daemon.admin("remove label");
    daemon.stop();
}
