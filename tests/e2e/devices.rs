//! Devices that are odd, huge, or come and go.

use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGSTOP};

use crate::support::*;

#[test]
fn loop_devices_work_in_all_four_sector_pairings() {
    if !is_root() {
        return;
    }
    for bed_sector in [512, 4096] {
        let site = Site::new();
        let bed = LoopDevice::over(&site.sparse("bed", 4 * MIB), bed_sector);
        let mut daemon = Daemon::start(&site, &format!("--bed {}", bed.path));
        let sector_bytes = daemon.connect("disk").block_bytes_min;
        let ledger = Ledger::new(4 * MIB);
        for fed_sector in [512, 4096] {
            let fed =
                LoopDevice::over(&site.sparse(&format!("fed{fed_sector}"), 2 * MIB), fed_sector);
            daemon.admin(&format!("link disk --fed {}", fed.path));
            let mut load = Load::start(&daemon, "disk", &ledger, 3);
            load.advance(400);
            daemon.kill();
            load.abandon();
            daemon.start_again();
            ledger.verify_after_crash(&daemon, "disk");
            assert_eq!(daemon.connect("disk").block_bytes_min, sector_bytes);
            daemon.admin(&format!("unlink disk --fed {}", fed.path));
        }
        daemon.stop();
        ledger.verify_image(&site.read("bed"));
    }
}

#[test]
fn a_2_mib_fed_caches_a_256_tib_bed_and_mkfs_trims_it_in_bounded_memory() {
    const STEP: u64 = 4 * GIB - 64 * KIB;
    let site = Site::new();
    let server = Nbdkit::start(&site, "server", "memory 256T");
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 2M", server.uri));
    let mut client = daemon.connect("disk");
    assert_eq!(client.size_bytes, 256 * TIB);
    let places = [0, 4 * GIB - 512, 16 * TIB - 512, 128 * TIB, 256 * TIB - 8 * KIB];
    for place in places {
        client.write_fua(place, &noise(place, 8 * KIB)).unwrap();
    }
    daemon.crash_and_restart();
    daemon.admin("flush disk");
    let mut bare = Client::connect(site.path("server").as_ref(), "").unwrap();
    let mut client = daemon.connect("disk");
    for place in places {
        assert!(client.read(place, 8 * KIB).unwrap() == noise(place, 8 * KIB));
        assert!(bare.read(place, 8 * KIB).unwrap() == noise(place, 8 * KIB));
    }

    // nbdkit's memory plugin takes long over large trims; its null plugin takes no time.
    let null = Nbdkit::start(&site, "null", "null 256T");
    daemon.admin(&format!("create null --bed {} --fed fed", null.uri));
    let mut client = daemon.connect("null");
    client.write(TIB, &[1; 4096]).unwrap();
    for offset in (0..4 * TIB).step_by(STEP as usize) {
        client.trim(offset, STEP).unwrap();
    }
    daemon.admin("flush null");
    assert_eq!(daemon.count("null", "dirty_buffers_count"), 0);
    assert!(daemon.memory_bytes("VmHWM") < 128 * MIB);
}

fn with_remote_bed(site: &Site) -> (Nbdkit, Daemon, Ledger) {
    site.sparse("bed", 6 * MIB);
    let server = Nbdkit::start(site, "server", "file bed");
    let daemon = Daemon::start(site, &format!("--bed {} --fed fed --fed-size 2M", server.uri));
    // Unflushed writes that went around the cache would die with the server.
    daemon.admin("modify disk --sequential-cutoff 0");
    (server, daemon, Ledger::new(6 * MIB))
}

/// After an outage nothing needs typing, and no write is lost.
fn resumes(site: &Site, daemon: &Daemon, ledger: &Ledger) {
    wait_until("the BED is back", || daemon.stat("disk")["state_reason"] == "");
    assert_eq!(daemon.state("disk"), "up");
    daemon.connect("disk").flush().unwrap();
    ledger.verify(daemon, "disk");
    let mut load = Load::start(daemon, "disk", ledger, 2);
    load.advance(100);
    load.finish();
    daemon.admin("flush disk");
    ledger.verify_image(&site.read("bed"));
}

