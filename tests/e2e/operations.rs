//! Every administrative operation, under verified load.

use serde_json::{Value, json};

use crate::support::*;

const POLICIES: [&str; 22] = [
    "--cache-reads off",
    "--cache-writes off",
    "--cache-reads on",
    "--cache-writes on --sequential-cutoff 16K",
    "--cache-only-meta-data on --metadata-range 0+1M",
    "--cache-only-meta-data off --sequential-cutoff 0",
    "--async-flush-on-first-write on",
    "--async-flush-on-all-writes on",
    "--async-flush-on-first-write off --async-flush-on-all-writes off",
    "--disable-dma on",
    "--write-through on",
    "--write-through off --disable-dma off",
    "--read-retention 5 --write-retention 0",
    "--search-percentage 0",
    "--replacement classic --search-percentage 100",
    "--flusher none",
    "--dirty-max 5",
    "--runtype stat",
    "--runtype none",
    "--runtype real --dirty-max 75",
    "--low 10 --high 50 --swap on",
    "--low 0 --high 100 --flusher cycle --replacement adaptive",
];

/// Runs each operation while clients use `disk`, and checks the disk and its drained BED at the end.
fn under_load(
    site: &Site,
    daemon: &Daemon,
    operations: &[String],
    last_name: &str,
    last_bed: &str,
) {
    let ledger = Ledger::new(6 * MIB);
    let mut load = Load::start(daemon, "disk", &ledger, 3);
    for operation in operations {
        load.advance(60);
        daemon.admin(operation);
    }
    load.advance(60);
    load.finish();
    ledger.verify(daemon, last_name);
    daemon.remove(last_name);
    ledger.verify_image(&site.read(last_bed));
}

