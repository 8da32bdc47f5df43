//! Caches that hold no data, and tell what a real one would do.

mod advisor;
mod model;
mod replay;
mod requests;
mod served;

pub use advisor::Advisor;
pub use model::{Access, Model};
pub use replay::Forecast;
pub(crate) use replay::{Logged, RequestLog};
pub use requests::{Extent, Outcome, RequestModel};
pub use served::{Transfer, VolumeModel};
