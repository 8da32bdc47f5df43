use serde_json::{Value, json};
use vdm_protocol::attributes::JournalStatus;
use vdm_protocol::control::{Failure, Reply, Request};
use vdm_protocol::trace::{Advice, AdvicePoint};

use super::*;
use crate::mock::{Daemon, SHARED_FED, assert_shows, name, snapshot};

fn vdmstat(daemon: &Daemon, line: &str) -> (u8, String) {
    let mut stdout = Vec::new();
    let status = Cli::try_parse_from(daemon.arguments(line)).map_or(2, |cli| run(cli, &mut stdout));
    (status, String::from_utf8(stdout).unwrap())
}

fn json_of(daemon: &Daemon, line: &str) -> Value {
    vdmstat(daemon, &format!("--json {line}")).1.parse().unwrap()
}

#[test]
fn one_name_is_a_flat_object_with_every_field_of_the_manuals_packets() {
    let object = json_of(&Daemon::new(), "db");
    let attributes = "read_count write_count read_miss_count write_miss_count read_hit_count \
        write_hit_count read_purge_count write_purge_count allocate_purge_count bed_write_count \
        bed_read_count total_buffers_count total_data_blocks_count dirty_buffers_count \
        allocated_buffers_count allocated_data_blocks_count state_stall_count flush_stall_count \
        cache_reads cache_writes cache_only_meta_data async_flush_on_first_write \
        async_flush_on_all_writes disable_dma_to_vme read_retention write_retention \
        search_percentage flusher_type usage";
    let fed = "read_count write_count total_buffers_count total_data_blocks_count \
        allocated_buffer_nodes_count allocated_data_blocks_count dirty_buffers_count \
        buffer_nodes_awaiting_recovery_count data_blocks_awaiting_recovery_count";
    for (packet, fields) in [(&object, attributes), (&object["feds"][0], fed)] {
        for field in fields.split(' ') {
            assert!(packet.get(field).is_some(), "{field}");
        }
    }
    assert_eq!((&object["state"], &object["dirty_buffers_count"]), (&json!("up"), &json!(16)));
}

#[test]
fn patterns_give_an_array_and_must_match() {
    let daemon = Daemon::new();
    for (line, names) in
        [("", &["db", "logs"][..]), ("l*", &["logs"]), ("logs db d*", &["db", "logs"])]
    {
        let found: Vec<_> = json_of(&daemon, line)
            .as_array()
            .unwrap()
            .iter()
            .map(|volume| volume["name"].clone())
            .collect();
        assert_eq!(found, names, "{line}");
    }
    for line in ["nope", "db x*", "--pages nope", "--volume 191"] {
        assert_eq!(vdmstat(&daemon, line), (1, String::new()), "{line}");
    }
    for line in [
        "db 0",
        "db 1 0",
        "db 1 1.5",
        "db 1.2.3",
        "db 99999999999999999999",
        "--rates --reset",
        "--top --json",
    ] {
        assert_eq!(vdmstat(&daemon, line), (2, String::new()), "{line}");
    }
}

#[test]
fn the_report_has_hit_rates_dirty_data_latency_and_feds() {
    let text = vdmstat(&Daemon::new(), "db").1;
    assert_shows(
        &text,
        &[
            "db: up, 1 GiB, write-back",
            "reads 90.0% 2,700 300",
            "dirty 64 KiB (1.6%)",
            "32us 32us 32us",
            SHARED_FED,
        ],
    );
}

#[test]
fn an_interval_gives_a_line_for_each_volume_and_resets_once() {
    let daemon = Daemon::new();
    let text = vdmstat(&daemon, "0.01 3").1;
    assert_eq!(text.lines().count(), 7, "{text}");
    assert!(text.lines().all(|line| line.len() <= 80), "{text}");
    assert_shows(&text, &["90.0 - 64 KiB 0 32us"]);
    assert_eq!(daemon.take_changes(), []);

    let lines = vdmstat(&daemon, "--json --reset db 0.01 2").1;
    let hit_rates = lines
        .lines()
        .map(|line| line.parse::<Value>().unwrap()["interval"]["read_hit_percentage"].as_f64());
    assert_eq!(hit_rates.collect::<Vec<_>>(), [Some(90.0); 2]);
    let resets = daemon.take_changes();
    assert!(
        matches!(resets[..], [Request::GetAttributes { .. }, Request::GetFedStats { .. }]),
        "{resets:?}"
    );
}

#[test]
fn an_endless_run_ends_when_its_reader_does() {
    let (daemon, (_, mut pipe)) = (Daemon::new(), io::pipe().unwrap());
    assert_eq!(run(Cli::parse_from(daemon.arguments("0.01")), &mut pipe), 0);
}

