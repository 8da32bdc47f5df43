//! Two daemons that share a Ceph image. `tests/ceph/run` starts a cluster and runs these.

#[path = "../support/mod.rs"]
mod support;

use support::*;

fn rbd(arguments: &[&str]) -> Outcome {
    // Without it, Ceph's tools would reach for whatever cluster this host belongs to.
    assert!(std::env::var_os("VDM_TEST_CLUSTER").is_some(), "run this through tests/ceph/run");
    tool("rbd", arguments)
}

fn host(site: &Site, name: &str, image: &str) -> Launch {
    Launch::new(site, &format!("--bed rbd:rbd/{image} --fed {name}.fed --fed-size 8M")).named(name)
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_volumes_move_between_hosts_only_when_drained() {
    let site = Site::new();
    rbd(&["create", "--size", "16M", "rbd/moving"]).succeeds();
    let mut first = host(&site, "first", "moving").start();
    let old = first.make_dirty("disk", MIB);
    let mut second = Launch::new(&site, "").named("second").start();
    second.admvdisk("create disk --bed rbd:rbd/moving").fails_with("locked by another client");

    // The lock goes with the daemon, but the mark stays while its FED holds the only copy.
    first.stop();
    second.admvdisk("create disk --bed rbd:rbd/moving").fails_with("newer data");
    assert_eq!(second.state("disk"), "down");
    assert!(Client::connect(&second.nbd_path(), "disk").is_err());
    first.start_again();
    first.assert_starts_with("disk", &old);
    first.admin("flush disk");
    first.stop();

    second.admin("recover disk");
    second.admin("link disk --fed second.fed --size 8M");
    second.assert_starts_with("disk", &old);
    let new = second.make_dirty("disk", MIB);
    second.admin("flush disk");
    second.stop();

    // The first host's FED still holds the old data, clean, and must not serve it.
    first.start_again();
    first.assert_starts_with("disk", &new);
    first.stop();
    rbd(&["export", "rbd/moving", &site.path("image")]).succeeds();
    assert!(site.read("image").starts_with(&new));
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_volumes_keep_flushed_writes_and_their_mark_across_a_crash() {
    let site = Site::new();
    rbd(&["create", "--size", "16M", "rbd/crashing"]).succeeds();
    let mut daemon = host(&site, "only", "crashing").start();
    let data = daemon.make_dirty("disk", MIB);
    daemon.kill();
    rbd(&["image-meta", "get", "rbd/crashing", "vdmcache.holder"]).succeeds();
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
    daemon.remove("disk");
    assert!(!rbd(&["image-meta", "list", "rbd/crashing"]).succeeds().contains("holder"));
    rbd(&["export", "rbd/crashing", &site.path("image")]).succeeds();
    assert!(site.read("image").starts_with(&data));
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_users_come_from_the_environment_or_the_name() {
    let site = Site::new();
    rbd(&["create", "--size", "4M", "rbd/named"]).succeeds();
    // The cluster asks for no keys, so the user shows in which section of the file is obeyed.
    let conf = std::fs::read_to_string(std::env::var("CEPH_CONF").unwrap()).unwrap();
    let conf = site
        .write("ceph.conf", format!("{conf}\n[client]\nlog_file = {}\n", site.path("$name.log")));
    let daemon =
        Launch::new(&site, "").env("CEPH_CONF", &conf).env("CEPH_ARGS", "--name client.x").start();
    for (options, user) in [("", "x"), (":id=y", "y")] {
        daemon.admin(&format!("create disk --bed rbd:rbd/named{options}"));
        assert!(std::fs::exists(site.path(&format!("client.{user}.log"))).unwrap());
        daemon.admvdisk("create twin --bed rbd:rbd/named:id=z").fails_with("in use by volume disk");
        daemon.remove("disk");
    }
    assert!(!std::fs::exists(site.path("client.admin.log")).unwrap());
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_snapshots_and_clones_of_a_cached_image_can_be_served() {
    let site = Site::new();
    rbd(&["create", "--size", "16M", "rbd/golden"]).succeeds();
    let daemon = host(&site, "only", "golden").start();
    let data = daemon.make_dirty("disk", MIB);
    rbd(&["snap", "create", "rbd/golden@base"]).succeeds();
    daemon.wait_for_log("was frozen for a snapshot");
    // The image is cloned while it has the mark of a cache.
    daemon.make_dirty("disk", MIB);
    rbd(&["clone", "--rbd-default-clone-format=2", "rbd/golden@base", "rbd/child"]).succeeds();
    for (name, image) in [("snapshot", "golden@base"), ("clone", "child")] {
        daemon.admin(&format!("create {name} --bed rbd:rbd/{image} --fed only.fed"));
        daemon.assert_starts_with(name, &data);
    }
    assert!(daemon.connect("snapshot").write(0, &[1; 512]).is_err());
    daemon.connect("clone").write_fua(0, &[1; 512]).unwrap();
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_snapshots_have_the_dirty_data() {
    let site = Site::new();
    rbd(&["create", "--size", "16M", "rbd/snapped"]).succeeds();
    let mut daemon = host(&site, "only", "snapped").start();
    let holds = |snapshot: &str, data: &[u8]| {
        rbd(&["export", &format!("rbd/snapped@{snapshot}"), &site.path(snapshot)]).succeeds();
        site.read(snapshot).starts_with(data)
    };
    let first = daemon.make_dirty("disk", MIB);
    rbd(&["snap", "create", "rbd/snapped@first"]).succeeds();
    daemon.wait_for_log("was frozen for a snapshot");
    let second = daemon.make_dirty("disk", MIB);
    daemon.admin("freeze disk -- rbd snap create rbd/snapped@second");
    assert!(holds("first", &first) && holds("second", &second));
    daemon.stop();
}

#[test]
#[ignore = "stops the OSD of a cluster of its own, for over two minutes: tests/run outages"]
fn outages_of_the_osd_pass_with_no_error_and_no_option() {
    use nix::sys::signal::{Signal, kill};

    let site = Site::new();
    rbd(&["create", "--size", "16M", "rbd/outage"]).succeeds();
    let mut daemon = Daemon::start(&site, "--bed rbd:rbd/outage --fed fed --fed-size 32M");
    daemon.connect("disk").read(0, 4 * MIB).unwrap();
    wait_until("the fills end", || daemon.count("disk", "allocated_buffers_count") >= 1024);
    let ledger = Ledger::without_zeroing(4 * MIB);
    let mut load = Load::start(&daemon, "disk", &ledger, 2);
    let pid_file = format!("{}/osd.pid", std::env::var("VDM_TEST_CLUSTER").unwrap());
    let osd = nix::unistd::Pid::from_raw(
        std::fs::read_to_string(pid_file).unwrap().trim().parse().unwrap(),
    );
    let mut restarted = None;
    // The OSD keeps its objects in RAM, and saves them only when it is ended by SIGTERM.
    for signal in [Signal::SIGSTOP, Signal::SIGTERM] {
        load.advance(200);
        kill(osd, signal).unwrap();
        std::thread::sleep(std::time::Duration::from_secs(65));
        load.advance(200);
        assert!(daemon.stat("disk")["state_reason"].as_str().unwrap().contains("stalled"));
        if signal == Signal::SIGSTOP {
            kill(osd, Signal::SIGCONT).unwrap();
        } else {
            let mut command = std::process::Command::new("ceph-osd");
            restarted = Some(Process::spawn(quiet(command.args(["--id", "0", "--foreground"]))));
        }
        wait_until("the BED is back", || daemon.stat("disk")["state_reason"] == "");
    }
    load.finish();
    daemon.admin("flush disk");
    daemon.stop();
    rbd(&["export", "rbd/outage", &site.path("image")]).succeeds();
    ledger.verify_image(&site.read("image"));
    drop(restarted);
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_journals_let_another_host_take_over_a_marked_image() {
    let site = Site::new();
    for image in ["rbd/journaled", "rbd/its-journal"] {
        rbd(&["create", "--size", "16M", image]).succeeds();
    }
    let mut first = host(&site, "first", "journaled").start();
    first.admin("journal disk --to rbd:rbd/its-journal --lag 1h");
    first.admin("modify disk --write-back-delay 1h");
    let kept = first.make_dirty("disk", MIB);
    first.admin("flush disk");
    first.make_dirty("disk", MIB);
    first.kill();
    rbd(&["image-meta", "get", "rbd/journaled", "vdmcache.holder"]).succeeds();

    let mut second = Launch::new(&site, "").named("second").start();
    second.admin("create disk --bed rbd:rbd/journaled --journal rbd:rbd/its-journal");
    second.assert_starts_with("disk", &kept);
    second.stop();
    assert!(!rbd(&["image-meta", "list", "rbd/journaled"]).succeeds().contains("holder"));
    first.start_again();
    assert_eq!(first.state("disk"), "down");
}

#[test]
#[ignore = "needs PostgreSQL, FUSE, a cluster and a quarter of an hour: tests/run losses"]
fn losses_of_the_host_leave_a_clean_file_system_and_a_database_that_adds_up() {
    let site = Site::new();
    rbd(&["create", "--size", "512M", "rbd/db"]).succeeds();
    rbd(&["create", "--size", "32M", "rbd/db-journal"]).succeeds();
    let mut daemon = Daemon::start(&site, "--bed rbd:rbd/db --fed fed --fed-size 64M");
    daemon.admin("journal disk --to rbd:rbd/db-journal --lag 1");
    let (mut server, mut mounted) = Postgres::set_up(&site, &daemon);
    run(&mut server.command("psql", "postgres -c checkpoint")).succeeds();
    tool("sync", &["-f", &site.path("root")]).succeeds();
    daemon.admin("flush disk");

    let mut replays = 0;
    for round in 0..20 {
        let before = server.transactions();
        let mut load =
            Process::spawn(quiet(&mut server.command("pgbench", "-n -c 4 -T 170 postgres")));
        wait_until("transactions commit", || server.transactions() > before + 100);
        // The second checkpoint from now has what is committed now.
        let checkpoints = || daemon.stat("disk")["journal"]["checkpoint_count"].as_u64().unwrap();
        let (safe, seen) = (server.transactions(), checkpoints());
        wait_until("two checkpoints are committed", || checkpoints() >= seen + 2);
        if round % 2 == 0 {
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..3000)));
        } else {
            // A replay is short, so half of the moments are chosen from just after a commit.
            let mut control = vdm_protocol::client::Client::connect(daemon.control_path()).unwrap();
            let (name, flags) =
                ("disk".parse().unwrap(), vdm_protocol::control::StatsFlags::Return);
            let mut count =
                || control.attributes(&name, flags).unwrap().journal.unwrap().checkpoint_count;
            let seen = count();
            while count() == seen {
                assert_eq!(load.exited(), None);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..30)));
        }
        daemon.kill();
        load.wait();
        drop((server, mounted));
        std::fs::remove_file(site.path("fed")).unwrap();
        std::fs::remove_dir_all(daemon.state_dir()).unwrap();

        daemon = Daemon::start(&site, "");
        let said = daemon.admin(
            "create disk --bed rbd:rbd/db --journal rbd:rbd/db-journal --fed fed --fed-size 64M",
        );
        replays += u32::from(daemon.log().contains("replaying"));
        // The first run only replays ext4's own journal. The second may find nothing wrong.
        let check = r#"e2fsck -p -E journal_only "$0" && e2fsck -fn "$0""#;
        mounted = Mounted::attach(&site, &daemon, &["sh", "-c", check]);
        server = Postgres::in_site(&site);
        server.start();
        server.assert_balances_add_up();
        let found = server.transactions();
        assert!(found >= safe, "{found} of {safe} transactions in round {round}");
        println!("round {round}: {found} transactions, {replays} replays so far. {}", said.trim());
    }
    drop((server, mounted));
    assert!(replays > 0, "no loss came during a replay");
}
