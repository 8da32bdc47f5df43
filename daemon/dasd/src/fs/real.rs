//! The machine's file system, with blocking calls made on threads kept for them.

use std::cell::{Cell, RefCell};
use std::fs::{self, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use vdm_io::{Openers, unblock};

use super::guard::{Guard, Interference, check_absent};
use super::{File, FileSystem, FsFuture, Mode, Stamp, draft_name};
use crate::error::{ImageError, Result};

/// The kernel takes file times from a clock that may stand still for this long.
const CLOCK_TICK: Duration = Duration::from_millis(10);

pub struct RealFileSystem;

struct RealFile {
    path: PathBuf,
    mode: Cell<Mode>,
    file: RefCell<Option<Arc<fs::File>>>,
    guard: Arc<Guard>,
}

fn describe(path: &Path, action: &'static str, error: io::Error) -> ImageError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Interference::OpenIn(opener)) => {
            return ImageError::OpenElsewhere { path: path.into(), opener: opener.clone() };
        }
        Some(Interference::Changed) => return ImageError::ChangedElsewhere { path: path.into() },
        None => {}
    }
    match error.kind() {
        ErrorKind::WouldBlock => ImageError::Busy { path: path.into() },
        ErrorKind::AlreadyExists => ImageError::Exists { path: path.into() },
        _ => ImageError::io(path, action, error),
    }
}

fn lock(file: &fs::File, mode: Mode) -> io::Result<()> {
    let outcome = if mode == Mode::Write { file.try_lock() } else { file.try_lock_shared() };
    outcome.map_err(|error| match error {
        TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
        TryLockError::Error(error) => error,
    })
}

fn open_unlocked(path: &Path, mode: Mode) -> io::Result<fs::File> {
    // Opening a pipe would wait for ever.
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    // Root could write it anyway, but `chmod a-w` is how people protect a base.
    if mode == Mode::Write && metadata.permissions().readonly() {
        return Err(ErrorKind::PermissionDenied.into());
    }
    OpenOptions::new().read(true).write(mode == Mode::Write).open(path)
}

fn guarded(file: fs::File) -> io::Result<(Guard, fs::File)> {
    Ok((Guard::new(&file)?, file))
}

fn create_draft(path: &Path, like: Option<&Path>) -> io::Result<fs::File> {
    let name = draft_name(path);
    // A leftover may be a second name of a published file, so it is unlinked, never truncated.
    if let Ok(leftover) = open_unlocked(&name, Mode::Read) {
        lock(&leftover, Mode::Write)?;
        fs::remove_file(&name)?;
    }
    let examine =
        |like| fs::metadata(like).or_else(|error| draft_name(like).metadata().or(Err(error)));
    let like = like.map(examine).transpose()?;
    let bits = like.as_ref().map_or(0o666, |like| like.mode() & 0o666 | 0o600);
    let file = OpenOptions::new().read(true).write(true).create_new(true).mode(bits).open(name)?;
    lock(&file, Mode::Write)?;
    if let Some(like) = like {
        // Only root may give a file away, and some file systems have no permissions.
        let _ = fchown(&file, Some(like.uid()), Some(like.gid()));
        let _ = file.set_permissions(Permissions::from_mode(bits));
    }
    Ok(file)
}

fn publish(path: &Path, replace: bool) -> io::Result<()> {
    let draft = draft_name(path);
    if replace {
        return fs::rename(draft, path);
    }
    match fs::hard_link(&draft, path) {
        Ok(()) => fs::remove_file(draft),
        Err(_) if path.symlink_metadata().is_ok() => Err(ErrorKind::AlreadyExists.into()),
        // This file system has no hard links.
        Err(_) => fs::rename(draft, path),
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    sync_if_possible(&fs::File::open(parent.unwrap_or(Path::new(".")))?)
}

/// Read-only media refuse a sync, and need none.
fn sync_if_possible(file: &fs::File) -> io::Result<()> {
    file.sync_all().or_else(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::ReadOnlyFilesystem => Ok(()),
        _ => Err(error),
    })
}