#[test]
fn every_policy_changes_under_load() {
    let site = Site::new();
    site.sparse("bed", 6 * MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
    under_load(
        &site,
        &daemon,
        &POLICIES.map(|policy| format!("modify disk {policy}")),
        "disk",
        "bed",
    );
}

#[test]
fn every_topology_changes_under_load() {
    let site = Site::new();
    for name in ["bed", "neighbour", "copy"] {
        site.sparse(name, 6 * MIB);
    }
    let daemon = Daemon::start(&site, "");
    daemon.admin("create disk --bed bed --no-cache");
    daemon.admin("create neighbour --bed neighbour --fed shared --fed-size 2M");
    let ledger = Ledger::new(6 * MIB);
    let neighbour = Load::start(&daemon, "neighbour", &ledger, 1);
    let operations = [
        "insert disk",
        "link disk --fed one --size 2M",
        "link disk --fed pmem:two --size 4M --block-size 16K",
        "flush disk",
        "link disk --fed auto",
        "fed runtype shared none",
        "fed runtype shared real",
        "unlink disk --fed one",
        "link disk --fed left --mirror right --size 2M",
        "unlink disk --fed right",
        "link disk --fed left --mirror spare",
        "link disk --fed mem:2M",
        "unlink disk --fed shared",
        "unlink disk --fed mem:2M",
        "recover disk",
        "rename disk moved",
        "dual moved --to copy",
        "list",
        "dual moved --stop --keep copy",
        "extract moved",
        "insert moved",
        "-o link moved --fed one",
    ];
    under_load(&site, &daemon, &operations.map(String::from), "moved", "copy");
    neighbour.finish();
    ledger.verify(&daemon, "neighbour");
}

#[test]
fn volumes_links_and_policy_outlast_a_crash() {
    let site = Site::new();
    site.sparse("one", 4 * MIB);
    site.write("two", noise(2, MIB));
    let mut daemon = Daemon::start(&site, "");
    for operation in [
        "create a --bed one",
        "link a --fed left --mirror right --size 4M --block-size 8K",
        "modify a --write-through on --read-retention 7 --replacement classic --high 60",
        "create b --bed two --read-only --fed left",
        "rename b c",
        "create gone --bed mem:1M",
        "remove gone",
    ] {
        daemon.admin(operation);
    }
    let describe = |daemon: &Daemon| {
        let keys = [
            "name",
            "state",
            "read_only",
            "children",
            "write_through",
            "read_retention",
            "replacement",
            "high_percentage",
        ];
        let volumes = daemon.admvdisk("--json list").json();
        let describe = |volume: &Value| keys.map(|key| volume.get(key).unwrap().clone());
        volumes.as_array().unwrap().iter().map(describe).collect::<Vec<_>>()
    };
    let before = describe(&daemon);
    assert_eq!(before[0][4..], [json!(true), json!(7), json!("classic"), json!(60)]);
    daemon.crash_and_restart();
    assert_eq!(describe(&daemon), before);
    let mut client = daemon.connect("c");
    assert!(client.read_only && client.read_all().unwrap() == noise(2, MIB));
    assert_eq!(client.write(0, &[0; 512]), Err(NbdError::EPERM));
}

#[test]
fn a_bed_is_resized_with_its_cache_extracted() {
    let site = Site::new();
    let (daemon, data) = crate::startup::with_dirty_data(&site);
    daemon.admin("extract disk");
    site.sparse("bed", 12 * MIB);
    daemon.admin("recover disk");
    daemon.admin("insert disk");
    daemon.admin("link disk --fed fed");
    let mut client = daemon.connect("disk");
    assert_eq!(client.size_bytes, 12 * MIB);
    client.write(11 * MIB, &data).unwrap();
    assert!(client.read(11 * MIB, data.len() as u64).unwrap() == data);
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn a_volume_is_not_removed_under_any_client_nor_renamed_under_one_that_reconnects() {
    let site = Site::new();
    let (daemon, data) = crate::startup::with_dirty_data(&site);
    let mut clients = ["disk", "disk@resume"].map(|export| Some(daemon.connect(export)));
    for client in clients.iter_mut().flatten() {
        client.flush().unwrap();
    }
    daemon.admvdisk("rename disk other").fails_with("reconnects by name");
    clients[1] = None;
    wait_until("it is renamed", || daemon.admvdisk("rename disk other").code == Some(0));
    daemon.admvdisk("remove other").fails_with("disconnect its clients");
    drop(clients);
    daemon.remove("other");
    assert!(site.read("bed").starts_with(&data));
    assert!(matches!(Client::connect(&daemon.nbd_path(), "other"), Err(NbdError::Refused(_))));
}

#[test]
fn either_dual_copy_stands_in_for_the_other() {
    for lost in ["bed", "copy"] {
        let site = Site::new();
        site.sparse("copy", 8 * MIB);
        let (mut daemon, data) = crate::startup::with_dirty_data(&site);
        daemon.admin("flush disk");
        daemon.admin("dual disk --to copy");
        daemon.admin("unlink disk --fed fed");
        daemon.kill();
        std::fs::remove_file(site.path(lost)).unwrap();
        daemon.start_again();
        daemon.assert_starts_with("disk", &data);
    }
}

#[test]
fn dirty_data_is_rescued_with_no_daemon_and_no_state() {
    let site = Site::new();
    let (mut daemon, data) = crate::startup::with_dirty_data(&site);
    daemon.admvdisk("fed check fed").fails_with("in use");
    daemon.kill();
    std::fs::remove_dir_all(daemon.state_dir()).unwrap();
    daemon.admin("fed check fed");
    assert!(daemon.admin("fed dump fed").contains("disk"));
    assert!(!site.read("bed").starts_with(&data));
    daemon.admin("fed rescue fed --bed bed");
    assert!(site.read("bed").starts_with(&data));
}

#[test]
fn the_daemons_run_type_overrides_the_volumes_and_stat_counts_without_caching() {
    let site = Site::new();
    let (mut daemon, data) = crate::startup::with_dirty_data(&site);
    daemon.kill();
    let daemon = Daemon::start(&site, "--runtype stat");
    wait_until("the cache is only a model", || daemon.stat("disk")["effective_runtype"] == "stat");
    daemon.assert_starts_with("disk", &data);
    daemon.vdmstat("--reset disk").succeeds();
    let mut client = daemon.connect("disk");
    client.write_fua(4 * MIB, &[8; 8192]).unwrap();
    client.read(4 * MIB, 8 * KIB).unwrap();
    assert_eq!(daemon.count("disk", "read_hit_count"), 2);
    assert_eq!(site.read("bed")[4 * MIB as usize..][..8192], [8; 8192]);
    for view in ["--advise disk", "--pages d*", "--rates d*"] {
        assert!(daemon.vdmstat(view).succeeds().contains("disk"), "{view}");
    }
}
