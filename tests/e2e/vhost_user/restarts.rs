//! A guest that runs on while the daemon comes and goes.

use nix::sys::signal::Signal;

use super::exporting;
use super::machine::*;
use crate::support::*;

#[test]
fn a_guest_carries_on_after_a_clean_restart() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    let (mut machine, data) = (Machine::boot(&socket), noise(1, 4096));
    assert_eq!(machine.write(0, &data), OK);
    daemon.stop();
    machine.submit(8, READ, 0, &[(FREE + 4096, 4096, WRITABLE)]);
    daemon.start_again();
    machine.connect();
    assert_eq!(machine.answer(), (8, OK));
    assert_eq!(machine.get(FREE + 4096, 4096), data);
}

#[test]
fn after_a_crash_each_request_fails_once_until_the_guest_reboots() {
    let site = Site::new();
    let mut bed = Nbdkit::start(&site, "bed", "memory 8M");
    let mut daemon = Daemon::start(&site, "");
    daemon.admin(&format!("create vm --bed {} --fed fed --fed-size 4M", bed.uri));
    daemon.admin("export vm --vhost-user vm.sock");
    let (mut machine, data) = (Machine::boot(site.path("vm.sock").as_ref()), noise(2, 4096));
    assert_eq!((machine.write(0, &data), machine.run(FLUSH, 0, &[])), (OK, OK));

    // A hit overtakes a miss, so the used ring's index no longer tells which has been answered.
    bed.process.signal(Signal::SIGSTOP);
    machine.submit(4, READ, 8192, &[(FREE, 4096, WRITABLE)]);
    machine.submit(8, READ, 0, &[(FREE + 4096, 4096, WRITABLE)]);
    assert_eq!(machine.answer(), (8, OK));
    daemon.kill();
    bed.process.signal(Signal::SIGCONT);
    machine.submit(12, WRITE, 0, &[(FREE, 4096, 0)]);
    daemon.start_again();
    machine.connect();
    assert_eq!([machine.answer(), machine.answer()], [(4, IO_ERROR), (12, IO_ERROR)]);
    assert!(daemon.log().contains("fail until it is rebooted"));

    daemon.stop();
    daemon.start_again();
    machine.connect();
    assert_eq!(machine.read(0, 4096), Err(IO_ERROR));
    machine.reset();
    assert_eq!(machine.read(0, 4096), Ok(data));
}

#[test]
fn a_guest_does_not_carry_on_with_another_volume_at_its_socket() {
    let site = Site::new();
    let (daemon, socket) = exporting(&site, "");
    let mut machine = Machine::boot(&socket);
    daemon.admin("create other --bed mem:8M");
    for (old, new, status) in [("vm", "vm", OK), ("vm", "other", IO_ERROR)] {
        daemon.admin(&format!("export {old} --vhost-user vm.sock --stop"));
        daemon.admin(&format!("export {new} --vhost-user vm.sock"));
        machine.connect();
        assert_eq!(machine.write(0, &[1; 512]), status);
    }
    daemon.assert_starts_with("other", &[0; 512]);
}
