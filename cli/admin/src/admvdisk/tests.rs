use std::collections::BTreeSet;
use std::{env, fs};

use serde_json::{Value, json};
use vdm_protocol::attributes::{CacheState, ChildStatus, ChildType};
use vdm_protocol::control::*;
use vdm_protocol::policy::{Flusher, MetadataRange, Policy, Replacement, RunType};

use super::*;
use crate::mock::{Daemon, SHARED_FED, assert_shows, child, name, snapshot};

fn admvdisk(daemon: &Daemon, line: &str) -> (u8, String) {
    let mut stdout = Vec::new();
    let status = hints::parse(daemon.arguments(line)).map_or(2, |cli| run(cli, &mut stdout));
    (status, String::from_utf8(stdout).unwrap())
}

fn link(fed: &str, size_bytes: Option<u64>) -> Request {
    Request::Link {
        name: name("db"),
        fed: fed.into(),
        size_bytes,
        block_bytes: None,
        mirror: None,
        force: false,
    }
}

fn create(bed: &str, cached: bool, read_only: bool) -> Request {
    Request::Create { name: name("db"), bed: bed.into(), cached, read_only }
}

#[test]
fn each_operation_sends_its_request_and_prints_one_json_value() {
    let (db, here) =
        (|| name("db"), |file| format!("{}/{file}", env::current_dir().unwrap().display()));
    let mirrored = Request::Link {
        name: db(),
        fed: format!("pmem:{}", here("a")),
        size_bytes: Some(3 << 29),
        block_bytes: Some(65536),
        mirror: Some(here("b")),
        force: true,
    };
    let daemon = Daemon::new();
    for (line, request) in [
        ("create db --bed b", create(&here("b"), true, false)),
        (
            "-o create db --bed dasd:b?ro --no-cache --read-only",
            create(&format!("dasd:{}?ro", here("b")), false, true),
        ),
        ("remove db", Request::Delete { name: db(), discard_dirty: false }),
        ("remove db --discard-dirty", Request::Delete { name: db(), discard_dirty: true }),
        ("rename db old", Request::Rename { name: db(), new_name: name("old") }),
        ("insert db", Request::Insert { name: db() }),
        ("extract db", Request::Extract { name: db() }),
        ("link db --fed ./auto", link(&here("auto"), None)),
        ("link db --fed pmem:a --size 1.5g --block-size 64K --mirror b --force", mirrored),
        ("unlink db --fed a", Request::Unlink { name: db(), fed: here("a"), discard_dirty: false }),
        ("flush db", Request::Flush { name: db() }),
        ("recover db --force", Request::Recover { name: db(), force: true }),
        ("dual db --to c", Request::DualStart { name: db(), to: here("c"), force: false }),
        ("dual db --stop --keep c", Request::DualStop { name: db(), keep: Some(here("c")) }),
        ("shadow add db", Request::ShadowAdd { name: db() }),
        ("shadow merge db", Request::ShadowMerge { name: db() }),
        ("shadow discard db --force", Request::ShadowDiscard { name: db() }),
        ("trace db --stop", Request::TraceStop { name: db() }),
        ("fed runtype a stat", Request::SetFedRunType { fed: here("a"), runtype: RunType::Stat }),
    ] {
        let (status, stdout) = admvdisk(&daemon, &format!("{line} --json"));
        assert_eq!((status, daemon.take_changes()), (0, vec![request]), "{line}");
        assert!(serde_json::from_str::<Value>(&stdout).unwrap().is_object(), "{line}");
    }
}

