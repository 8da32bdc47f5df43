//! Predictions against what the running daemon then does.

#[path = "../support/mod.rs"]
mod support;

use serde_json::Value;
use support::{Daemon, KIB, MIB, Site, program, run};
use vdm_protocol::trace::Advice;

const BLOCK_BYTES: u64 = 4 * KIB;
const VOLUME_BYTES: u64 = 64 * MIB;

struct Request {
    offset_bytes: u64,
    length_bytes: u64,
    write: bool,
}

/// A few hot places, a long tail, and a loop that only the larger caches hold. A fifth are writes,
/// and a tenth start inside a block.
fn workload() -> Vec<Request> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut looping = (0..1500).step_by(4).cycle();
    let request = |_| {
        let (block, blocks) = match rng.u8(..5) {
            0 => (12_000 + looping.next().unwrap(), 4),
            _ => ((rng.f64().powi(4) * 10_000.0) as u64, rng.u64(1..=4)),
        };
        let skipped_bytes = if rng.u8(..10) == 0 { rng.u64(1..8) * 512 } else { 0 };
        let offset_bytes = block * BLOCK_BYTES + skipped_bytes;
        let length_bytes = blocks * BLOCK_BYTES - skipped_bytes;
        Request { offset_bytes, length_bytes, write: rng.u8(..5) == 0 }
    };
    (0..12_000).map(request).collect()
}

/// Makes a volume with an empty cache, and returns its buffers.
fn create(site: &Site, daemon: &Daemon, volume: &str, fed_bytes: u64) -> u64 {
    daemon.admin(&format!("create {volume} --bed mem:{VOLUME_BYTES}"));
    let fed = site.path(&format!("{volume}.fed"));
    daemon.admin(&format!("link {volume} --fed pmem:{fed} --size {fed_bytes}"));

    daemon.count(volume, "total_buffers_count")
}

#[derive(Clone, Copy, Debug)]
struct Ratios {
    hit: f64,
    /// Of reads.
    wait: f64,
}

/// Returns what the volume's counters then show.
fn replay(daemon: &Daemon, volume: &str, requests: &[Request]) -> Ratios {
    let mut client = daemon.connect(volume);
    for &Request { offset_bytes, length_bytes, write } in requests {
        if write {
            client.write(offset_bytes, &vec![7; length_bytes as usize]).unwrap();
        } else {
            client.read(offset_bytes, length_bytes).unwrap();
        }
    }
    let stat = daemon.stat(volume);
    let sum = |names: [&str; 2]| names.map(|name| stat[name].as_u64().unwrap()).iter().sum::<u64>();
    let hits = sum(["read_hit_count", "write_hit_count"]);
    let accesses = hits + sum(["read_miss_count", "write_miss_count"]);
    assert_eq!(
        accesses,
        requests.iter().map(|r| r.length_bytes.div_ceil(BLOCK_BYTES)).sum::<u64>()
    );
    let [waits, reads] = ["read_wait_count", "read_count"].map(|name| stat[name].as_f64().unwrap());
    Ratios { hit: hits as f64 / accesses as f64, wait: waits / reads }
}

fn simulate(trace: &str, buffers: u64) -> Value {
    let arguments = [trace, "--json", "--buffers", &buffers.to_string()];
    run(program("vdmsim").args(arguments)).json()[0].take()
}

#[track_caller]
fn assert_within(points: f64, what: &str, predicted: f64, measured: f64) {
    println!("{what}: predicted {predicted:.4}, measured {measured:.4}");
    assert!((predicted - measured).abs() * 100.0 <= points, "{what} is over {points} points out");
}

#[test]
fn a_trace_and_the_advice_at_one_size_predict_half_and_double() {
    let (site, requests) = (Site::new(), workload());
    let daemon = Daemon::start(&site, "");
    let buffers = create(&site, &daemon, "traced", 8 * MIB);
    let trace = site.path("trace");
    daemon.admin(&format!("trace traced --output {trace} --background"));
    let traced = replay(&daemon, "traced", &requests);
    daemon.admin("trace traced --stop");
    let advice: Advice =
        serde_json::from_value(daemon.vdmstat("--json --advise traced").json()).unwrap();

    let own_size = simulate(&trace, buffers);
    assert_eq!(own_size["requests"], requests.len());
    assert_eq!(own_size["actual"]["buffers"], buffers);
    assert_within(1e-9, "actual", own_size["actual"]["hit_ratio"].as_f64().unwrap(), traced.hit);

    let measure = |(volume, fed_bytes)| {
        (create(&site, &daemon, volume, fed_bytes), replay(&daemon, volume, &requests))
    };
    let [half, double] = [("half", 4 * MIB), ("double", 16 * MIB)].map(measure);
    // Were the curve flat, any prediction near the traced figure would pass.
    assert!(
        half.1.hit + 0.06 < traced.hit && traced.hit + 0.06 < double.1.hit,
        "{half:?} {traced:?} {double:?}"
    );
    for (buffers, measured) in [half, (buffers, traced), double] {
        let simulated = simulate(&trace, buffers);
        let [hit, waits, reads] =
            ["hit_ratio", "waiting_reads", "reads"].map(|name| simulated[name].as_f64().unwrap());
        assert_within(1.0, "vdmsim's hits", hit, measured.hit);
        assert_within(1.0, "vdmsim's waits", waits / reads, measured.wait);
        let bytes = buffers * BLOCK_BYTES;
        assert_within(
            1.0,
            "--advise's hits",
            1.0 - advice.miss_ratio_at(bytes).unwrap(),
            measured.hit,
        );
        assert_within(
            1.0,
            "--advise's waits",
            advice.read_wait_ratio_at(bytes).unwrap(),
            measured.wait,
        );
    }
}

#[test]
fn run_type_stat_counts_what_a_real_fed_would() {
    let (site, requests) = (Site::new(), workload());
    let daemon = Daemon::start(&site, "");

    // With no dirty buffers to pass over, only the moment at which a fill ends depends on timing. The
    // simulation fixes that too, and there the counts must be equal.
    create(&site, &daemon, "real", 8 * MIB);
    daemon.admin("modify real --write-through on");

    daemon.admin(&format!("create model --bed mem:{VOLUME_BYTES}"));
    daemon.admin("modify model --write-through on --runtype stat --stat-size 8M");
    assert!(replay(&daemon, "real", &requests).hit > 0.2);
    replay(&daemon, "model", &requests);

    let (real, model) = (daemon.stat("real"), daemon.stat("model"));
    let counters = [
        "read_count",
        "write_count",
        "read_hit_count",
        "read_miss_count",
        "write_hit_count",
        "write_miss_count",
        "read_wait_count",
        "read_ahead_used_count",
        "read_purge_count",
        "write_purge_count",
        "allocate_purge_count",
        "total_buffers_count",
        "allocated_buffers_count",
    ];
    let accesses: u64 = requests.iter().map(|r| r.length_bytes.div_ceil(BLOCK_BYTES)).sum();
    for name in counters {
        let [model, real] =
            [&model, &real].map(|stat| stat[name].as_u64().unwrap() as f64 / accesses as f64);
        assert_within(1.0, name, model, real);
    }
}
