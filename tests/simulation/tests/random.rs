//! The quick seeded set. `examples/soak.rs` runs the same for longer.

use vdm_io::sim::Mishap;
use vdm_simulation::{Hazard, OPERATIONS, Plan, Report, run, soak};

#[test]
fn promises_hold_through_cuts_and_faults_in_every_topology_and_operation() {
    let mut total = Report::default();
    for seed in 0..600 {
        total.add(run(Plan::new(seed)));
    }

    let cuts = OPERATIONS
        .iter()
        .chain(&["recovery", "I/O", "shutdown"])
        .map(|during| format!("cut during {during}"));
    let boots = ["a mirror", "a shared FED", "several FEDs", "no FED", "dirty data"]
        .map(|with| format!("booted with {with}"));
    let faults = ["bed", "fed", "mirror"]
        .into_iter()
        .flat_map(|disk| Mishap::ALL.iter().map(move |mishap| format!("{disk}: {mishap:?}")));
    let absences = ["bed", "fed", "mirror", "dual"].into_iter().flat_map(|disk| {
        ["missing", "missing beside a whole copy"].map(|how| format!("{disk}: {how}"))
    });
    let seals = ["SealedBedFailed", "SealedFedFailed", "SealedCacheFailed", "Down"]
        .map(|state| format!("recovering from {state}"));
    let others = [
        "a kill",
        "bed: hangs",
        "fed: hangs",
        "mirror: hangs",
        "a request beside a BED that hangs",
        "waiting for a volume to resume",
        "damage to a BED was read",
        "damage to a BED was noticed",
        "down on an old state file",
        "down on an old fed",
        "up on an old mirror",
        "up on no state file",
        "a mirror half replaced",
    ]
    .map(String::from);
    let mut unseen: Vec<_> = cuts
        .chain(boots)
        .chain(faults)
        .chain(absences)
        .chain(seals)
        .chain(others)
        .filter(|event| !total.seen.contains_key(event))
        .collect();
    // Any change to the engine changes what each seed does, and a few events are rare.
    for seed in 600..2400 {
        if unseen.is_empty() {
            break;
        }
        let seen = run(Plan::new(seed)).seen;
        unseen.retain(|event| !seen.contains_key(event));
    }
    assert_eq!(unseen, [""; 0], "the seeds no longer reach these");
}

#[test]
fn flushed_writes_survive_a_power_cut_at_each_io_from_the_start_of_recovery() {
    for seed in 0..4 {
        for cut in 1..400 {
            run(Plan {
                hazard: Hazard::PowerCuts,
                boots: 2,
                second_cut: Some(cut),
                ..Plan::new(seed)
            });
        }
    }
}

/// The catalog fails to save that a new half is whole, and then the other half stalls.
#[test]
fn a_mirror_that_loses_its_source_after_a_failed_save_still_starts() {
    run(Plan::new(35_197));
}

#[test]
fn a_volume_resumes_after_its_dual_copy_stalls_while_it_is_opened() {
    run(Plan::new(57_333));
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..6 {
        assert_eq!(run(Plan::new(seed)), run(Plan::new(seed)));
    }
}

#[test]
fn a_soak_has_the_same_outcome_on_any_number_of_threads() {
    let alone: Vec<_> = (7..19).map(|seed| (seed, Ok(run(Plan::new(seed))))).collect();
    assert_eq!(soak(7, 3.try_into().unwrap()).take(12).collect::<Vec<_>>(), alone);
}
