//! `--metrics`, read by Prometheus's own parser.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// Prints each sample as `NAME LABEL_VALUES... = VALUE`. The parser checks types and histograms.
const SCRAPE: &str = "
import sys, urllib.request
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
for family in parse(opener.open(sys.argv[1]).read().decode()):
    for sample in family.samples:
        print(sample.name, *sample.labels.values(), '=', sample.value)
";

fn address(daemon: &Daemon) -> String {
    daemon.log().split("metrics on http://").nth(1).unwrap().split('/').next().unwrap().into()
}

fn scrape(daemon: &Daemon) -> BTreeMap<String, f64> {
    let url = format!("http://{}/metrics", address(daemon));
    let text = tool("/usr/bin/python3", &["-c", SCRAPE, &url]).succeeds();
    let samples = text.lines().map(|line| line.rsplit_once(" = ").unwrap());
    samples.map(|(sample, value)| (sample.into(), value.parse().unwrap())).collect()
}

#[test]
fn samples_match_the_traffic_and_the_alerts_name_real_metrics() {
    let site = Site::new();
    let odd_name = r#"fed",x="\1}"#;
    let line = format!(
        "--metrics 127.0.0.1:0 --bed {} --fed {odd_name} --fed-size 4M",
        site.sparse("bed", 8 * MIB)
    );
    let daemon = Daemon::start(&site, &line);
    daemon.admin(&format!("create other --bed mem:1M --fed {odd_name}"));
    daemon.admin("journal disk --to journal --size 2M --lag 1h");
    daemon.admin("modify disk --write-back-delay 1h");
    daemon.make_dirty("disk", 64 * KIB);
    let mut client = daemon.connect("disk");
    for _ in 0..3 {
        client.read(0, 8 * KIB).unwrap();
    }
    let samples = scrape(&daemon);
    for (sample, value) in [
        ("vdm_volume_state disk up", 1),
        ("vdm_volume_state disk sealed-bed-failed", 0),
        ("vdm_volume_read_hits_total disk", 6),
        ("vdm_volume_read_hits_total other", 0),
        ("vdm_volume_dirty_bytes disk", 64 * KIB),
        ("vdm_volume_connections disk", 1),
        ("vdm_journal_lag_max_seconds disk", 3600),
        ("vdm_request_bytes_total disk read", 24 * KIB),
        ("vdm_request_duration_seconds_count disk read", 3),
        ("vdm_request_duration_seconds_bucket +Inf disk read", 3),
        (&format!("vdm_fed_dirty_buffers {}", site.path(odd_name)), 16),
    ] {
        assert_eq!(samples.get(sample), Some(&(value as f64)), "{sample} in {samples:#?}");
    }
    let alerts = include_str!("../../packaging/alerts.yml");
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("vdm_")) {
        assert!(samples.keys().any(|sample| sample.split(' ').next() == Some(name)), "{name}");
    }
}

#[test]
fn a_connection_over_the_limit_is_told_so() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--metrics 127.0.0.1:0");
    let connect = || TcpStream::connect(address(&daemon)).unwrap();
    // It is tried again if the daemon closes the idle ones first.
    wait_until("the seventeenth is refused", || {
        let _idle = [(); 16].map(|()| connect());
        std::io::read_to_string(connect()).unwrap().starts_with("HTTP/1.1 503 ")
    });
}

#[test]
fn odd_requests_are_refused_and_stalled_ones_block_nobody() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--metrics 127.0.0.1:0");
    let connect = || TcpStream::connect(address(&daemon)).unwrap();
    let _stalled = connect();
    for (request, status) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "404"),
        (b"POST /metrics HTTP/1.1\r\n\r\n".to_vec(), "501"),
        (b"\xff\n\n".to_vec(), "501"),
        (vec![b'a'; 8192], "431"),
        (b"GET /metrics?x=1 HTTP/1.0\n\n".to_vec(), "200"),
    ] {
        let (mut stream, mut reply) = (connect(), String::new());
        stream.write_all(&request).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert!(reply.starts_with(&format!("HTTP/1.1 {status} ")), "{reply}");
    }
}
