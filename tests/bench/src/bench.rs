//! What a case works with: the options, scratch directories, and taking turns.

use std::cell::Cell;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::report::Series;
use crate::{MIB, Options, Result, interrupt};

/// Measures one server once.
pub type Turn<'a> = Box<dyn FnMut() -> Result<f64> + 'a>;

#[derive(Clone, Copy, PartialEq)]
pub enum Medium {
    Disk,
    Tmpfs,
}

/// One case's surroundings. Its files go when it is dropped.
pub struct Bench<'a> {
    pub options: &'a Options,
    disk: TempDir,
    tmpfs: TempDir,
    paths_made: Cell<u32>,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        let scratch = |parent: &Path| TempDir::with_prefix_in("vdm-bench-", parent);
        let (disk, tmpfs) = (scratch(&options.disk)?, scratch(&options.tmpfs)?);
        Ok(Self { options, disk, tmpfs, paths_made: Cell::new(0) })
    }

    pub fn span_bytes(&self) -> u64 {
        self.options.span_mib * MIB
    }

    pub fn directory(&self, medium: Medium) -> &Path {
        if medium == Medium::Disk { self.disk.path() } else { self.tmpfs.path() }
    }

    /// A path that nothing uses yet.
    pub fn path(&self, medium: Medium, name: &str) -> PathBuf {
        self.paths_made.update(|count| count + 1);
        self.directory(medium).join(format!("{}-{name}", self.paths_made.get()))
    }

    pub fn sparse_file(&self, medium: Medium, bytes: u64) -> Result<PathBuf> {
        let path = self.path(medium, "sparse");
        File::create(&path)?.set_len(bytes)?;
        Ok(path)
    }

    /// A file of the span's size with no holes, which a server could answer without reading.
    pub fn full_file(&self, medium: Medium) -> Result<PathBuf> {
        let path = self.path(medium, "full");
        let mut file = File::create(&path)?;
        let mut chunk = vec![0; MIB as usize];
        fastrand::fill(&mut chunk);
        for _ in 0..self.options.span_mib {
            file.write_all(&chunk)?;
        }
        file.sync_all()?;
        Ok(path)
    }

    /// Runs each of `turns` once a round. The order rotates, so that none always follows another.
    pub fn in_turns(&self, mut turns: Vec<Turn>) -> Result<Vec<Series>> {
        let mut results = vec![Series::default(); turns.len()];
        for round in 0..self.options.rounds as usize {
            for place in 0..turns.len() {
                interrupt::check_interrupt()?;
                let index = (round + place) % turns.len();
                results[index].0.push(turns[index]()?);
            }
        }
        Ok(results)
    }

    /// [`Bench::in_turns`] for two.
    pub fn pair(
        &self,
        first: impl FnMut() -> Result<f64>,
        second: impl FnMut() -> Result<f64>,
    ) -> Result<(Series, Series)> {
        let mut results = self.in_turns(vec![Box::new(first), Box::new(second)])?;
        Ok((results.remove(0), results.remove(0)))
    }
}