#[test]
fn a_bed_server_that_is_killed_holds_up_misses_until_it_is_back() {
    let site = Site::new();
    let (mut server, daemon, ledger) = with_remote_bed(&site);
    let mut load = Load::start(&daemon, "disk", &ledger, 3);
    load.advance(300);
    server.process.kill();
    daemon.wait_for_log("is tried again");
    assert_eq!((daemon.admvdisk("recover disk").code, &*daemon.state("disk")), (Some(1), "up"));
    let _server = Nbdkit::start(&site, "server", "file bed");
    load.advance(100);
    load.finish();
    resumes(&site, &daemon, &ledger);
}

#[test]
fn a_bed_server_that_stalls_for_a_minute_loses_nothing() {
    let site = Site::new();
    let (mut server, daemon, ledger) = with_remote_bed(&site);
    let mut load = Load::start(&daemon, "disk", &ledger, 3);
    load.advance(300);
    server.process.signal(SIGSTOP);
    for _ in 0..6 {
        std::thread::sleep(Duration::from_secs(10));
        daemon.admin("list");
    }
    server.process.signal(SIGCONT);
    load.advance(100);
    load.finish();
    resumes(&site, &daemon, &ledger);
}

#[test]
fn a_mirror_survives_the_loss_of_each_half_in_turn() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    for disk in ["a", "b", "c", "d"].iter() {
        std::fs::create_dir(site.path(disk)).unwrap();
    }
    let mut daemon = Daemon::start(&site, "--bed bed");
    daemon.admin("link disk --fed a/fed --mirror b/fed --size 4M");
    let data = daemon.make_dirty("disk", 256 * KIB);
    for (lost, kept, spare) in [("a", "b", "c"), ("b", "c", "d")] {
        daemon.kill();
        std::fs::remove_dir_all(site.path(lost)).unwrap();
        daemon.start_again();
        assert!(daemon.admin("list").contains("missing"));
        daemon.assert_starts_with("disk", &data);
        daemon.admin(&format!("link disk --fed {kept}/fed --mirror {spare}/fed"));
    }
    assert_eq!(daemon.count("disk", "dirty_bytes"), 256 * KIB);
}

#[test]
fn a_fed_that_fails_seals_a_dirty_volume_and_drops_out_of_a_clean_one() {
    let site = Site::new();
    site.sparse("fed", 4 * MIB);
    site.sparse("dirty", 4 * MIB);
    site.write("clean", noise(1, MIB));
    let mut server = Nbdkit::start(&site, "server", "file fed");
    let daemon = Daemon::start(&site, "");
    for name in ["dirty", "clean"] {
        daemon.admin(&format!("create {name} --bed {name} --fed {}&x-reconnect=0", server.uri));
    }
    let data = daemon.make_dirty("dirty", 64 * KIB);
    daemon.assert_starts_with("clean", &noise(1, MIB));
    server.process.kill();
    assert_eq!(daemon.connect("dirty").read(0, 4 * KIB), Err(NbdError::EIO));
    daemon.wait_for_state("dirty", "sealed-fed-failed");
    daemon.assert_starts_with("clean", &noise(1, MIB));
    daemon.connect("clean").write_fua(0, &[3; 4096]).unwrap();

    let _server = Nbdkit::start(&site, "server", "file fed");
    daemon.admin("recover dirty");
    daemon.admin("recover clean");
    daemon.assert_starts_with("dirty", &data);
    daemon.assert_starts_with("clean", &[3; 4096]);
}

#[test]
fn a_flipped_bit_on_the_fed_is_never_served() {
    let site = Site::new();
    let clean = noise(1, 4 * KIB);
    site.write("bed", [vec![0; MIB as usize], clean.clone()].concat());
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
    daemon.connect("disk").read(MIB, 4 * KIB).unwrap();
    let dirty = daemon.make_dirty("disk", 8 * KIB);
    daemon.stop();
    let mut fed = site.read("fed");
    for block in [&clean[..], &dirty[..4096]] {
        fed.chunks_mut(4096).find(|stored| *stored == block).unwrap()[100] ^= 1;
    }
    site.write("fed", fed);
    daemon.start_again();
    let mut client = daemon.connect("disk");
    assert!(client.read(MIB, 4 * KIB).unwrap() == clean);
    assert_eq!(client.read(0, 4 * KIB), Err(NbdError::EIO));
    assert!(client.read(4 * KIB, 4 * KIB).unwrap() == dirty[4096..]);
    daemon.admvdisk("flush disk").fails_with("0..4096");
    assert_eq!(site.read("bed")[..4096], [0; 4096]);
}
