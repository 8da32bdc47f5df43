//! Many seeds on many threads, with the outcome that one thread would have had.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use crate::plan::Plan;
use crate::scenario::{Report, play};

/// Yields what each seed from `first_seed` on came to, in order: its report, or the broken promise.
/// The threads end soon after the iterator is dropped.
pub fn soak(
    first_seed: u64,
    threads: NonZero<usize>,
) -> impl Iterator<Item = (u64, Result<Report, String>)> {
    let next_seed = Arc::new(AtomicU64::new(first_seed));
    let (sender, outcomes) = mpsc::sync_channel(threads.get());
    for _ in 0..threads.get() {
        let (next_seed, sender) = (next_seed.clone(), sender.clone());
        std::thread::spawn(move || {
            loop {
                let seed = next_seed.fetch_add(1, Ordering::Relaxed);
                if sender.send((seed, attempt(seed))).is_err() {
                    return;
                }
            }
        });
    }
    let mut early = BTreeMap::new();
    (first_seed..).map(move |seed| {
        loop {
            if let Some(outcome) = early.remove(&seed) {
                return (seed, outcome);
            }
            early.extend([outcomes.recv().expect("the threads outlive the receiver")]);
        }
    })
}

fn attempt(seed: u64) -> Result<Report, String> {
    std::panic::catch_unwind(|| play(Plan::new(seed))).map_err(|panic| {
        let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
        literal.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default()
    })
}
