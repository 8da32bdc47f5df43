//! SIGKILL at random moments, checked against a ledger.

use crate::support::*;

const ROUNDS: usize = 6;

fn kill_repeatedly(daemon: &mut Daemon, volumes: &[&str]) {
    let ledgers: Vec<_> = volumes.iter().map(|&volume| (volume, Ledger::new(6 * MIB))).collect();
    for _ in 0..ROUNDS {
        let start = |(volume, ledger): &(&str, Ledger)| Load::start(daemon, volume, ledger, 4);
        let mut loads: Vec<_> = ledgers.iter().map(start).collect();
        for load in loads.iter_mut() {
            load.advance(fastrand::u64(50..500));
        }
        daemon.kill();
        for error in loads.into_iter().flat_map(Load::abandon) {
            assert!(matches!(error, NbdError::Disconnected(_)), "{error:?}");
        }
        daemon.start_again();
        for (volume, ledger) in ledgers.iter() {
            ledger.verify_after_crash(daemon, volume);
        }
    }
    for (volume, ledger) in &ledgers {
        daemon.admin(&format!("extract {volume}"));
        ledger.verify(daemon, volume);
    }
}

fn one_volume(options: &str) {
    let site = Site::new();
    site.sparse("bed", 6 * MIB);
    kill_repeatedly(&mut Daemon::start(&site, &format!("--bed bed {options}")), &["disk"]);
}

#[test]
fn with_the_smallest_fed_on_uring() {
    one_volume("--fed fed --fed-size 2M --io-engine uring");
}

#[test]
fn with_two_feds_on_threads() {
    one_volume("--fed one --fed two --fed-size 2M --io-engine threads");
}

#[test]
fn with_a_pmem_fed() {
    one_volume("--fed pmem:fed --fed-size 4M");
}

#[test]
fn with_a_memory_fed() {
    one_volume("--fed mem:4M");
}

#[test]
fn with_a_remote_bed_and_a_shared_mirrored_fed() {
    let site = Site::new();
    site.sparse("bed", 6 * MIB);
    let server = Nbdkit::start(&site, "server", "memory 6M");
    let mut daemon = Daemon::start(&site, "--name local --bed bed");
    daemon.admin(&format!("create remote --bed {}", server.uri));
    daemon.admin("link local --fed left --mirror right --size 4M");
    daemon.admin("link remote --fed left");
    kill_repeatedly(&mut daemon, &["local", "remote"]);
}

#[test]
fn dual_copies_stay_identical() {
    let site = Site::new();
    site.sparse("bed", 6 * MIB);
    site.sparse("copy", 6 * MIB);
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
    daemon.admin("dual disk --to copy");
    kill_repeatedly(&mut daemon, &["disk"]);
    daemon.stop();
    assert!(site.read("bed") == site.read("copy"));
}

#[test]
fn in_the_middle_of_links_and_unlinks_across_threads() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    site.sparse("other", 4 * MIB);
    let mut daemon = Daemon::start(&site, "--reactors 2");
    daemon.admin("create a --bed bed --fed own --fed-size 2M");
    daemon.admin("create b --bed other --fed shared --fed-size 2M");
    let ledger = Ledger::new(4 * MIB);
    for _ in 0..2 * ROUNDS {
        let linked = daemon.stat("a")["feds"].as_array().unwrap().len() == 2;
        let mut load = Load::start(&daemon, "a", &ledger, 2);
        load.advance(100);
        let operation = if linked { "unlink a --fed shared" } else { "link a --fed shared" };
        let _operation = Process::spawn(quiet(&mut daemon.command("admvdisk", operation)));
        std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..150)));
        daemon.kill();
        load.abandon();
        daemon.start_again();
        assert_eq!([daemon.state("a"), daemon.state("b")], ["up", "up"]);
        ledger.verify_after_crash(&daemon, "a");
    }
}