#[test]
fn wrong_usage_changes_nothing() {
    let daemon = Daemon::new();
    for line in [
        "create ../db --bed b",
        "create db --bed b --no-cache --fed f",
        "link db --fed f --size 4X",
        "link db --fed f --block-size 4G",
        "link db --fed auto --size 1G",
        "modify db",
        "modify db --swap maybe",
        "modify db --dirty-max 101",
        "modify db --read-retention 1001",
        "modify db --metadata-range 15E+15E",
        "dual db",
        "dual db --to c --stop",
        "trace db --stop --seconds 1",
        "trace db --output DIR/t --seconds 0",
    ] {
        assert_eq!((admvdisk(&daemon, line).0, daemon.take_changes()), (2, vec![]), "{line}");
    }
    assert_eq!((admvdisk(&daemon, "shadow discard db").0, daemon.take_changes()), (1, vec![]));
}

#[test]
fn modify_sends_only_what_is_named() {
    let daemon = Daemon::new();
    assert_shows(
        &admvdisk(&daemon, "modify db --write-through ON").1,
        &["write-through on (was off)"],
    );
    let update = PolicyUpdate { write_through: Some(true), ..PolicyUpdate::default() };
    assert_eq!(daemon.take_changes(), [Request::UpdateAttributes { name: name("db"), update }]);
}

#[test]
fn each_policy_as_listed_is_an_option_that_sets_that_policy() {
    let unusual = Policy {
        cache_reads: false,
        cache_writes: false,
        cache_only_meta_data: true,
        async_flush_on_first_write: true,
        async_flush_on_all_writes: true,
        disable_dma_to_vme: true,
        write_through: true,
        swap: true,
        read_retention: 2,
        write_retention: 3,
        search_percentage: 4,
        flusher_type: Flusher::None,
        replacement: Replacement::Classic,
        sequential_cutoff_bytes: 0,
        read_ahead: vdm_protocol::policy::ReadAhead::Off,
        dirty_max_percentage: 5,
        write_back_delay_seconds: 8,
        write_back_rate_bytes: 9 << 20,
        runtype: RunType::Stat,
        low_percentage: 6,
        high_percentage: 7,
        stat_fed_bytes: 3 << 29,
        metadata_ranges: [0, 1 << 50]
            .map(|offset_bytes| MetadataRange { offset_bytes, length_bytes: 513 })
            .into(),
    };
    let daemon = Daemon::new();
    for (mut policy, wanted) in [(Policy::default(), unusual.clone()), (unusual, Policy::default())]
    {
        for (index, (option, value)) in policy::settings(&wanted).into_iter().enumerate() {
            assert_eq!(
                admvdisk(&daemon, &format!("modify db --{option} {value}")).0,
                0,
                "{option}"
            );
            let Some(Request::UpdateAttributes { update, .. }) = daemon.take_changes().pop() else {
                panic!()
            };
            policy = update.apply(policy);
            assert_eq!(policy::settings(&policy)[index].1, value);
        }
        assert_eq!(policy, wanted);
    }
}

#[test]
fn auto_joins_the_least_busy_fed_that_the_volume_lacks() {
    let loads = [(SHARED_FED, 0), ("/busy", 9), ("/quiet", 1)]
        .map(|(fed, load)| FedLoad { fed: fed.into(), load });
    let daemon = Daemon::answering(move |request| {
        matches!(request, Request::ListFeds {}).then(|| Ok(Reply::Feds(loads.to_vec())))
    });
    assert_eq!(admvdisk(&daemon, "link db --fed auto").0, 0);
    assert_eq!(daemon.take_changes(), [link("/quiet", None)]);
}

#[test]
fn create_takes_the_volume_back_when_its_fed_is_refused() {
    let daemon = Daemon::answering(|request| {
        matches!(request, Request::Link { .. }).then(|| Err(Failure::new(22, "taken")))
    });
    let (status, stdout) = admvdisk(&daemon, "--json create db --bed /b --fed /f --fed-size 1M");
    assert_eq!(
        (status, stdout.parse::<Value>().unwrap()),
        (1, json!({ "error": "taken", "errno": 22 }))
    );
    let undo = Request::Delete { name: name("db"), discard_dirty: false };
    assert_eq!(daemon.take_changes(), [create("/b", true, false), link("/f", Some(1 << 20)), undo]);
}

