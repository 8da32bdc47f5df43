//! Finds the files of a chain, whichever version of Hercules named them.

use std::path::{Path, PathBuf};

use crate::error::{ImageError, Result};
use crate::format::names::{Numbering, has_star};
use crate::fs::FileSystem;
use crate::options::Options;

pub const SHADOWS_MAX: usize = 8;

#[derive(Clone, Debug)]
pub struct Files {
    /// The base and its shadows, from the bottom up.
    pub paths: Vec<PathBuf>,
    template: Option<(PathBuf, Numbering)>,
    /// A shadow that the template names too, but by the other numbering.
    left_out: Option<PathBuf>,
}

/// The shadows that exist under one numbering.
struct Series {
    numbering: Numbering,
    paths: Vec<PathBuf>,
    /// Hercules stops at a gap, but the next new shadow would bring back those after it.
    gap: Option<ImageError>,
}

impl Series {
    async fn find(fs: &dyn FileSystem, template: &Path, numbering: Numbering) -> Result<Self> {
        let mut series = Self { numbering, paths: Vec::new(), gap: None };
        for level in 1..=SHADOWS_MAX {
            let path = numbering.numbered(template, level);
            if !fs.exists(&path).await? {
                continue;
            }
            if series.gap.is_none() && level > series.paths.len() + 1 {
                let missing = numbering.numbered(template, series.paths.len() + 1);
                series.gap = Some(ImageError::ShadowGap { path: path.clone(), missing });
            }
            series.paths.push(path);
        }
        Ok(series)
    }

    /// A file of `all` that is not in this series.
    fn left_out(&self, all: &[Self]) -> Option<PathBuf> {
        all.iter().flat_map(|other| &other.paths).find(|path| !self.paths.contains(path)).cloned()
    }
}

impl Files {
    pub fn lone(path: PathBuf) -> Self {
        Self { paths: vec![path], template: None, left_out: None }
    }

    pub async fn find(fs: &dyn FileSystem, options: &Options) -> Result<Self> {
        // Every name of an image must lead to the same sidecar.
        let mut files = Self::lone(fs.follow(&options.path).await?);
        let Some(template) = &options.shadow_template else { return Ok(files) };
        let mut all = Vec::new();
        for numbering in [Numbering::FirstDot, Numbering::LastDot] {
            if (1..=SHADOWS_MAX).all(|level| numbering.numbered(template, level) != options.path) {
                all.push(Series::find(fs, template, numbering).await?);
            }
        }
        let complete =
            all.iter().filter(|series| series.gap.is_none() && series.left_out(&all).is_none());
        // Where the files leave a choice, the `*` makes it. In a conflict the first dot wins, for
        // the sake of volumes that have been writing to those files.
        let chosen = complete
            .min_by_key(|series| has_star(&series.numbering.numbered(template, 1)))
            .or(all.iter().find(|series| !series.paths.is_empty()));
        let Some(chosen) = chosen else {
            let reason = "it would give a shadow the base's own name";
            return Err(ImageError::Option { option: "sf".into(), reason });
        };
        files.paths.extend_from_slice(&chosen.paths);
        files.template = Some((template.clone(), chosen.numbering));
        files.left_out = chosen.left_out(&all);
        if let Some(gap) = &chosen.gap {
            files.check_unambiguous()?;
            return Err(gap.clone());
        }
        Ok(files)
    }

    /// For a base that is to be created: shadows that exist would be taken for its own.
    pub async fn find_none(fs: &dyn FileSystem, options: &Options) -> Result<Self> {
        let files = Self::find(fs, options).await?;
        match files.paths.get(1) {
            Some(path) => Err(ImageError::Exists { path: path.clone() }),
            None => Ok(files),
        }
    }

    /// Fails if the template names two sets of shadows.
    pub fn check_unambiguous(&self) -> Result<()> {
        match (self.paths.get(1).cloned(), self.left_out.clone()) {
            (Some(first_dot), Some(last_dot)) => {
                Err(ImageError::AmbiguousShadows { first_dot, last_dot })
            }
            _ => Ok(()),
        }
    }

    /// What to tell someone who gave a template and may be expecting shadows.
    pub fn note(&self) -> Option<String> {
        let (template, numbering) = self.template.as_ref().filter(|_| self.paths.len() == 1)?;
        Some(format!(
            "no shadow file matches {} (the first would be {}), so only the base is used",
            template.display(),
            numbering.numbered(template, 1).display()
        ))
    }

    /// The name for a new shadow. Levels count from 1.
    pub fn new_shadow(&self, level: usize) -> Result<PathBuf> {
        let (template, numbering) = self.template.as_ref().ok_or(ImageError::NoTemplate)?;
        if level > SHADOWS_MAX {
            return Err(ImageError::TooManyShadows);
        }
        let path = numbering.numbered(template, level);
        if has_star(&path) && self.paths.len() == 1 {
            let option = format!("sf={}", template.display());
            let reason = "put the * just before the name's last dot, where the number goes";
            return Err(ImageError::Option { option, reason });
        }
        Ok(path)
    }
}
