//! P12 under random lives. `VDM_LOSS_SEEDS=FIRST..END` runs others than the usual ones.

use std::collections::BTreeMap;

#[test]
fn bed_and_journal_hold_one_past_moment_whatever_is_lost() {
    let seeds = std::env::var("VDM_LOSS_SEEDS").unwrap_or("0..150".into());
    let (first, end) = seeds.split_once("..").expect("FIRST..END");
    let mut seen = BTreeMap::<_, u64>::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let events = std::panic::catch_unwind(|| vdm_simulation::run_losses(seed));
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
