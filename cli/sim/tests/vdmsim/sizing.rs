//! Pools, the knee, budgets, our own traces and the plot, on workloads with known answers.

use vdm_protocol::policy::{Policy, Replacement};
use vdm_protocol::trace::{Header, Op, Record, Writer};

use crate::Bench;

/// Ten rounds of reads over each volume's blocks.
fn loops(volumes: &[(&str, u64)]) -> Bench {
    let mut text = String::from("volume,offset,length,op\n");
    for _ in 0..10 {
        for (volume, blocks) in volumes {
            text.extend((0..*blocks).map(|block| format!("{volume},{},4096,read\n", block * 4096)));
        }
    }
    let bench = Bench::new();
    bench.write("t", text);
    bench
}

#[test]
fn volumes_share_a_pool_or_have_their_own_or_reread_or_are_left_out() {
    let bench = loops(&[("db1", 10), ("db2", 10), ("log", 30)]);
    let misses = |options| bench.column(&format!("%/t --policy lru --buffers {options}"), "misses");
    assert_eq!(misses("49,50"), [500, 50]);
    assert_eq!(misses("20 --exclude log"), [20]);
    assert_eq!(misses("20 --pool db*"), [20, 300]);
    assert_eq!(misses("20 --pool db* --pool log@8K"), [20, 15]);
    assert_eq!(misses("30 --block-size 4K,8K"), [500, 25]);
    assert_eq!(misses("49,50 --reread log"), [500, 320]);
    assert_eq!(bench.column("%/t --sizes 0,1T", "bed_read_bytes"), [500 * 4096, 50 * 4096]);
    assert_eq!(bench.column("%/t --buffers 50 --warm-up 50", "misses"), [0]);
    assert!(bench.failure("%/t --exclude lgo").contains("the volumes are db1, db2, log"));
    assert_eq!(bench.run("%/t --pool db* --pool db1").status, 2);
}

#[test]
fn a_budget_goes_where_it_saves_most_even_across_a_cliff() {
    let bench = loops(&[("a", 8), ("b", 24), ("c", 12)]);
    let line = "%/t --policy lru --pool a --pool b --pool c --budget 128K";
    assert_eq!(bench.column(line, "buffers"), [8, 24, 0]);
    assert!(bench.run(line).output.contains("Best split of 128 KiB with lru"));
}

#[test]
fn the_knee_is_where_the_hot_blocks_fit() {
    let mut text = String::from("offset,length,op\n");
    for round in 0..50 {
        text += &format!("0,{},read\n{},{},read\n", 90 * 4096, (round + 1) << 20, 10 * 4096);
    }
    let bench = Bench::new();
    bench.write("t", text);
    assert_eq!(bench.column("%/t --buffers 1", "knee_buffers"), [100]);
    let report = bench.run("%/t --policy lru,adaptive,classic,opt --plot %/t.svg").output;
    assert!(report.contains("400 KiB (100 buffers)") && report.contains("<- knee"), "{report}");
    let svg = std::fs::read_to_string(bench.path().join("t.svg")).unwrap();
    for label in ["lru", "adaptive", "classic", "opt", "knee of LRU: 400 KiB", "1 MiB"] {
        assert!(svg.lines().any(|line| line == label), "{label}");
    }
}

#[test]
fn read_ahead_on_another_kind_of_trace_is_an_option() {
    let mut text = String::from("offset,length,op\n");
    for record in 0..300u64 {
        for block in 0..8 {
            text += &format!("{},4096,read\n", (record * 7919 + block) * 4096);
        }
    }
    let bench = Bench::new();
    bench.write("t", text);
    for name in ["misses", "waiting_reads", "bed_read_requests"] {
        assert_eq!(bench.column("%/t --buffers 1000", name), [2400]);
        assert!(bench.column("%/t --buffers 1000 --read-ahead auto", name)[0] < 400);
    }
    assert!(
        bench.column("%/t --buffers 1000 --read-ahead auto", "bed_read_bytes")[0] >= 2400 * 4096
    );
    assert!(!bench.run("%/t").output.contains("reads wait"));
}

#[test]
fn our_own_trace_brings_its_policy_bypasses_and_actual_figures() {
    let policy = Policy { replacement: Replacement::Classic, ..Policy::default() };
    let header =
        Header { volume: "db".parse().unwrap(), block_bytes: 8192, fed_buffers: 4, policy };
    let mut writer = Writer::new(Vec::new(), &header).unwrap();
    for (op, block, bypassed, hit) in [
        (Op::Read, 0, false, false),
        (Op::Read, 0, true, true),
        (Op::Read, 1, true, false),
        (Op::Read, 1, false, false),
        (Op::Write, 1, true, true),
        (Op::Read, 1, false, false),
        (Op::Trim, 0, false, false),
        (Op::Write, 0, false, false),
        (Op::Read, 0, false, true),
    ] {
        let (hit_buffers, missed_buffers) = (hit.into(), (!hit).into());
        let (offset_bytes, length_bytes) = (block * 8192, 8192);
        let record = Record { op, offset_bytes, length_bytes, bypassed, ..Record::default() };
        writer.write(&Record { hit_buffers, missed_buffers, ..record }).unwrap();
    }
    let (bench, file) = (Bench::new(), writer.finish().unwrap());
    bench.write("t", &file);
    let row = &bench.rows("%/t --buffers 4")[0];
    assert_eq!(row["policy"], "classic");
    for figures in [row, &row["actual"]] {
        let got = ["buffers", "accesses", "misses", "bed_read_bytes"].map(|name| &figures[name]);
        assert_eq!(got, [4, 8, 5, 4 * 8192]);
    }
    assert_eq!(bench.column("%/t --buffers 4 --no-bypass", "misses"), [3]);

    bench.write("cut", &file[..file.len() - 2]);
    let outcome = bench.run("%/cut");
    assert!(outcome.status == 0 && outcome.messages.contains("its 8 whole records"));
}
