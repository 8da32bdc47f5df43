//! Notices a file that is cut short, deleted or replaced while it is open.
//!
//! The kernel reports none of these. A write past the new end grows the file again, and what was cut
//! off then reads as zeroes. Writes to a deleted file succeed, and vanish when it is closed.
//!
//! Asking costs a system call, which most writes are spared. That hides nothing: only a write to the
//! last sector can give the file its old size back, and such a write always asks first.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::describe;
use super::status::{FileSystem, Status};
use crate::devices::check_not_shrunk;
use crate::{ByteRange, DeviceError, DeviceInfo, Moment, unblock};

/// The longest that writes go on into a file that has been cut short.
const MEASURE_INTERVAL: Duration = Duration::from_millis(10);

pub struct Presence {
    path: Arc<Path>,
    info: DeviceInfo,
    /// Looking up the path cannot wait for a server.
    is_local: bool,
    measure_due: Cell<Moment>,
    /// The highest end of a write since the file was last seen whole, or 0.
    written_end: Cell<u64>,
    /// The first loss stands: a file that has its size or its name again may not have its data.
    loss: RefCell<Option<DeviceError>>,
}

#[derive(Clone, Copy)]
enum Found {
    Present { size_bytes: u64 },
    Replaced,
    Deleted,
}

/// A file that was only moved still holds all that we write to it, and so counts as present.
fn look_up(path: &Path, file: &File) -> io::Result<Found> {
    let ours = Status::of(file)?;
    Ok(match Status::at(path) {
        Ok(named) if named.inode != ours.inode => Found::Replaced,
        _ if ours.link_count == 0 => Found::Deleted,
        Err(error) if error.kind() == ErrorKind::StaleNetworkFileHandle => Found::Deleted,
        _ => Found::Present { size_bytes: ours.size_bytes },
    })
}

impl Presence {
    pub fn new(path: PathBuf, file_system: FileSystem, info: DeviceInfo) -> Self {
        Self {
            path: path.into(),
            info,
            is_local: file_system != FileSystem::Other,
            measure_due: Cell::default(),
            written_end: Cell::new(0),
            loss: RefCell::default(),
        }
    }

    pub fn before_write(
        &self,
        file: &File,
        range: ByteRange,
        now: Moment,
    ) -> Result<(), DeviceError> {
        if range.end == self.info.size_bytes || now >= self.measure_due.get() {
            self.measure(file)?;
            self.measure_due.set(now + MEASURE_INTERVAL);
        }
        self.check()?;
        self.note_write(range);
        Ok(())
    }

    /// Called again when the write has ended, since the file may have been measured meanwhile.
    pub fn note_write(&self, range: ByteRange) {
        self.written_end.set(self.written_end.get().max(range.end));
    }

    /// Fails if the read may have come from a gap that one of our writes left beyond a cut.
    pub fn after_read(&self, file: &File) -> Result<(), DeviceError> {
        if self.written_end.get() == 0 {
            return Ok(());
        }
        let now_bytes = self.size_now(file)?;
        let measured = self.note_size(now_bytes);
        if now_bytes <= self.written_end.get() { measured } else { Ok(()) }
    }

    pub fn measure(&self, file: &File) -> Result<(), DeviceError> {
        self.note_size(self.size_now(file)?)
    }

    fn size_now(&self, file: &File) -> Result<u64, DeviceError> {
        Ok(Status::of(file).map_err(|error| self.cannot_examine(&error))?.size_bytes)
    }

    fn note_size(&self, now_bytes: u64) -> Result<(), DeviceError> {
        self.check_size(now_bytes)?;
        self.written_end.set(0);
        Ok(())
    }

    pub async fn before_sync(&self, file: &Arc<File>) -> Result<(), DeviceError> {
        self.check()?;
        let found = if self.is_local {
            look_up(&self.path, file)
        } else {
            let (path, file) = (self.path.clone(), file.clone());
            unblock(move || look_up(&path, &file)).await
        };
        let what = match found.map_err(|error| self.cannot_examine(&error))? {
            Found::Present { size_bytes } => return self.check_size(size_bytes),
            Found::Replaced => "replaced by another file",
            Found::Deleted => "deleted",
        };
        Err(self.record(DeviceError::Io(format!(
            "{} has been {what} while in use, so what is written to it would be lost",
            self.path.display()
        ))))
    }

    fn check_size(&self, now_bytes: u64) -> Result<(), DeviceError> {
        check_not_shrunk(self.path.display(), self.info, now_bytes)
            .map_err(|loss| self.record(loss))
    }

    fn record(&self, loss: DeviceError) -> DeviceError {
        self.loss.borrow_mut().get_or_insert(loss).clone()
    }

    fn check(&self) -> Result<(), DeviceError> {
        self.loss.borrow().clone().map_or(Ok(()), Err)
    }

    fn cannot_examine(&self, error: &io::Error) -> DeviceError {
        describe("examine", &self.path.display().to_string(), error)
    }
}
