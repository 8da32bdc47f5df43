//! Runs the simulation for long on every core, or replays one seed with a log.
//!
//!     cargo run --profile soak -p vdm-simulation --example soak -- CUTS [FIRST_SEED]
//!     cargo run --profile soak -p vdm-simulation --example soak -- replay SEED

use std::num::NonZero;
use std::process::ExitCode;

use vdm_simulation::{Plan, Report, run, soak};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |index: usize| arguments.get(index).map(|text| text.parse::<u64>());
    match (number(0), number(1), number(2)) {
        (Some(Ok(cuts)), None, None) => search(cuts, 0),
        (Some(Ok(cuts)), Some(Ok(first_seed)), None) => search(cuts, first_seed),
        (_, Some(Ok(seed)), None) if arguments[0] == "replay" => replay(seed),
        _ => {
            eprintln!("usage: soak CUTS [FIRST_SEED], or soak replay SEED");
            ExitCode::from(2)
        }
    }
}

fn search(cuts: u64, first_seed: u64) -> ExitCode {
    // Which seeds the other threads reach after the last one that counts is a matter of timing.
    std::panic::set_hook(Box::new(|_| ()));
    let threads = std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN);
    let mut total = Report::default();
    for (seed, outcome) in soak(first_seed, threads) {
        match outcome {
            Ok(report) => total.add(report),
            Err(broken) => {
                println!("seed {seed}, after {} power cuts: {broken}", total.power_cuts);
                eprintln!("a promise is broken; `soak replay {seed}` shows how");
                return ExitCode::FAILURE;
            }
        }
        if total.power_cuts >= cuts {
            for (event, count) in total.seen.iter() {
                println!("{count:>10}  {event}");
            }
            println!(
                "seeds {first_seed} to {seed}: {} power cuts in {} I/Os, no promise broken",
                total.power_cuts, total.ios
            );
            break;
        }
        if seed % 1000 == 999 {
            eprintln!("seed {seed}: {} power cuts", total.power_cuts);
        }
    }
    ExitCode::SUCCESS
}

fn replay(seed: u64) -> ExitCode {
    tracing_subscriber::fmt()
        .without_time()
        .with_target(false)
        .with_max_level(tracing::Level::DEBUG)
        .init();
    run(Plan::new(seed));
    ExitCode::SUCCESS
}
