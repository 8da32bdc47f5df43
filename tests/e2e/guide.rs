//! The commands of `docs/guide.md`, on files that stand in for its disks.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use crate::support::*;

const BED: &str = "dev/disk/by-id/ata-slow";
const FED: &str = "dev/disk/by-id/nvme-fast";
const FIRST_TASK: &str = "An SSD before a hard disk";

/// Besides these, an example may use only what `guide.sh` stands in for.
const REAL_COMMANDS: [&str; 6] = ["echo", "mkdir", "nbdfuse", "qemu-img", "until", "vdmstat"];

fn project_file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// Each heading that has commands under it, with those commands.
fn parts() -> Vec<(String, String)> {
    let mut parts = Vec::new();
    for part in project_file("docs/guide.md").split("\n##") {
        let heading = part.lines().next().unwrap().trim_start_matches(['#', ' ']);
        let blocks = part.split("```").filter_map(|block| block.strip_prefix("sh\n"));
        let commands: String = blocks.collect();
        if !commands.is_empty() {
            parts.push((heading.to_owned(), commands.replace("\\\n", " ")));
        }
    }
    parts
}

/// Moves a word's paths into the working directory and its servers to local ones, and makes
/// megabytes of its gigabytes.
fn localise(word: &str) -> String {
    if let Some(number) = word.strip_suffix('G')
        && number.parse::<u64>().is_ok()
    {
        return format!("{number}M");
    }
    let mut word = word
        .replace("/run/vdmcache/nbd.sock", "daemon.nbd")
        .replace("nbd://store/logs", "nbd+unix:///?socket=store")
        .replace("rbd:pool/web", "web.img");
    for directory in ["dev/", "etc/", "run/", "srv/", "var/"] {
        word = word.replace(&format!("/{directory}"), directory);
    }
    let rest = word.replace("nbd+unix:///", "");
    let mut pieces = rest.split(['\'', '"', '=', ':', '>']);
    let is_outside = rest.contains("rbd:") || pieces.any(|piece| piece.starts_with('/'));
    assert!(!is_outside, "nothing stands in for {word}");
    word
}

/// The reader's machine, with the package installed and four blank disks.
struct Host {
    daemon: Daemon,
    site: Site,
}

impl Host {
    fn new() -> Self {
        let site = Site::new();
        for directory in ["dev/disk/by-id", "dev/vdm", "etc", "run/vdmcache", "srv", "var/cache"] {
            fs::create_dir_all(site.path(directory)).unwrap();
        }
        for disk in [BED, FED, "dev/disk/by-id/nvme-second", "dev/disk/by-id/ata-spare"] {
            site.sparse(disk, 16 * MIB);
        }
        Self { daemon: Daemon::start(&site, ""), site }
    }

    /// The same after the guide's first task, with dirty data on the volume `db`. Returns all that
    /// the volume holds.
    fn with_db() -> (Self, Vec<u8>) {
        let host = Self::new();
        host.follow(&parts().iter().find(|part| part.0 == FIRST_TASK).unwrap().1);
        host.daemon.admin("flush db");
        host.daemon.admin("modify db --flusher none");
        // ext4 leaves its first kilobyte to boot loaders.
        host.daemon.connect("db").write_fua(0, &noise(1, KIB)).unwrap();
        assert!(host.daemon.count("db", "dirty_bytes") > 0);
        let contents = host.daemon.connect("db").read(0, 16 * MIB).unwrap();
        (host, contents)
    }

    /// Runs commands that must all succeed.
    fn follow(&self, commands: &str) {
        let stand_ins = project_file("tests/e2e/guide.sh");
        let mut script = stand_ins.clone();
        for line in commands.lines() {
            let words: Vec<_> = line.split_whitespace().map(localise).collect();
            let has_stand_in = stand_ins.contains(&format!("\n{}() ", words[0]));
            assert!(has_stand_in || REAL_COMMANDS.contains(&words[0].as_str()), "unknown: {line}");
            // `freeze` runs this one itself, so a shell function cannot stand in for it.
            let snapshot = format!("cp {BED} snapshot #");
            script.push_str(&words.join(" ").replace("lvcreate", &snapshot));
            script.push('\n');
        }
        let programs = Path::new(env!("CARGO_BIN_EXE_vdmcached")).parent().unwrap();
        let path = format!("{}:{}:/usr/sbin", programs.display(), std::env::var("PATH").unwrap());
        let log = File::create(self.site.path("shell.log")).unwrap();
        let mut shell = Command::new("bash");
        shell.args(["-c", &script]).current_dir(self.site.dir()).env("PATH", path);
        shell.env("VDM_CONTROL", self.daemon.control_path());
        let status = Process::spawn(shell.stdout(log.try_clone().unwrap()).stderr(log)).wait();
        assert!(status.success(), "{}", String::from_utf8_lossy(&self.site.read("shell.log")));
    }