#[test]
fn create_passes_on_what_the_daemon_warns_of() {
    let daemon = Daemon::answering(|request| {
        let mut attributes = crate::mock::snapshot("db", 0).attributes;
        attributes.state_reason = "/b looks odd".into();
        matches!(request, Request::GetAttributes { .. })
            .then_some(Ok(Reply::Attributes(attributes)))
    });
    let (status, stdout) = admvdisk(&daemon, "create db --bed /b --fed /f");
    assert_eq!((status, stdout.ends_with("Warning: /b looks odd\n")), (0, true), "{stdout}");
    assert!(!admvdisk(&Daemon::new(), "create db --bed /b").1.contains("Warning"));
}

#[test]
fn discarding_says_what_was_lost() {
    let daemon = Daemon::answering(|request| {
        Some(Ok(Reply::Loss(match request {
            Request::Unlink { .. } => Loss {
                dirty_bytes: Some(8192),
                ranges: vec![ByteRange { offset_bytes: 512, length_bytes: 8192 }],
            },
            _ => Loss { dirty_bytes: None, ranges: vec![] },
        })))
    });
    assert_shows(
        &admvdisk(&daemon, "unlink db --fed /f --discard-dirty").1,
        &["LOST: 8 KiB", "512+8192"],
    );
    assert_shows(&admvdisk(&daemon, "remove db --discard-dirty").1, &["LOST", "unknown"]);
}

#[test]
fn listings_show_trouble_and_keep_the_daemons_text_harmless() {
    let daemon = Daemon::answering(|request| match request {
        Request::GetAttributes { name, .. } => {
            let mut attributes = snapshot(name.as_str(), 1).attributes;
            (attributes.state, attributes.state_reason) = (CacheState::Down, "gone\nforged".into());
            attributes.policy.low_percentage = 20;
            Some(Ok(Reply::Attributes(attributes)))
        }
        Request::GetChildren { .. } => {
            Some(Ok(Reply::Children(vec![child(ChildType::Bed, "/\x1b[2J", ChildStatus::Missing)])))
        }
        _ => None,
    });
    let all = [
        r"db down 1 GiB write-back 4 MiB 64 KiB 90.0% /\u{1b}[2J",
        r"logs: gone\nforged",
        "db: BED missing",
    ];
    assert_shows(&admvdisk(&daemon, "list").1, &all);
    let one = [r"gone\nforged", r"BED missing 1 GiB /\u{1b}[2J", "low 20% *", "shared by db, logs"];
    assert_shows(&admvdisk(&daemon, "list db").1, &one);
    let json: Value = admvdisk(&daemon, "--json list").1.parse().unwrap();
    assert_eq!(
        (&json[1]["name"], &json[1]["children"][0]["status"]),
        (&json!("logs"), &json!("missing"))
    );
}

#[test]
fn a_fed_that_is_being_read_is_listed_as_recovering() {
    let daemon = Daemon::answering(|request| {
        let Request::GetAttributes { name, .. } = request else { return None };
        let mut attributes = snapshot(name.as_str(), 1).attributes;
        attributes.state = CacheState::Recovering;
        Some(Ok(Reply::Attributes(attributes)))
    });
    assert_shows(&admvdisk(&daemon, "list db").1, &["BED present", "FED recovering"]);
}

#[test]
fn a_volume_is_listed_with_its_own_vhost_user_sockets() {
    let daemon = Daemon::answering(|request| {
        let Request::Info {} = request else { return None };
        let export = |volume, listening| VhostUserExport {
            volume: name(volume),
            socket: format!("/{volume}.sock"),
            listening,
        };
        let vhost_user = vec![export("db", false), export("logs", true)];
        Some(Ok(Reply::Info(DaemonInfo { vhost_user, ..DaemonInfo::default() })))
    });
    let listed = admvdisk(&daemon, "list db").1;
    assert_shows(&listed, &["exported by vhost-user at /db.sock; not open"]);
    assert!(!listed.contains("logs.sock"), "{listed}");
}

