//! The real engine on a simulated machine, with faults and power cuts, checked against a model.
//!
//! [`run`] plays one seed: it makes up devices and topologies, and boots the engine again and again
//! under clients, an administrator and a saboteur. [`Machine`] alone serves tests of one behaviour.
//! [`run_losses`] plays a seed in which a volume with a journal loses its FEDs and its state.

#![forbid(unsafe_code)]

mod administrator;
mod archive;
mod archivist;
mod clients;
mod ledger;
mod live;
mod liveness;
mod losses;
mod machine;
mod moments;
mod plan;
mod saboteur;
mod scenario;
mod soak;
mod world;

pub use administrator::OPERATIONS;
pub use losses::run_losses;
pub use machine::{Machine, small_tuning};
pub use plan::{Hazard, Plan};
pub use scenario::{Report, run};
pub use soak::soak;