    fn prepare(&self, command: &str) {
        run(Command::new("sh").args(["-c", command]).current_dir(self.site.dir())).succeeds();
    }
}

fn cache_remote_disks(commands: &str) {
    let host = Host::new();
    host.site.sparse("web.img", 16 * MIB);
    let _store = Nbdkit::start(&host.site, "store", "memory 16M");
    host.follow(commands);
    for volume in ["web", "logs"] {
        host.daemon.make_dirty(volume, MIB);
    }
}

fn cache_a_guests_disk(commands: &str) {
    let host = Host::new();
    let data = noise(1, MIB);
    host.site.write("guest.raw", &data);
    host.prepare("qemu-img convert -O qcow2 guest.raw srv/vm.qcow2");
    host.follow(commands);
    host.daemon.assert_starts_with("vm", &data);
}

fn cache_a_hercules_image(commands: &str) {
    if !is_root() || !Path::new("/dev/fuse").exists() {
        return eprintln!("skipped: the Hercules example needs FUSE");
    }
    let host = Host::new();
    host.prepare("dasdinit -z srv/mvsres.cckd 3390 MVSRES 2");
    host.follow(commands);
    assert_eq!(host.site.read("seen.ckd").len(), 512 + 2 * 15 * 56832);
    assert!(host.daemon.count("mvs", "read_count") > 0);
}

/// For the parts that go on from the first task.
fn change_db(heading: &str, commands: &str) {
    let (mut host, mut contents) = Host::with_db();
    match heading {
        "The daemon crashed" => host.daemon.crash_and_restart(),
        "The host is lost, and the disks are not" => host.daemon.kill(),
        "Stop caching a disk" => {
            // `remove` would refuse if the daemon had yet to see our own clients leave.
            host.daemon.stop();
            host.daemon.start_again();
        }
        "A FED with dirty data is gone for good" => {
            host.daemon.kill();
            fs::remove_file(host.site.path(FED)).unwrap();
            host.daemon.start_again();
            assert_eq!(host.daemon.state("db"), "down");
            contents = host.site.read(BED);
        }
        _ => {}
    }
    host.follow(commands);
    match heading {
        "Mirror the FED" | "Replace or enlarge the FED" => {
            host.daemon.stop();
            fs::remove_file(host.site.path(FED)).unwrap();
            host.daemon.start_again();
            host.daemon.assert_starts_with("db", &contents);
        }
        "Switch to write-through"
        | "Stop caching a disk"
        | "The host is lost, and the disks are not" => {
            assert!(host.site.read(BED).starts_with(&contents), "{heading}");
        }
        "Add a journal" => {
            host.daemon.kill();
            fs::remove_file(host.site.path(FED)).unwrap();
            host.daemon.start_again();
            host.daemon.admin(&format!("unlink db --fed {FED} --discard-dirty"));
            assert!(host.daemon.stat("db")["journal"]["device"].is_string());
            host.daemon.assert_starts_with("db", &contents);
        }
        "Grow the volume" => assert_eq!(host.daemon.count("db", "size_bytes"), 32 * MIB),
        "Take a snapshot" => assert!(host.site.read("snapshot").starts_with(&contents)),
        _ => host.daemon.assert_starts_with("db", &contents),
    }
}

#[test]
fn every_example_of_the_guide_does_what_it_says() {
    let parts = parts();
    assert!(parts.iter().any(|part| part.0 == FIRST_TASK));
    for (heading, commands) in &parts {
        println!("{heading}");
        match heading.as_str() {
            // `Host::with_db` runs it.
            FIRST_TASK => {}
            "Install it" => Host::new().follow(commands),
            "Local NVMe before Ceph or a remote disk" => cache_remote_disks(commands),
            "A virtual machine's disk" => cache_a_guests_disk(commands),
            "A Hercules image" => cache_a_hercules_image(commands),
            _ => change_db(heading, commands),
        }
    }
}
