//! Clients that keep to the rules, and the commands around them.

use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use vdm_blkio::{Disk, Request};

use super::exporting;
use super::machine::*;
use crate::support::*;

fn connect(socket: &Path) -> Disk {
    Disk::connect(socket, 4, 4 * MIB as usize, false).unwrap()
}

/// Deep queues of requests that overlap, which must take effect in the order of their queue.
fn libblkio_matches_a_model(arguments: &str, fed: &str) {
    const QUARTER: u64 = 2 * MIB;
    const BUFFER_BYTES: usize = 32 << 10;
    let site = Site::new();
    let (bed, daemon) = (site.sparse("bed", 4 * QUARTER), Daemon::start(&site, arguments));
    daemon.admin(&format!("create vm --bed bed --fed {fed} --fed-size 2M"));
    daemon.admin("export vm --vhost-user vm.sock");
    let mut disk = connect(site.path("vm.sock").as_ref());
    assert_eq!(disk.size_bytes().unwrap(), 4 * QUARTER);
    let (mut model, mut dice) = (vec![0; 4 * QUARTER as usize], fastrand::Rng::with_seed(1));
    for round in 0..6 {
        let mut expected = Vec::new();
        for slot in 0..128 {
            let (queue, buffer) = (slot % 4, slot * BUFFER_BYTES);
            let offset = queue as u64 * QUARTER + round * 256 * KIB + 512 * dice.u64(..512);
            let bytes = 512 * dice.usize(1..=64);
            let place = &mut model[offset as usize..][..bytes];
            let request = match dice.u8(..10) {
                0 => Request::Flush,
                1 => {
                    place.fill(0);
                    Request::Zero { offset, bytes: bytes as u64 }
                }
                2..6 => {
                    dice.fill(place);
                    disk.buffers().write_all_at(place, buffer as u64).unwrap();
                    Request::Write { offset, bytes, buffer }
                }
                _ => {
                    expected.push((buffer, place.to_vec()));
                    Request::Read { offset, bytes, buffer }
                }
            };
            disk.submit(queue, request, slot);
        }
        for queue in 0..4 {
            let (mut left, mut tags) = (32, Vec::new());
            while left > 0 {
                disk.wait(queue, &mut tags).unwrap();
                left -= tags.len();
            }
        }
        for (buffer, data) in expected {
            let mut found = vec![0; data.len()];
            disk.buffers().read_exact_at(&mut found, buffer as u64).unwrap();
            assert!(found == data, "round {round}, buffer {buffer}");
        }
    }
    assert!(disk.read(0, 4 << 20).unwrap() == model[..4 << 20]);
    assert!(daemon.count("vm", "read_count") > 200 && daemon.count("vm", "write_count") > 200);
    daemon.admin("flush vm");
    let qemu_img =
        ["compare", "-f", "raw", "-F", "raw", &daemon.uri("vm"), &site.write("model", &model)];
    tool("qemu-img", &qemu_img).succeeds();
    disk.run(Request::Discard { offset: 0, bytes: 4 * QUARTER }).unwrap();
    daemon.admin("flush vm");
    assert!(std::fs::metadata(bed).unwrap().blocks() * 512 < MIB);
}

#[test]
fn libblkio_matches_a_model_with_a_file_fed() {
    libblkio_matches_a_model("", "fed");
}

#[test]
fn libblkio_matches_a_model_with_a_mapped_fed_and_no_io_uring() {
    libblkio_matches_a_model("--io-engine threads --busy-poll 0", "pmem:fed");
}

#[test]
fn an_export_lasts_until_it_is_stopped_or_its_volume_is_removed() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    assert_eq!(socket.metadata().unwrap().mode() & 0o777, 0o600);
    let (mut disk, data) = (connect(&socket), noise(1, 64 * KIB));
    disk.write(0, &data).unwrap();
    disk.run(Request::Flush).unwrap();
    daemon.admin("export vm --vhost-user vm.sock");
    daemon.admin("rename vm renamed");
    daemon.crash_and_restart();
    assert!(daemon.admin("info").contains("vm.sock (renamed)"));
    let mut disk = connect(&socket);
    assert!(disk.read(0, data.len()).unwrap() == data);

    daemon.admin("create other --bed mem:1M");
    daemon.admvdisk("export other --vhost-user vm.sock").fails_with("socket of volume renamed");
    daemon.admvdisk("export other --vhost-user vm.sock --stop").fails_with("is not exported");
    daemon.admvdisk("export other --vhost-user bed").fails_with("exists and is no socket");
    daemon.admvdisk("export none --vhost-user x.sock").fails_with("no volume named none");
    daemon.admin("export other --vhost-user other.sock");
    daemon.admvdisk("remove renamed").fails_with("disconnect its clients");
    daemon.admin("export renamed --vhost-user vm.sock --stop");
    daemon.admin("remove other");
    assert!(!socket.exists() && !site.dir().join("other.sock").exists());
    daemon.admin("remove renamed");
    daemon.admin("create other --bed mem:1M");
    daemon.crash_and_restart();
    assert!(!daemon.admin("info").contains("vhost-user"));
}

