//! Files that are replaced, fussy, or not what they seem.

use std::fs;
use std::process::Command;

use nix::sys::signal::SIGINT;

use crate::support::*;

fn replace_with_copy(site: &Site, name: &str) {
    site.write("copy", site.read(name));
    site.rename("copy", name);
}

/// nbdkit, with a shell script for its plugin.
fn scripted_server(site: &Site, script: &str) -> Nbdkit {
    let source = site.write("source", format!("#!/bin/sh\n{script}\n"));
    // Were it written here, another test's child could hold it open and make it unrunnable.
    tool("install", &[&source, &site.path("plugin")]).succeeds();
    Nbdkit::start(site, "server", &format!("sh {}", site.path("plugin")))
}

/// Runs `work` with strace attached to the daemon, and returns the calls that it saw.
fn traced(site: &Site, daemon: &Daemon, options: &str, work: impl FnOnce()) -> String {
    let (log, process) = (site.path("calls"), daemon.process.id().to_string());
    let mut command = Command::new("strace");
    command.args(["-f", "-q", "-o", &log, "-p", &process]).args(options.split(' '));
    let mut strace = Process::spawn(&mut command);
    wait_until("strace has attached", || {
        daemon.threads("status").iter().all(|status| !status.contains("TracerPid:\t0\n"))
    });
    work();
    strace.signal(SIGINT);
    strace.wait();
    fs::read_to_string(log).unwrap()
}

#[test]
fn nothing_is_marked_clean_once_the_bed_file_has_been_replaced_or_deleted() {
    for is_deleted in [false, true] {
        let site = Site::new();
        site.sparse("bed", 4 * MIB);
        let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
        daemon.make_dirty("disk", 64 * KIB);
        if is_deleted {
            fs::remove_file(site.path("bed")).unwrap();
        } else {
            replace_with_copy(&site, "bed");
        }
        let _flush = Process::spawn(quiet(&mut daemon.command("admvdisk", "flush disk")));
        daemon.wait_for_log(if is_deleted { "has been deleted" } else { "has been replaced" });
        assert_eq!(daemon.count("disk", "dirty_bytes"), 64 * KIB);
    }
}

#[test]
fn no_flush_succeeds_into_a_fed_file_that_has_been_replaced() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
    daemon.make_dirty("disk", 64 * KIB);
    replace_with_copy(&site, "fed");
    assert_eq!(daemon.connect("disk").write_fua(0, &[1; 4096]), Err(NbdError::EIO));
}

#[test]
fn transfers_are_repeated_after_eagain() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M --io-engine threads");
    let options = "-e trace=pread64,pwrite64 -e inject=pread64,pwrite64:error=EAGAIN:when=1+2";
    let calls = traced(&site, &daemon, options, || {
        let data = daemon.make_dirty("disk", 64 * KIB);
        daemon.assert_starts_with("disk", &data);
        daemon.admin("flush disk");
        assert!(site.read("bed").starts_with(&data));
    });
    assert!(calls.contains("INJECTED"), "{calls}");
    assert_eq!(daemon.state("disk"), "up");
}

#[test]
fn writes_do_not_each_measure_the_file() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--bed bed");
    let began = std::time::Instant::now();
    let calls = traced(&site, &daemon, "-e trace=statx", || {
        let line = format!("bench -w -f raw -c 2000 -d 16 -s 512 {}", daemon.uri("disk"));
        tool("qemu-img", &line.split(' ').collect::<Vec<_>>()).succeeds();
    });
    // One in every 10 ms is allowed, however slow the machine is.
    let allowed = began.elapsed().as_millis() as usize / 10 + 20;
    assert!(calls.matches("statx(").count() <= allowed, "{calls}");
}

/// A daemon whose BED is a file on FUSE, which states no alignment, and passes O_DIRECT transfers
/// on to `server` as they are. `None` if there can be none here.
fn on_fuse(site: &Site, server: &Nbdkit) -> Option<(Daemon, Process)> {
    if !is_root() || !fs::exists("/dev/fuse").unwrap() {
        eprintln!("skipped: this user cannot mount a FUSE file system here");
        return None;
    }
    fs::create_dir(site.path("mount")).unwrap();
    let file = site.path("mount/bed");
    let mut fuse = Process::spawn(quiet(Command::new("nbdfuse").args([&file, &server.uri])));
    wait_until("nbdfuse has mounted", || {
        assert_eq!(fuse.exited(), None);
        fs::exists(&file).unwrap()
    });
    let daemon = Daemon::start(site, "--bed mount/bed");
    // Now, so that a failure leaves no mount behind.
    tool("umount", &["--lazy", &site.path("mount")]).succeeds();
    Some((daemon, fuse))
}