#[test]
fn shadow_files_are_a_table_of_whatever_the_daemon_counts() {
    let daemon = Daemon::answering(|_| {
        let figure = |name: &str, value| Statistic { name: name.into(), value };
        let files = vec![
            ShadowFile { path: "/base".into(), statistics: vec![figure("file_bytes", 2048)] },
            ShadowFile {
                path: "/sf1".into(),
                statistics: vec![figure("reads", 1500), figure("file_bytes", 1024)],
            },
        ];
        Some(Ok(Reply::Shadows(Shadows { files, counters: vec![figure("track_hits", 3)] })))
    });
    assert_shows(
        &admvdisk(&daemon, "shadow list db").1,
        &["shadow 1 /sf1", "file 2 KiB 1 KiB", "reads - 1,500", "track hits 3"],
    );
}

#[test]
fn a_trace_replaces_a_file_only_when_forced_and_accepted() {
    let daemon = Daemon::answering(|request| match request {
        Request::TraceStart { name, .. } if name.as_str() != "db" => {
            Some(Err(Failure::new(2, "no such volume")))
        }
        _ => None,
    });
    let file = daemon.dir.path().join("old");
    fs::write(&file, "precious").unwrap();
    let device = fs::File::open(&file).unwrap();
    device.lock().unwrap();
    assert_eq!(admvdisk(&daemon, "trace db --output DIR/old --force").0, 1);
    drop(device);
    for line in [
        "db --output DIR/old",
        "x --output DIR/old --force",
        "x --output DIR/new",
        "db --output DIR/control --force",
    ] {
        assert_eq!(admvdisk(&daemon, &format!("trace {line} --background")).0, 1, "{line}");
        assert_eq!(fs::read_to_string(&file).unwrap(), "precious");
        assert_eq!(fs::read_dir(&daemon.dir).unwrap().count(), 2);
    }
    daemon.take_changes();
    let (status, stdout) =
        admvdisk(&daemon, "trace db --output DIR/old --force --seconds 5 --max-size 1M");
    assert_eq!((status, fs::read_to_string(&file).unwrap().as_str()), (0, "trace"));
    assert_shows(&stdout, &["1,200 requests", "7 dropped"]);
    let started =
        Request::TraceStart { name: name("db"), bytes_max: Some(1 << 20), seconds_max: Some(5) };
    assert_eq!(daemon.take_changes(), [started]);
}

#[test]
fn a_trace_that_could_not_be_written_fails() {
    let daemon = Daemon::answering(|_| {
        Some(Ok(Reply::Trace(TraceStatus {
            error: Some("disk full".into()),
            ..TraceStatus::default()
        })))
    });
    let (status, stdout) = admvdisk(&daemon, "--json trace db --stop");
    assert_eq!((status, &stdout.parse::<Value>().unwrap()["error"]), (1, &json!("disk full")));
}

#[test]
fn words_from_other_tools_work_or_lead_to_the_right_one() {
    let daemon = Daemon::new();
    for (habit, ours) in [
        ("status", "list"),
        ("show db", "list db"),
        ("ls", "list"),
        ("delete db", "remove db"),
        ("link db --fed /f --fed-size 1M", "link db --fed /f --size 1M"),
    ] {
        let outcome = |line| (admvdisk(&daemon, line), daemon.take_changes());
        let expected = outcome(ours);
        assert_eq!((expected.0.0, outcome(habit)), (0, expected));
    }
    for (line, hint) in [
        ("stats", "tip: `vdmstat`"),
        ("-o set db", "tip: `admvdisk modify`"),
        ("create db --bed b --size 1G", "--fed-size gives"),
        ("rm db --force", "tip: --discard-dirty"),
        ("lisst", "'list'"),
        ("shadow stats", "tip: a similar"),
    ] {
        let error = hints::parse(daemon.arguments(line)).err().unwrap();
        assert_eq!(error.exit_code(), 2);
        assert_shows(&error.to_string(), &[hint]);
    }
}

