//! Keeps us from changing a file that Hercules, which takes no locks, is using.
//!
//! A file is opened for writing, replaced or deleted only if nobody else has it open. Hercules may
//! also start later, so every write looks again. A backup that merely reads must not stop a running
//! volume, and so only writers and the emulator count then.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use vdm_io::{Openers, is_on_local_file_system};

/// A search of `/proc` costs too much to make for every write.
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);

/// Why a file must be left alone. It travels inside an [`io::Error`].
#[derive(Debug, thiserror::Error)]
pub enum Interference {
    #[error("it is open in {0}")]
    OpenIn(String),
    #[error("another program has changed it")]
    Changed,
}

pub struct Guard {
    /// Elsewhere a file's time may change when our own writes reach the server.
    trusts_times: bool,
    seen: Mutex<Seen>,
}

struct Seen {
    /// The length and time that the file had when we opened or last wrote it.
    version: [i64; 3],
    searched_at: Option<Instant>,
}

fn version(metadata: &Metadata) -> [i64; 3] {
    [metadata.len() as i64, metadata.mtime(), metadata.mtime_nsec()]
}

/// Fails if any of `openers` has the file open.
pub fn check_absent(file: &File, openers: Openers) -> io::Result<()> {
    match openers.find(file)? {
        Some(opener) => Err(io::Error::other(Interference::OpenIn(opener))),
        None => Ok(()),
    }
}

impl Guard {
    pub fn new(file: &File) -> io::Result<Self> {
        let seen = Seen { version: version(&file.metadata()?), searched_at: None };
        Ok(Self { trusts_times: is_on_local_file_system(file), seen: seen.into() })
    }

    /// What we know of the file's tables is worthless once another program has written it.
    pub fn check_unchanged(&self, file: &File) -> io::Result<()> {
        self.compare(&self.seen.lock().expect("a panic ends the process"), file)
    }

    fn compare(&self, seen: &Seen, file: &File) -> io::Result<()> {
        let metadata = file.metadata()?;
        if self.trusts_times && (version(&metadata) != seen.version || metadata.nlink() == 0) {
            return Err(io::Error::other(Interference::Changed));
        }
        Ok(())
    }

    /// Runs `change` unless another program has come to use the file.
    pub fn change(&self, file: &File, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut seen = self.seen.lock().expect("a panic ends the process");
        let is_due = seen.searched_at.is_none_or(|at| at.elapsed() > SEARCH_INTERVAL);
        if is_due && Openers::All.exist(file) != Some(false) {
            for opener in Openers::All.visible(file)? {
                if opener.writes || opener.name.contains("hercules") {
                    return Err(io::Error::other(Interference::OpenIn(opener.to_string())));
                }
            }
            seen.searched_at = Some(Instant::now());
        }
        self.compare(&seen, file)?;
        let outcome = change();
        seen.version = version(&file.metadata()?);
        outcome
    }
}
