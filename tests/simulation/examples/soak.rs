//! Runs the simulation for long, or replays one seed with a log.
//!
//!     cargo run --profile soak -p vdm-simulation --example soak -- CUTS [FIRST_SEED]
//!     cargo run --profile soak -p vdm-simulation --example soak -- replay SEED

use std::process::ExitCode;

use vdm_simulation::{Plan, Report, run};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |index: usize| arguments.get(index).map(|text| text.parse::<u64>());
    let (cuts, first_seed) = match (number(0), number(1)) {
        (Some(Ok(cuts)), None) => (cuts, 0),
        (Some(Ok(cuts)), Some(Ok(seed))) => (cuts, seed),
        (_, Some(Ok(seed))) if arguments[0] == "replay" => {
            tracing_subscriber::fmt()
                .without_time()
                .with_target(false)
                .with_max_level(tracing::Level::DEBUG)
                .init();
            run(Plan::new(seed));
            return ExitCode::SUCCESS;
        }
        _ => {
            eprintln!("usage: soak CUTS [FIRST_SEED], or soak replay SEED");
            return ExitCode::from(2);
        }
    };
    let (mut total, mut seed) = (Report::default(), first_seed);
    while total.power_cuts < cuts {
        total.add(run(Plan::new(seed)));
        seed += 1;
        if seed % 1000 == 0 {
            eprintln!("seed {seed}: {} power cuts", total.power_cuts);
        }
    }
    total.seen.iter().for_each(|(event, count)| println!("{count:>10}  {event}"));
    println!(
        "seeds {first_seed}..{seed}: {} power cuts in {} I/Os, no promise broken",
        total.power_cuts, total.ios
    );
    ExitCode::SUCCESS
}