#[test]
fn a_socket_that_cannot_be_opened_at_the_start_is_shown_and_can_be_retried() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    daemon.stop();
    site.write("vm.sock", "a letter");
    daemon.start_again();
    assert!(daemon.admin("info").contains("not open"));
    assert_eq!(site.read("vm.sock"), b"a letter");
    std::fs::remove_file(&socket).unwrap();
    daemon.admin("export vm --vhost-user vm.sock");
    connect(&socket).read(0, 512).unwrap();
}

#[test]
fn the_exports_rules_and_the_limit_on_connections_apply() {
    let site = Site::new();
    site.write("conf", "[exports.vm]\nread_only = true\n");
    let (mut daemon, socket) = exporting(&site, "--config conf");
    assert!(Disk::connect(&socket, 1, 4096, false).is_err());
    Disk::connect(&socket, 1, 4096, true).unwrap().read(0, 4096).unwrap();
    let mut machine = Machine::boot(&socket);
    assert_eq!(machine.write(0, &[1; 512]), IO_ERROR);
    assert_eq!(machine.read(0, 512), Ok(vec![0; 512]));
    for (settings, complaint) in [
        ("[exports.vm]\nallow = [\"uid:54321\"]\n", "do not allow"),
        ("[limits]\nconnections = 1\n", "raise limits.connections"),
    ] {
        site.write("conf", settings);
        daemon.reload("reloaded");
        assert!(Disk::connect(&socket, 1, 4096, true).is_err());
        daemon.wait_for_log(complaint);
    }
}

#[test]
fn buffers_may_be_cut_anywhere_and_the_serial_number_is_the_name() {
    let site = Site::new();
    let (_daemon, socket) = exporting(&site, "");
    let (mut machine, data) = (Machine::boot(&socket), noise(2, 1024));
    assert_eq!(machine.size_bytes(), 8 * MIB);
    assert_eq!(machine.run(GET_ID, 0, &[(FREE, 20, WRITABLE)]), OK);
    assert!(machine.get(FREE, 20).starts_with(b"vm\0"));
    // The first piece lies across two regions.
    machine.put(FREE - 3, &data[..7]);
    machine.put(FREE + 4096, &data[7..]);
    assert_eq!(machine.run(WRITE, 9, &[(FREE - 3, 7, 0), (0, 0, 0), (FREE + 4096, 1017, 0)]), OK);
    assert_eq!(machine.run(READ, 9, &[(FREE - 1001, 1024, WRITABLE)]), OK);
    assert_eq!(machine.get(FREE - 1001, 1024), data);
}

#[test]
fn the_writes_of_a_driver_that_cannot_flush_are_durable() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    let (mut machine, data) = (Machine::new(&socket), noise(3, 4096));
    machine.declined |= F_FLUSH;
    machine.connect();
    assert_eq!(machine.write(0, &data), OK);
    assert_eq!(daemon.stat("vm")["usage"]["flushes"]["requests"], 1);
    daemon.crash_and_restart();
    daemon.assert_starts_with("vm", &data);
}

#[test]
fn a_guest_follows_its_volume_to_another_thread() {
    let site = Site::new();
    let (daemon, socket) = exporting(&site, "--reactors 2");
    daemon.admin("create other --bed mem:1M --fed other.fed --fed-size 2M");
    let (mut machine, data) = (Machine::boot(&socket), noise(4, 4096));
    assert_eq!(machine.write(0, &data), OK);
    daemon.admin("link vm --fed other.fed");
    assert!(daemon.log().contains("moving the group of vm"));
    assert_eq!(machine.read(0, 4096), Ok(data));
}

#[test]
fn a_guest_is_told_when_its_volume_grows() {
    let site = Site::new();
    let (daemon, socket) = exporting(&site, "");
    let mut machine = Machine::boot(&socket);
    let mut channel = machine.channel.take().unwrap();
    channel.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut expect_notice = || {
        let mut header = [0; 12];
        channel.read_exact(&mut header).unwrap();
        assert_eq!(header[..], [2_u32, 1, 0].map(u32::to_ne_bytes).concat());
    };
    // It has not asked for the size on this connection, so what it knows may be out of date.
    expect_notice();
    assert_eq!(machine.write(8 * MIB / 512, &[1; 512]), IO_ERROR);
    site.sparse("bed", 12 * MIB);
    daemon.admin("grow vm");
    expect_notice();
    assert_eq!(machine.size_bytes(), 12 * MIB);
    assert_eq!(machine.write(8 * MIB / 512, &[1; 512]), OK);
}