#[test]
fn create_takes_the_options_that_a_refused_link_advises() {
    let daemon = Daemon::new();
    assert_eq!(admvdisk(&daemon, "create db --bed /b --fed /f --block-size 64K --force").0, 0);
    let changes = daemon.take_changes();
    assert!(matches!(changes[1], Request::Link { block_bytes: Some(65536), force: true, .. }));
}

#[test]
fn a_new_fed_file_without_a_size_is_told_to_have_one() {
    let daemon = Daemon::answering(|request| match request {
        Request::Link { .. } => Some(Err(Failure::new(2, "not found"))),
        Request::GetSize { name } if name.as_str() == "db" => {
            Some(Ok(Reply::Size(DiskSize { total_sectors: 1, bytes_per_sector: 512 })))
        }
        _ => None,
    });
    for (line, wanted) in [
        ("link db --fed DIR/new", "--fed-size"),
        ("create db --bed /b --fed pmem:DIR/new", "--fed-size"),
        ("link db --fed DIR/no/new --size 1G", "not found"),
        ("link db --fed /dev/mistyped", "not found"),
        ("link other --fed DIR/new", "not found"),
    ] {
        assert_shows(&admvdisk(&daemon, &format!("--json {line}")).1, &[wanted, "\"errno\":2"]);
    }
}

#[test]
fn modify_with_a_star_changes_each_match_and_names_those_that_refuse() {
    let daemon = Daemon::answering(|request| match request {
        Request::List {} => {
            Some(Ok(Reply::Volumes(["db", "vm-1", "vm-2", "vm-3", "vm-4"].map(name).into())))
        }
        Request::UpdateAttributes { name, .. } if name.as_str() == "vm-2" => {
            Some(Err(Failure::new(5, "it is down")))
        }
        Request::GetAttributes { name, .. } if name.as_str() == "vm-3" => {
            let mut attributes = snapshot("vm-3", 1).attributes;
            attributes.cached = false;
            Some(Ok(Reply::Attributes(attributes)))
        }
        _ => None,
    });
    let update = PolicyUpdate { swap: Some(true), ..PolicyUpdate::default() };
    let request = |volume| Request::UpdateAttributes { name: name(volume), update: update.clone() };
    let (status, stdout) = admvdisk(&daemon, "modify vm* --swap on");
    assert_eq!((status, daemon.take_changes()), (1, ["vm-1", "vm-2", "vm-4"].map(request).into()));
    assert_shows(
        &stdout,
        &["Did not modify vm-2: it is down", "vm-3 has no cache", "Modified vm-4"],
    );

    let (status, stdout) = admvdisk(&daemon, "--json modify d* --swap on");
    assert_eq!((status, daemon.take_changes()), (0, vec![request("db")]));
    assert_eq!(stdout.parse::<Value>().unwrap()[0]["name"], "db");
    assert_eq!((admvdisk(&daemon, "modify x* --swap on").0, daemon.take_changes()), (1, vec![]));
}

#[test]
fn listings_fit_a_narrow_terminal_and_lose_no_word() {
    let daemon = Daemon::new();
    let words = |text: &str| text.split_whitespace().map(str::to_owned).collect::<BTreeSet<_>>();
    for line in ["list", "list db", "flush db"] {
        terminal::set_width(usize::MAX);
        let whole = admvdisk(&daemon, line).1;
        for (option, _) in policy::settings(&Policy::default()) {
            assert!(line != "list db" || words(&whole).contains(option), "{option}");
        }
        terminal::set_width(60);
        let narrow = admvdisk(&daemon, line).1;
        assert!(narrow.lines().all(|row| row.chars().count() <= 60), "{narrow}");
        assert_eq!(words(&narrow), words(&whole));
    }
}