#[test]
fn a_reset_does_not_hide_a_shared_feds_counters_from_its_second_volume() {
    let daemon = Daemon::answering(|request| match request {
        Request::GetFedStats { name, .. } if name.as_str() == "logs" => {
            Some(Ok(Reply::FedStats(snapshot("logs", 0).feds)))
        }
        _ => None,
    });
    assert_eq!(json_of(&daemon, "--reset")[1]["feds"][0]["read_count"], 5400);
}

#[test]
fn a_volume_that_vanishes_is_left_out_but_a_refusal_is_an_error() {
    let daemon = Daemon::answering(|request| match request {
        Request::GetUsage { name } if name.as_str() != "db" => {
            Some(Err(Failure::new(1, "refused")))
        }
        _ => None,
    });
    let mut client = Client::connect(daemon.path()).unwrap();
    let mut take = |other| {
        crate::snapshot::Snapshot::take_each(
            &mut client,
            &[name("db"), name(other)],
            StatsFlags::Return,
        )
    };
    assert_eq!(take("gone").unwrap().len(), 1);
    assert_eq!(take("logs").unwrap_err().errno(), Some(1));
}

#[test]
fn pages_and_rates_select_by_fed_or_by_volume() {
    let daemon = Daemon::new();
    let pages =
        ["shared.fed real 4 KiB 1,024 512 50.0% 32", "db real 256 25.0% 16 0% 100%", "logs real"];
    assert_shows(&vdmstat(&daemon, "--pages shared*").1, &pages);
    assert!(!vdmstat(&daemon, "--pages db").1.contains("logs"));

    let rates = json_of(&daemon, "--rates logs 0.01 1");
    let per_minute = |events: f64| (events / rates["seconds"].as_f64().unwrap() * 60.0).round();
    let is_near =
        |found: &Value, events| (found.as_f64().unwrap() - per_minute(events)).abs() <= 1.0;
    assert!(is_near(&rates["feds"][0]["reads_per_minute"], 1800.0), "{rates}");
    assert!(is_near(&rates["feds"][0]["volumes"][0]["writes_per_minute"], 100.0), "{rates}");
    assert!(is_near(&rates["volumes"][0]["reads_per_minute"], 1000.0), "{rates}");
    assert_eq!(rates["volumes"].as_array().unwrap().len(), 1);
}

#[test]
fn advice_marks_the_present_size_and_the_size_that_is_enough() {
    let daemon = Daemon::answering(|request| {
        let Request::GetAdvice { name } = request else { return None };
        let curve = [(1, 0.9), (4, 0.5), (16, 0.105), (64, 0.1)];
        let points = curve.map(|(mebibytes, miss_ratio)| AdvicePoint {
            read_wait_ratio: Some(miss_ratio / 2.0),
            cache_bytes: mebibytes << 20,
            miss_ratio,
        });
        let points = if name.as_str() == "db" { points.into() } else { vec![] };
        Some(Ok(Reply::Advice(Advice { block_bytes: 4096, accesses: 1000, points })))
    });
    let wanted = [
        "4 MiB 50.0% 25.0% ############### now; measured 90.0%",
        "# enough",
        "than 16 MiB",
        "logs: too few",
    ];
    assert_shows(&vdmstat(&daemon, "--advise").1, &wanted);
    assert_eq!(json_of(&daemon, "--advise db")["enough_bytes"], 16 << 20);
    // A narrow terminal loses the bars, so that each note stays beside its figures.
    terminal::set_width(60);
    assert_shows(&vdmstat(&daemon, "--advise").1, &["4 MiB 50.0% 25.0% now; measured 90.0%"]);
}

#[test]
fn lines_drop_whole_columns_in_a_narrow_terminal() {
    terminal::set_width(60);
    let text = vdmstat(&Daemon::new(), "0.01 1").1;
    assert!(text.lines().all(|line| line.len() <= 60), "{text}");
    assert_shows(&text, &["volume r/s w/s MiB/s rhit% dirty", "90.0 64 KiB"]);
}

#[test]
fn a_journals_lag_stays_on_its_line() {
    let daemon = Daemon::answering(|request| {
        let Request::GetAttributes { name, .. } = request else { return None };
        let mut attributes = crate::mock::snapshot(name.as_str(), 1).attributes;
        attributes.journal =
            Some(JournalStatus { lag_milliseconds: Some(12_400), ..JournalStatus::default() });
        Some(Ok(Reply::Attributes(attributes)))
    });
    terminal::set_width(80);
    let text = vdmstat(&daemon, "db 0.01 1").1;
    assert!(text.lines().count() == 2 && text.ends_with("lag 12.4s\n"), "{text}");
}