#[test]
fn a_file_system_that_does_not_state_its_alignment_is_probed() {
    let site = Site::new();
    site.sparse("store", 4 * MIB);
    let line = "--filter=blocksize-policy file store blocksize-minimum=4096";
    let server = Nbdkit::start(&site, "server", line);
    let Some((daemon, _fuse)) = on_fuse(&site, &server) else { return };
    daemon.connect("disk").write_fua(512, &[7; 512]).unwrap();
    assert!(!daemon.log().contains("using the page cache"));
    assert_eq!(site.read("store")[512..1024], [7; 512]);
}

#[test]
fn a_file_system_that_refuses_more_than_the_probe_showed_gets_the_page_cache() {
    let site = Site::new();
    let script = "case $1 in get_size) echo 4M;; can_write|can_flush|flush) ;; \
        pread) [ $(($4 % 4096)) = 0 ] || { echo EINVAL >&2; exit 1; }; head -c $3 /dev/zero;; \
        *) exit 2;; esac";
    let server = scripted_server(&site, script);
    let Some((daemon, _fuse)) = on_fuse(&site, &server) else { return };
    assert_eq!(daemon.connect("disk").read(MIB + 512, 512).unwrap(), [0; 512]);
    assert!(daemon.log().contains("using the page cache"));
}

#[test]
fn a_new_dual_copy_gives_space_back_as_a_bed_does() {
    use std::os::unix::fs::MetadataExt;
    let site = Site::new();
    site.write("bed", noise(1, 4 * MIB));
    let daemon = Daemon::start(&site, "--bed bed");
    daemon.admin("dual disk --to copy");
    let mut client = daemon.connect("disk");
    client.zero(0, 4 * MIB).unwrap();
    client.flush().unwrap();
    daemon.admin("flush disk");
    assert!(fs::metadata(site.path("copy")).unwrap().blocks() * 512 < MIB);
}

#[test]
fn create_and_list_warn_of_an_image_format_and_of_a_server_with_no_flush() {
    let site = Site::new();
    tool("qemu-img", &["create", "-f", "qcow2", &site.path("image"), "4M"]).succeeds();
    let server = scripted_server(
        &site,
        "case $1 in get_size) echo 4M;; can_write) ;; \
         pread) head -c $3 /dev/zero;; *) exit 2;; esac",
    );
    let daemon = Daemon::start(&site, "");
    for (name, bed, words) in
        [("image", "image", "--format=qcow2"), ("far", &*server.uri, "offers no flush")]
    {
        assert!(daemon.admin(&format!("create {name} --bed {bed}")).contains(words));
        assert!(daemon.admin("list").contains(words));
        assert_eq!(daemon.state(name), "up");
    }
    daemon.assert_starts_with("image", b"QFI");
}

#[test]
fn an_image_is_cached_through_a_qemu_nbd_that_takes_one_connection() {
    let site = Site::new();
    let (image, socket, ready) = (site.path("image"), site.path("socket"), site.path("pid"));
    tool("qemu-img", &["create", "-f", "qcow2", &image, "4M"]).succeeds();
    let arguments = ["-f", "qcow2", "--pid-file", &ready, "-k", &socket, &image];
    let _server = Process::spawn(Command::new("qemu-nbd").args(arguments));
    wait_until("qemu-nbd listens", || fs::exists(&ready).unwrap());
    let daemon = Daemon::start(&site, "");
    daemon.admin("create disk --bed nbd+unix:///?socket=socket --fed fed --fed-size 2M");
    let data = daemon.make_dirty("disk", 64 * KIB);
    daemon.admin("flush disk");
    daemon.assert_starts_with("disk", &data);
    assert!(!daemon.log().contains("reconnecting"));
}
