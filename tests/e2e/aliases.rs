//! One device under two names, or in two roles.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use crate::support::*;

/// `alias` is refused in every role, in favour of the volume `disk`.
#[track_caller]
fn assert_refused(daemon: &Daemon, alias: &str) {
    for line in [
        format!("create twin --bed {alias}"),
        format!("create twin --read-only --bed {alias}"),
        format!("link spare --force --fed {alias}"),
        format!("link spare --force --fed mem:4M --mirror {alias}"),
        format!("dual spare --force --to {alias}"),
    ] {
        daemon.admvdisk(&line).fails_with("in use by volume disk");
    }
    daemon.admvdisk(&format!("link disk --force --fed {alias}")).fails_with("disk");
}

fn start(site: &Site, bed: &str) -> Daemon {
    let daemon = Daemon::start(site, &format!("--bed {bed}"));
    daemon.admin("create spare --bed mem:4M");
    daemon
}

fn loop_over(arguments: &str) -> LoopDevice {
    let words: Vec<_> = ["--find", "--show"].into_iter().chain(arguments.split(' ')).collect();
    LoopDevice { path: tool("losetup", &words).succeeds().trim().into() }
}

#[test]
fn links_and_loop_devices_over_a_bed_are_refused() {
    let site = Site::new();
    let contents = noise(1, 8 * MIB);
    let bed = site.write("bed", &contents);
    let daemon = start(&site, "bed");
    fs::hard_link(&bed, site.path("hard")).unwrap();
    symlink(&bed, site.path("soft")).unwrap();
    for alias in ["hard", "soft", "pmem:hard"] {
        assert_refused(&daemon, alias);
    }
    if is_root() {
        let (whole, part) = (loop_over(&bed), loop_over(&format!("--offset 4M {bed}")));
        let stacked = loop_over(&part.path);
        for alias in [&whole, &part, &stacked] {
            assert_refused(&daemon, &alias.path);
        }
        let other = Launch::new(&site, "").named("other").start();
        other.admvdisk(&format!("create twin --bed {}", part.path)).fails_with("in use");
    }
    assert!(site.read("bed") == contents);
}

#[test]
fn a_disk_overlaps_its_partitions_and_they_do_not_overlap_each_other() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let image = site.sparse("image", 16 * MIB);
    let mut sfdisk =
        Command::new("sfdisk").args(["-q", &image]).stdin(Stdio::piped()).spawn().unwrap();
    sfdisk.stdin.take().unwrap().write_all(b"1MiB,4MiB\n5MiB,4MiB\n").unwrap();
    assert!(sfdisk.wait().unwrap().success());
    let disk = loop_over(&format!("--partscan {image}"));
    // Some kernels read no partition tables themselves.
    tool("partx", &["--update", &disk.path]).succeeds();
    let daemon = start(&site, &format!("{}p1", disk.path));
    let across = loop_over(&format!("--offset 4M --sizelimit 4M {image}"));
    for alias in [&disk.path, &image, &across.path] {
        assert_refused(&daemon, alias);
    }
    let beyond = loop_over(&format!("--offset 9M {image}"));
    daemon.admin(&format!("link disk --fed {}p2 --mirror {}", disk.path, beyond.path));
}

#[test]
fn a_file_overlaps_the_disk_of_its_file_system() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let image = site.sparse("image", 16 * MIB);
    tool("mkfs.ext4", &["-q", &image]).succeeds();
    fs::create_dir(site.path("mount")).unwrap();
    let daemon = Daemon::start(&site, "--bed image");
    tool("mount", &["-o", "loop", &image, &site.path("mount")]).succeeds();
    let refusal = daemon.admvdisk("link disk --fed mount/fed --size 4M");
    tool("umount", &["--lazy", &site.path("mount")]).succeeds();
    refusal.fails_with("overlaps");
}

#[test]
fn an_export_is_known_by_any_path_to_its_socket_and_with_any_options() {
    let site = Site::new();
    let server = Nbdkit::start(&site, "server", "memory 4M");
    let daemon = start(&site, &server.uri);
    symlink("server", site.path("soft")).unwrap();
    fs::hard_link(site.path("server"), site.path("hard")).unwrap();
    for socket in ["soft", "hard", "server&x-reconnect=5"] {
        assert_refused(&daemon, &format!("nbd+unix:///?socket={socket}"));
    }

    let _cache = Nbdkit::start(&site, "cache", "memory 4M");
    symlink("cache", site.path("also")).unwrap();
    let (fed, alias) = ("nbd+unix:///?socket=cache", "nbd+unix:///?socket=also");
    daemon.admvdisk(&format!("link disk --fed {fed} --mirror {alias}")).fails_with("the same as");
    daemon.admin(&format!("link disk --fed {fed}"));
    daemon.admin(&format!("link spare --fed {alias}"));
    assert!(!daemon.admin("list spare").contains("also"), "it is one FED, shared");
}

#[test]
fn an_export_is_known_by_any_name_of_its_host() {
    let site = Site::new();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let line = format!("--foreground --ipaddr=127.0.0.1 --port={port} memory 4M");
    let _server = Process::spawn(quiet(Command::new("nbdkit").args(line.split(' '))));
    wait_until("nbdkit listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let daemon = start(&site, &format!("nbd://127.0.0.1:{port}"));
    assert_refused(&daemon, &format!("nbd://localhost:{port}"));
}

#[test]
fn the_halves_of_a_mirror_cannot_be_one_new_file() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--bed mem:4M");
    symlink(".", site.path("here")).unwrap();
    daemon.admvdisk("link disk --fed fed --mirror here/fed --size 4M").fails_with("the same as");
    assert!(!fs::exists(site.path("fed")).unwrap());
}

#[test]
fn read_only_beds_may_overlap() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let part = loop_over(&format!("--offset 1M {}", site.sparse("image", 4 * MIB)));
    let daemon = Daemon::start(&site, "");
    daemon.admin("create whole --read-only --bed image");
    daemon.admvdisk(&format!("create part --bed {}", part.path)).fails_with("overlaps");
    daemon.admin(&format!("create part --read-only --bed {}", part.path));
}

#[test]
fn a_volume_cannot_be_a_device_of_its_own() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--bed mem:4M --fed fed --fed-size 4M");
    let is_refused = |export: &str| {
        for line in [
            "link disk --fed",
            "link disk --fed mem:4M --mirror",
            "dual disk --to",
            "replace disk --fed fed --with",
        ] {
            daemon.admvdisk(&format!("{line} {}", daemon.uri(export))).fails_with("disk itself");
        }
    };
    is_refused("");
    is_refused("disk");
    daemon.admin(&format!("create above --bed {}", daemon.uri("disk")));
    is_refused("above");
    daemon.admin("create apart --bed mem:4M");
    daemon.admin(&format!("link disk --fed {}", daemon.uri("apart")));
}
