//! The little that images need of a file system, as a parameter so that power cuts can be simulated.
//!
//! Trusted of it: a 512-byte sector of a file is written whole or not at all; a file's sync covers
//! its length and the writes completed before it began; a rename is atomic. Nothing else.

mod guard;
mod real;
mod sim;

use std::path::{Path, PathBuf};
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
pub use real::RealFileSystem;
pub use sim::SimFileSystem;
use vdm_io::Openers;

use crate::error::Result;

pub type FsFuture<'a, T> = LocalBoxFuture<'a, Result<T>>;

/// Readers share a file. A writer has it alone: not even a program without locks may have it open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Read,
    Write,
}

/// What tells one file from another, and one state of it from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub identity: [u64; 2],
    pub change: [u64; 2],
}

pub trait FileSystem {
    fn exists<'a>(&'a self, path: &'a Path) -> FsFuture<'a, bool>;

    /// Where `path` leads if it is a symbolic link, and otherwise `path`.
    fn follow<'a>(&'a self, path: &'a Path) -> FsFuture<'a, PathBuf>;

    fn open<'a>(&'a self, path: &'a Path, mode: Mode) -> FsFuture<'a, Rc<dyn File>>;

    /// Makes an empty file that is meant for `path` but has a temporary name until it is published.
    /// It gets the owner and permissions of `like`, which may be a draft too, and write
    /// permission for the owner.
    fn draft<'a>(&'a self, path: &'a Path, like: Option<&'a Path>) -> FsFuture<'a, Rc<dyn File>>;

    /// Durably renames the draft for `path`. Without `replace`, fails if the name is taken.
    fn publish<'a>(&'a self, path: &'a Path, replace: bool) -> FsFuture<'a, ()>;

    /// Durably gives a file a second name.
    fn link<'a>(&'a self, path: &'a Path, new: &'a Path) -> FsFuture<'a, ()>;

    /// Durably removes the name, if it exists.
    fn remove<'a>(&'a self, path: &'a Path) -> FsFuture<'a, ()>;

    /// Makes durable the state of the directory that holds `path`.
    fn sync_directory<'a>(&'a self, path: &'a Path) -> FsFuture<'a, ()>;
}

/// An open, locked file. Operations in flight together complete in any order.
pub trait File {
    fn path(&self) -> &Path;

    fn mode(&self) -> Mode;

    /// Changes the lock too. After a failure the file is as it was.
    fn set_mode(&self, mode: Mode) -> FsFuture<'_, ()>;

    /// Fails if such a program has the file open, or if any has changed it since we opened it.
    fn check_free_of(&self, _openers: Openers) -> FsFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn length(&self) -> FsFuture<'_, u64>;

    fn set_length(&self, bytes: u64) -> FsFuture<'_, ()>;

    /// Reads exactly `bytes`, or fails.
    fn read(&self, offset: u64, bytes: usize) -> FsFuture<'_, Vec<u8>>;

    fn write(&self, offset: u64, data: Vec<u8>) -> FsFuture<'_, ()>;

    /// Several writes, each an offset and its data.
    fn write_many(&self, writes: Vec<(u64, Vec<u8>)>) -> FsFuture<'_, ()> {
        let writes = writes.into_iter().map(|(offset, data)| self.write(offset, data));
        Box::pin(async { all(writes).await.map(drop) })
    }

    fn sync(&self) -> FsFuture<'_, ()>;

    /// The result survives a power cut, and any later write changes it.
    fn stamp(&self) -> FsFuture<'_, Stamp>;

    /// Releases the lock. Later operations fail.
    fn close(&self);
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(crate) fn draft_name(path: &Path) -> PathBuf {
    with_suffix(path, ".vdm-new")
}

/// Waits for all of the operations even if one fails, so that none lands after later work.
pub(crate) async fn all<T>(
    operations: impl IntoIterator<Item = impl Future<Output = Result<T>>>,
) -> Result<Vec<T>> {
    futures_util::future::join_all(operations).await.into_iter().collect()
}
