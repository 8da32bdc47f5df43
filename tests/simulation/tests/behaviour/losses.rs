//! Journals in random lives. `VDM_JOURNAL_SEEDS=FIRST..END` runs others than the usual ones.

use std::collections::BTreeMap;

use vdm_simulation::{Hazard, Plan, Report, run, run_losses};

fn seeds() -> std::ops::Range<u64> {
    let seeds = std::env::var("VDM_JOURNAL_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").expect("FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn bed_and_journal_hold_one_past_moment_whatever_is_lost() {
    let mut seen = BTreeMap::<_, u64>::new();
    for seed in seeds() {
        let events = std::panic::catch_unwind(|| run_losses(seed));
        for (event, count) in events.unwrap_or_else(|_| panic!("seed {seed} broke a promise")) {
            *seen.entry(event).or_default() += count;
        }
    }
    println!("{seen:#?}");
    for event in [
        "power cut",
        "FED lost",
        "one of two FEDs lost",
        "host lost",
        "recovery cut",
        "replay changed the BED",
        "journal fails",
        "BED fails",
        "freeze",
    ] {
        assert!(seen.contains_key(event), "no seed came to: {event}");
    }
}

#[test]
fn the_other_promises_hold_beside_journals() {
    let mut total = Report::default();
    for plan in seeds().map(Plan::new).filter(|plan| plan.hazard != Hazard::BedCorruption) {
        total.add(run(Plan { journals: true, ..plan }));
    }
    println!("{} power cuts", total.power_cuts);
    for event in ["cut during journal", "journal: ", "booted with a shared FED"] {
        assert!(total.seen.keys().any(|seen| seen.starts_with(event)), "no seed came to: {event}");
    }
}
