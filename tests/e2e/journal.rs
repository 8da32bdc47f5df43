//! Journals on files and NBD exports, with the daemon killed and its FED and state deleted.

use std::fs;

use crate::support::*;

const BLOCK: u64 = 4 * KIB;
const BLOCKS: u64 = 1021;

/// The block that the write with this number goes to. The order is far from that of addresses.
fn place(number: u64) -> u64 {
    number * 397 % BLOCKS * BLOCK
}

/// Writes numbered blocks one after another, and kills the daemon once it has made some checkpoints.
fn write_and_kill(daemon: &mut Daemon, after: u64) {
    let mut client = daemon.connect("disk");
    let writer = std::thread::spawn(move || {
        let block = |number: u64| number.to_le_bytes().repeat(BLOCK as usize / 8);
        (after + 1..).find(|&number| client.write(place(number), &block(number)).is_err())
    });
    let checkpoints = || daemon.stat("disk")["journal"]["checkpoint_count"].as_u64().unwrap();
    let seen = checkpoints();
    wait_until("there are checkpoints", || checkpoints() >= seen + 3);
    daemon.kill();
    writer.join().unwrap();
}

/// The volume must hold exactly the writes up to some number, which is returned.
fn last_write(daemon: &Daemon) -> u64 {
    let image = daemon.connect("disk").read(0, BLOCKS * BLOCK).unwrap();
    let number_at =
        |offset: u64| u64::from_le_bytes(*image[offset as usize..].first_chunk().unwrap());
    let last = (0..BLOCKS).map(|block| number_at(block * BLOCK)).max().unwrap();
    for number in last.saturating_sub(BLOCKS) + 1..=last {
        assert_eq!(number_at(place(number)), number, "of {last} writes");
    }
    last
}

#[test]
fn a_lost_fed_or_host_leaves_exactly_the_writes_up_to_some_point() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    site.sparse("log.img", MIB);
    let log = Nbdkit::start(&site, "log", "--filter=delay file log.img wdelay=1ms");
    let mut daemon = Daemon::start(&site, "");
    daemon.admin("create disk --bed bed --fed fed --fed-size 16M");
    assert!(daemon.admin(&format!("journal disk --to {} --lag 1", log.uri)).contains("1 MiB"));
    let mut last = 0;
    for round in 0..4 {
        write_and_kill(&mut daemon, last);
        fs::remove_file(site.path("fed")).unwrap();
        let said = if round % 2 == 0 {
            daemon.start_again();
            daemon.admin("unlink disk --fed fed --discard-dirty")
        } else {
            fs::remove_dir_all(daemon.state_dir()).unwrap();
            daemon.start_again();
            daemon.admin(&format!("create disk --bed bed --journal {}", log.uri))
        };
        assert!(said.contains("disk is as it was at 2"), "{said}");
        let before = std::mem::replace(&mut last, last_write(&daemon));
        assert!(last > before);
        daemon.admin("link disk --fed fed --size 16M");
    }
}

#[test]
fn a_journal_is_shown_guarded_and_keeps_older_programs_off_until_it_is_stopped() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 8M");
    let state_version = |daemon: &Daemon| {
        let state = fs::read_to_string(daemon.state_dir().join("state")).unwrap();
        state.split(' ').nth(1).unwrap().to_owned()
    };
    assert!(daemon.admvdisk("journal disk --lag 5").stderr.contains("has no journal"));
    daemon.admvdisk("journal disk --to mem:4M").fails_with("as durable as the BED");
    daemon.admvdisk("journal disk --to bed --force").fails_with("in use");
    daemon.admvdisk("journal disk --to log --size 4K").fails_with("too small");
    daemon.admin("journal disk --to log --size 4M");
    assert!(daemon.admin("journal disk --lag 1h").contains("3600 s"));
    daemon.admvdisk("create other --bed log").fails_with("in use");
    daemon.admin("modify disk --write-back-delay 1h");
    let data = daemon.make_dirty("disk", MIB);
    assert!(daemon.vdmstat("disk").succeeds().contains("of at most 3600s"));
    assert_eq!(state_version(&daemon), "2");

    daemon.crash_and_restart();
    daemon.assert_starts_with("disk", &data);
    daemon.admin("flush disk");
    assert!(site.read("bed").starts_with(&data));
    assert_eq!(daemon.stat("disk")["journal"]["lag_milliseconds"], 0);
    daemon.admin("journal disk --stop");
    assert_eq!(state_version(&daemon), "1");
    daemon.remove("disk");
    daemon.admvdisk("create disk --bed bed --journal log").fails_with("was stopped");
    daemon.admvdisk("create disk --bed log --journal bed").fails_with("not a journal");
}

#[test]
fn one_command_line_adds_the_journal_and_replays_it_on_a_new_host() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    site.sparse("log", MIB);
    let line = "--bed bed --fed fed --fed-size 16M --journal log";
    let mut daemon = Daemon::start(&site, line);
    let lose_host = |daemon: &Daemon| {
        fs::remove_file(site.path("fed")).unwrap();
        fs::remove_dir_all(daemon.state_dir()).unwrap();
    };
    daemon.crash_and_restart();
    write_and_kill(&mut daemon, 0);
    lose_host(&daemon);
    daemon.start_again();
    assert!(last_write(&daemon) > 0);
    assert!(daemon.stat("disk")["journal"]["checkpoint_count"].as_u64() >= Some(3));

    daemon.stop();
    lose_host(&daemon);
    fs::write(site.path("bed"), noise(1, 8 * MIB)).unwrap();
    Launch::new(&site, line).fails_with("another BED");
}
