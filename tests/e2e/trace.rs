//! `admvdisk trace`.

use std::io::Cursor;

use vdm_protocol::trace::{Op, Reader};

use crate::support::*;

#[test]
fn a_trace_holds_each_request_and_follows_its_volume() {
    let site = Site::new();
    let (daemon, _) = crate::startup::with_dirty_data(&site);
    let mut client = daemon.connect("disk");
    daemon.admin("trace disk --output trace --background");
    daemon.admvdisk("trace disk --output another --background").fails_with("being traced");
    client.read(0, 8 * KIB).unwrap();
    client.read(4 * MIB, 4 * KIB).unwrap();
    daemon.admin("create other --bed mem:1M --fed shared --fed-size 2M");
    daemon.admin("link disk --fed shared");
    daemon.admin("rename disk moved");
    client.flush().unwrap();
    let status = daemon.admvdisk("--json trace moved --stop").json();
    client.flush().unwrap();

    let file = site.read("trace");
    assert_eq!((&status["record_count"], &status["file_bytes"]), (&3.into(), &file.len().into()));
    let mut reader = Reader::new(Cursor::new(file)).unwrap();
    let records = reader.by_ref().map(Result::unwrap);
    let records: Vec<_> =
        records.map(|r| (r.op, r.offset_bytes, r.hit_buffers, r.missed_buffers)).collect();
    assert_eq!(records, [(Op::Read, 0, 2, 0), (Op::Read, 4 * MIB, 0, 1), (Op::Flush, 0, 0, 0)]);
    assert!(!reader.is_truncated() && reader.header().fed_buffers > 0);
    let results = run(program("vdmsim").args([
        &site.path("trace"),
        "--json",
        "--policy",
        "lru",
        "--buffers",
        "9",
    ]))
    .json();
    assert_eq!(results[0]["accesses"], 3);
}

#[test]
fn a_trace_ends_whole_at_its_size_its_time_or_the_daemons_stop() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "--bed mem:4M --fed mem:2M");
    let load = Load::start(&daemon, "disk", &Ledger::new(4 * MIB), 1);
    daemon.admin("trace disk --output sized --max-size 2K");
    daemon.admin("trace disk --output timed --seconds 1");
    daemon.admin("trace disk --output stopped --background");
    load.finish();
    daemon.stop();
    assert!((1500..=2048).contains(&site.read("sized").len()));
    for name in ["sized", "timed", "stopped"] {
        let mut reader = Reader::new(Cursor::new(site.read(name))).unwrap();
        assert!(reader.by_ref().all(|record| record.is_ok()) && !reader.is_truncated(), "{name}");
    }
}
