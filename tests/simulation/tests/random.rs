//! The quick seeded set. `examples/soak.rs` runs the same for longer.

use vdm_simulation::{Hazard, OPERATIONS, Plan, Report, run};

#[test]
fn promises_hold_through_cuts_and_faults_in_every_topology_and_operation() {
    let mut total = Report::default();
    (0..600).for_each(|seed| total.add(run(Plan::new(seed))));

    let cuts = OPERATIONS
        .iter()
        .chain(&["recovery", "I/O", "shutdown"])
        .map(|during| format!("cut during {during}"));
    let boots = ["a mirror", "a shared FED", "several FEDs", "no FED", "dirty data"]
        .map(|with| format!("booted with {with}"));
    let faults = ["bed", "fed", "mirror", "dual"].into_iter().flat_map(|disk| {
        [
            "dead",
            "read errors",
            "write errors",
            "sync errors",
            "stalls",
            "full",
            "a bad sector",
            "missing",
        ]
        .map(|kind| format!("{disk}: {kind}"))
    });
    let seals = ["SealedBedFailed", "SealedFedFailed", "SealedCacheFailed", "Down"]
        .map(|state| format!("recovering from {state}"));
    let others = ["a kill", "a flipped bit", "a misdirected write", "flipped bits in reads"]
        .map(String::from);
    let unseen: Vec<_> = cuts
        .chain(boots)
        .chain(faults)
        .chain(seals)
        .chain(others)
        .filter(|event| !total.seen.contains_key(event))
        .collect();
    assert_eq!(unseen, [""; 0], "the seeds no longer reach these");
}

#[test]
fn flushed_writes_survive_a_power_cut_at_each_io_from_the_start_of_recovery() {
    for seed in 0..4 {
        for cut in 1..400 {
            run(Plan { seed, hazard: Hazard::PowerCuts, boots: 2, second_cut: Some(cut) });
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(run(Plan::new(seed)), run(Plan::new(seed)));
    }
}
