//! Judges the options that a volume is to be given.

use crate::chain::Files;
use crate::error::{ImageError, Result};
use crate::fs::FileSystem;
use crate::options::Options;

/// What an image consists of under new options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reopening {
    SameFiles,
    /// Shadows are added, or one may be made.
    MoreFiles,
}

/// Fails if the template names two sets of shadows.
pub async fn check_unambiguous(fs: &dyn FileSystem, options: &Options) -> Result<()> {
    Files::find(fs, options).await?.check_unambiguous()
}

/// Fails if a volume cannot go from `old` to `new` and stay the disk that its clients know.
pub async fn plan_reopening(
    fs: &dyn FileSystem,
    old: &Options,
    new: &Options,
) -> Result<Reopening> {
    let refuse = |reason| Err(ImageError::Unsuitable { path: new.path.clone(), reason });
    if !old.is_same_disk(new) {
        return refuse(
            "the volume is on another file, view or partition, and these cannot change; create \
             another volume",
        );
    }
    if old.writes() != new.writes() {
        return refuse(
            "`ro` without `sf`, and `fakewrite`, cannot be added or taken away; remove the volume \
             and create it again",
        );
    }
    if old.shadow_template == new.shadow_template && old.read_only_base == new.read_only_base {
        return Ok(Reopening::SameFiles);
    }
    let (before, after) = (Files::find(fs, old).await?, Files::find(fs, new).await?);
    after.check_unambiguous()?;
    if !after.paths.starts_with(&before.paths) {
        return refuse(
            "these options would leave out its shadow files; keep `sf`, or merge or discard them \
             first",
        );
    }
    let makes_shadow = new.read_only_base && after.paths.len() == 1;
    let is_same = after.paths == before.paths && !makes_shadow;
    Ok(if is_same { Reopening::SameFiles } else { Reopening::MoreFiles })
}
