//! Work on images that are not in use: what `vdmdasd` does.

mod check;
mod convert;
mod create;
mod info;
mod output;
mod reopen;
mod repair;
mod rewrite;
mod verify;

use std::fmt;

pub use check::{CheckLevel, CheckReport, FileReport, check};
pub use convert::{Converted, Scope, convert, convert_scope};
pub use create::create_for_dual;
pub use info::{Info, info};
pub use output::Target;
pub use reopen::{Reopening, check_unambiguous, plan_reopening};
pub use repair::Repair;
pub use rewrite::{Compacted, compact, widen};

use vdm_io::Openers;

use crate::chain::Chain;
pub use crate::chain::Host;
use crate::error::{ImageError, Result};
use crate::fs::Mode;
use crate::options::Options;

/// Is told the tracks done and the tracks in all.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Enough jobs at once to keep every core busy while some wait for the disk.
fn jobs_in_flight() -> usize {
    4 * std::thread::available_parallelism().map_or(1, usize::from)
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Merged {
    /// From the top down.
    pub removed: Vec<String>,
    pub into: String,
}

impl fmt::Display for Merged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "merged {} into {}", self.removed.join(", "), self.into)
    }
}

/// Merges the top shadow into the file below it, or with `all` every shadow into the base.
pub async fn merge(
    host: &Host,
    options: Options,
    all: bool,
    progress: Progress<'_>,
) -> Result<Merged> {
    let mut chain = Chain::open(host, options, Mode::Write).await?;
    chain.files.check_unambiguous()?;
    if chain.levels.len() == 1 {
        return Err(ImageError::NoShadow);
    }
    // All first, so that a refusal finds nothing half done.
    let changing = if all { chain.levels.len() } else { 2 };
    for level in chain.levels.iter().rev().take(changing) {
        level.check_free_of(Openers::All).await?;
    }
    chain.recover().await?;
    let name = |chain: &Chain| chain.top().path().display().to_string();
    let mut removed = Vec::new();
    while removed.is_empty() || (all && chain.levels.len() > 1) {
        removed.push(name(&chain));
        chain = chain.merge_shadow(progress).await?;
    }
    Ok(Merged { removed, into: name(&chain) })
}