fn stamp(file: &fs::File) -> io::Result<Stamp> {
    sync_if_possible(file)?;
    let metadata = file.metadata()?;
    let modified = metadata.modified()?;
    if let Ok(age) = modified.elapsed() {
        // A write within the same tick would leave the time as it is.
        std::thread::sleep(CLOCK_TICK.saturating_sub(age));
    }
    let nanoseconds =
        |time: SystemTime| time.duration_since(UNIX_EPOCH).map_or(0, |age| age.as_nanos() as u64);
    Ok(Stamp {
        identity: [metadata.ino(), metadata.created().map_or(0, nanoseconds)],
        change: [metadata.len(), nanoseconds(modified)],
    })
}

impl RealFileSystem {
    fn call<'a, T: Send + 'static>(
        &self,
        path: &'a Path,
        action: &'static str,
        job: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> FsFuture<'a, T> {
        let owned = path.to_owned();
        let outcome = unblock(move || job(&owned));
        Box::pin(async move { outcome.await.map_err(|error| describe(path, action, error)) })
    }

    fn wrap(&self, path: &Path, mode: Mode, (guard, file): (Guard, fs::File)) -> Rc<dyn File> {
        Rc::new(RealFile {
            path: path.into(),
            mode: mode.into(),
            file: Some(Arc::new(file)).into(),
            guard: Arc::new(guard),
        })
    }
}

impl FileSystem for RealFileSystem {
    fn exists<'a>(&'a self, path: &'a Path) -> FsFuture<'a, bool> {
        // A dangling link counts: skipping a shadow that is out of reach would show old data.
        self.call(path, "look for", |path| match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            outcome => outcome.map(|_| true),
        })
    }

    fn follow<'a>(&'a self, path: &'a Path) -> FsFuture<'a, PathBuf> {
        self.call(path, "open", |path| {
            if path.is_symlink() { path.canonicalize() } else { Ok(path.into()) }
        })
    }

    fn open<'a>(&'a self, path: &'a Path, mode: Mode) -> FsFuture<'a, Rc<dyn File>> {
        let file = self.call(path, "open", move |path| {
            let file = open_unlocked(path, mode)?;
            lock(&file, mode)?;
            // Whoever had the lock may have just put a new file in this one's place.
            if file.metadata()?.ino() != fs::metadata(path)?.ino() {
                return Err(ErrorKind::WouldBlock.into());
            }
            if mode == Mode::Write {
                check_absent(&file, Openers::All)?;
            }
            guarded(file)
        });
        Box::pin(async move { Ok(self.wrap(path, mode, file.await?)) })
    }

    fn draft<'a>(&'a self, path: &'a Path, like: Option<&'a Path>) -> FsFuture<'a, Rc<dyn File>> {
        let like = like.map(Path::to_owned);
        let file =
            self.call(path, "create", move |path| guarded(create_draft(path, like.as_deref())?));
        Box::pin(async move { Ok(self.wrap(path, Mode::Write, file.await?)) })
    }

    fn publish<'a>(&'a self, path: &'a Path, replace: bool) -> FsFuture<'a, ()> {
        self.call(path, "create", move |path| {
            publish(path, replace)?;
            sync_directory(path)
        })
    }

    fn link<'a>(&'a self, path: &'a Path, new: &'a Path) -> FsFuture<'a, ()> {
        let path = path.to_owned();
        self.call(new, "create", move |new| {
            fs::hard_link(path, new)?;
            sync_directory(new)
        })
    }

    fn remove<'a>(&'a self, path: &'a Path) -> FsFuture<'a, ()> {
        self.call(path, "remove", |path| match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.and_then(|()| sync_directory(path)),
        })
    }

    fn sync_directory<'a>(&'a self, path: &'a Path) -> FsFuture<'a, ()> {
        self.call(path, "sync the directory of", sync_directory)
    }
}

impl RealFile {
    fn call<T: Send + 'static>(
        &self,
        action: &'static str,
        job: impl FnOnce(&fs::File) -> io::Result<T> + Send + 'static,
    ) -> FsFuture<'_, T> {
        let file = self.file.borrow().clone();
        let outcome = file.map(|file| unblock(move || job(&file)));
        Box::pin(async move {
            let outcome = outcome.ok_or(ImageError::Closed)?.await;
            outcome.map_err(|error| describe(&self.path, action, error))
        })
    }

    fn change(
        &self,
        action: &'static str,
        job: impl FnOnce(&fs::File) -> io::Result<()> + Send + 'static,
    ) -> FsFuture<'_, ()> {
        let guard = self.guard.clone();
        self.call(action, move |file| guard.change(file, || job(file)))
    }

    async fn reopen(&self, mode: Mode) -> Result<()> {
        let (path, old_mode) = (self.path.clone(), self.mode.get());
        let file = self.call("reopen", move |old| {
            let new = open_unlocked(&path, mode)?;
            if new.metadata()?.ino() != old.metadata()?.ino() {
                return Err(io::Error::other("another file has taken its name"));
            }
            old.unlock()?;
            lock(&new, mode).or_else(|error| lock(old, old_mode).and(Err(error)))?;
            Ok(new)
        });
        let file = Arc::new(file.await?);
        self.file.replace(Some(file));
        self.mode.set(mode);
        Ok(())
    }
}

impl File for RealFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn mode(&self) -> Mode {
        self.mode.get()
    }

    fn set_mode(&self, mode: Mode) -> FsFuture<'_, ()> {
        Box::pin(async move {
            if mode == self.mode() {
                return Ok(());
            }
            self.reopen(mode).await?;
            // Only now, since the old descriptor would have counted as another's.
            if mode == Mode::Write
                && let Err(error) = self.check_free_of(Openers::All).await
            {
                return self.reopen(Mode::Read).await.and(Err(error));
            }
            Ok(())
        })
    }

    fn check_free_of(&self, openers: Openers) -> FsFuture<'_, ()> {
        let guard = self.guard.clone();
        self.call("examine", move |file| {
            check_absent(file, openers)?;
            guard.check_unchanged(file)
        })
    }

    fn length(&self) -> FsFuture<'_, u64> {
        self.call("examine", |file| Ok(file.metadata()?.len()))
    }

    fn set_length(&self, bytes: u64) -> FsFuture<'_, ()> {
        self.change("resize", move |file| file.set_len(bytes))
    }

    fn read(&self, offset: u64, bytes: usize) -> FsFuture<'_, Vec<u8>> {
        self.call("read", move |file| {
            let mut data = vec![0; bytes];
            let at = |error: io::Error| {
                io::Error::new(error.kind(), format!("{error} at offset {offset}"))
            };
            file.read_exact_at(&mut data, offset).map_err(at)?;
            Ok(data)
        })
    }

    fn write(&self, offset: u64, data: Vec<u8>) -> FsFuture<'_, ()> {
        self.change("write", move |file| file.write_all_at(&data, offset))
    }

    /// On one thread: buffered writes to a file take turns anyway, and each hand-off has a cost.
    fn write_many(&self, writes: Vec<(u64, Vec<u8>)>) -> FsFuture<'_, ()> {
        self.change("write", move |file| {
            for (offset, data) in writes {
                file.write_all_at(&data, offset)?;
            }
            Ok(())
        })
    }

    fn sync(&self) -> FsFuture<'_, ()> {
        match self.mode() {
            // A flush must not vouch for data that went into a file which is no longer ours.
            Mode::Write => {
                let guard = self.guard.clone();
                self.call("sync", move |file| file.sync_data().and(guard.check_unchanged(file)))
            }
            Mode::Read => self.call("sync", sync_if_possible),
        }
    }

    fn stamp(&self) -> FsFuture<'_, Stamp> {
        self.call("examine", stamp)
    }

    fn close(&self) {
        if let Some(file) = self.file.take() {
            // A worker or a forked child may keep the descriptor, and so the lock, a little longer.
            let _ = file.unlock();
        }
    }
}

impl Drop for RealFile {
    fn drop(&mut self) {
        self.close();
    }
}
