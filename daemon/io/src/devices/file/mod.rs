//! Files and block devices.

mod container;
mod identity;
mod initializer;
mod kind;
mod layers;
mod locks;
mod mapping;
mod opening;
mod presence;
mod space;
mod status;
mod syncer;
mod writers;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::{
    OpenOptions, Purpose, check_not_shrunk, check_range, check_writable, data_extent, whole_sectors,
};
use crate::reactor::SyncScope;
use crate::{
    BUFFER_ALIGN_BYTES, ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent,
    Fingerprint, IoBuf, IoFuture, Reactor, Runtime, SharedBuf, ZeroMode, unblock, write_zeroes,
};
use initializer::Initializer;
pub use kind::Kind;
pub use layers::mapped_layers;
pub use opening::Opened;
use presence::Presence;
pub use space::stored_ranges;
pub use status::{FileSystem, Status};
use syncer::Syncer;
use writers::Writers;

/// How long a transfer that got EAGAIN waits before it is tried again.
const BUSY_PAUSE: Duration = Duration::from_millis(2);

/// Takes only whole sectors of its own size.
pub struct FileDevice {
    reactor: Rc<Reactor>,
    name: String,
    kind: Kind,
    purpose: Purpose,
    info: DeviceInfo,
    /// `None` once closed. Operations in flight share it, and so keep the lock until they end.
    file: RefCell<Option<Arc<File>>>,
    locked_beneath: RefCell<Vec<File>>,
    can_be_direct: Cell<bool>,
    direct: Cell<bool>,
    syncer: Syncer,
    /// Only a regular file has one.
    presence: Option<Presence>,
    initializer: Option<Rc<Initializer>>,
    warning: Option<String>,
    writers: Writers,
    /// It has a modification time that this host's clock sets.
    is_timed: bool,
}

/// Sorts a system error by what the caller can do about it.
pub fn describe(action: &str, name: &str, error: &io::Error) -> DeviceError {
    let text = format!("cannot {action} {name}: {error}");
    match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => DeviceError::NoSpace(text),
        Some(libc::ENOENT | libc::ENXIO | libc::ENODEV | libc::ENOMEDIUM) => {
            DeviceError::Missing(text)
        }
        _ => DeviceError::Io(text),
    }
}

impl FileDevice {
    pub async fn open(
        reactor: &Rc<Reactor>,
        path: &Path,
        options: OpenOptions,
        purpose: Purpose,
    ) -> Result<Self, DeviceError> {
        let opened = Opened::at(path, options).await?;
        if opened.kind == Kind::DeviceDax {
            let path = path.display();
            return Err(DeviceError::Invalid(format!(
                "{path} is DAX memory; give it as pmem:{path}"
            )));
        }
        let file_system = opened.file_system;
        let mut device = Self::over(reactor, opened, purpose);
        device.set_direct(true).await?;
        device.examine().await?;
        if purpose == Purpose::Disk {
            let file = device.file()?;
            let look = move || (writers::subscribe(&file), identity::modified(&file));
            let (events, modified) = unblock(look).await;
            (device.writers, device.is_timed) = (Writers::new(events), modified.is_some());
        }
        let is_overwritten_in_place = file_system == FileSystem::InPlace
            || (file_system == FileSystem::Btrfs && !space::is_copied_on_write(&*device.file()?));
        if device.keeps_its_space() && is_overwritten_in_place {
            let (name, size_bytes) = (device.name.clone(), device.info.size_bytes);
            device.initializer =
                Initializer::start(reactor, name, device.file()?, size_bytes).await;
        }
        Ok(device)
    }

    /// Starts out buffered.
    pub fn over(reactor: &Rc<Reactor>, opened: Opened, purpose: Purpose) -> Self {
        let Opened { locked, path, file_system, kind, size_bytes, direct_sector_bytes, read_only } =
            opened;
        let name = path.display().to_string();
        let size_bytes = whole_sectors(&name, size_bytes, 512);
        // O_DIRECT could not reach the end of a file that stops within one of its sectors.
        let direct_sector_bytes =
            direct_sector_bytes.filter(|&bytes| size_bytes.is_multiple_of(bytes.into()));
        let sector_bytes = direct_sector_bytes.unwrap_or(512);
        let info = DeviceInfo { sector_bytes, read_only, ..DeviceInfo::plain(size_bytes) };
        Self {
            reactor: reactor.clone(),
            name,
            kind,
            purpose,
            info,
            file: RefCell::new(Some(Arc::new(locked.file))),
            locked_beneath: RefCell::new(locked.beneath),
            can_be_direct: Cell::new(direct_sector_bytes.is_some()),
            direct: Cell::new(false),
            syncer: Syncer::default(),
            presence: (kind == Kind::Regular).then(|| Presence::new(path, file_system, info)),
            initializer: None,
            warning: None,
            writers: Writers::default(),
            is_timed: false,
        }
    }

    /// Looks for what [`Device::warnings`] should tell.
    pub async fn examine(&mut self) -> Result<(), DeviceError> {
        if self.purpose == Purpose::Disk {
            let bytes = self
                .info
                .size_bytes
                .min(container::EXAMINED_BYTES.max(self.info.sector_bytes.into()));
            let end = |start| self.read(ByteOffset(start), IoBuf::recycled(bytes as usize));
            // A bad sector is for whoever needs it to report.
            let head = end(0).await;
            let tail = end(self.info.size_bytes - bytes).await;
            self.warning = container::warning(
                &self.name,
                head.as_deref().unwrap_or_default(),
                tail.as_deref().unwrap_or_default(),
            );
        } else if self.kind == Kind::Regular && space::is_copied_on_write(&*self.file()?) {
            self.warning = Some(format!(
                "btrfs copies {} on each write, which fails once the file system is full; unlink \
                 this FED, delete the file and link it again, and it is made NOCOW",
                self.name
            ));
        }
        Ok(())
    }

    /// A FED file never gives space back: it might not get it again, and each first write to a hole
    /// costs a commit of the file system's journal.
    fn keeps_its_space(&self) -> bool {
        self.purpose == Purpose::Fed && self.kind == Kind::Regular
    }

    pub fn file(&self) -> Result<Arc<File>, DeviceError> {
        self.file.borrow().clone().ok_or(DeviceError::ShuttingDown)
    }

    /// The file, if what was written to it can still be found under its name.
    pub async fn present_file(&self) -> Result<Arc<File>, DeviceError> {
        let file = self.file()?;
        if let Some(presence) = &self.presence
            && !self.info.read_only
        {
            presence.before_sync(&file).await?;
        }
        Ok(file)
    }

    /// In whole sectors.
    fn size_now(&self) -> Option<u64> {
        Some(opening::size_now(&*self.file().ok()?, self.kind).ok()? / 512 * 512)
    }

    fn check_size(&self, file: &File) -> Result<(), DeviceError> {
        if let Some(presence) = &self.presence {
            return presence.measure(file);
        }
        let now_bytes = opening::size_now(file, self.kind);
        let now_bytes = now_bytes.map_err(|error| describe("measure", &self.name, &error))?;
        check_not_shrunk(&self.name, self.info, now_bytes)
    }

    fn failure(&self, action: &str, range: ByteRange, error: &io::Error) -> DeviceError {
        let shrunk = self.file().and_then(|file| self.check_size(&file)).err();
        shrunk.unwrap_or_else(|| describe(&format!("{action} {range} of"), &self.name, error))
    }

    /// How far a transfer got: `Ok(0)` only if it should be tried again.
    async fn progress(&self, result: io::Result<usize>, was_direct: bool) -> io::Result<usize> {
        match result {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(bytes) => Ok(bytes),
            Err(error) => {
                match error.kind() {
                    ErrorKind::Interrupted => {}
                    ErrorKind::WouldBlock => self.reactor.sleep(BUSY_PAUSE).await,
                    ErrorKind::InvalidInput if was_direct && self.kind == Kind::Regular => {
                        self.give_up_direct()?;
                    }
                    _ => return Err(error),
                }
                Ok(0)
            }
        }
    }

    /// Some file systems want more of an O_DIRECT transfer than they state, or than a probe shows.
    fn give_up_direct(&self) -> io::Result<()> {
        if let Ok(file) = self.file()
            && self.direct.get()
        {
            tracing::warn!("{} refuses an O_DIRECT transfer; using the page cache", self.name);
            opening::set_direct(&file, false)?;
            self.direct.set(false);
            self.can_be_direct.set(false);
        }
        Ok(())
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        action: &str,
        range: ByteRange,
        job: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let file = self.file()?;
        if let Some(presence) = &self.presence {
            presence.measure(&file)?;
        }
        unblock(move || job(&file)).await.map_err(|error| self.failure(action, range, &error))
    }

    /// Writes zeroes over all of the range that does not read as zeroes already.
    async fn zero_in_place(&self, mut range: ByteRange, mode: ZeroMode) -> Result<(), DeviceError> {
        while !range.is_empty() {
            for extent in self.extents(range).await? {
                if !extent.zero {
                    write_zeroes(self, ByteRange::at(range.offset(), extent.bytes), mode).await?;
                }
                range.start += extent.bytes;
            }
        }
        Ok(())
    }

    async fn sync_scope(&self, scope: SyncScope) -> Result<(), DeviceError> {
        let file = self.present_file().await?;
        if self.info.read_only {
            return Ok(());
        }
        let synced = self.syncer.sync(scope, |scope| {
            let (reactor, file) = (self.reactor.clone(), file.clone());
            async move { reactor.sync_file(file, scope).await }
        });
        synced.await.map_err(|error| describe("sync", &self.name, &error))
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        if let Some(initializer) = &self.initializer {
            initializer.stop();
        }
    }
}

impl Device for FileDevice {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            check_range(self.info, range)?;
            if let Some(initializer) = &self.initializer {
                initializer.note_use();
            }
            let mut done = 0;
            while done < buf.len() {
                let was_direct = self.direct.get();
                let result;
                (result, buf) =
                    self.reactor.read_at(self.file()?, offset + done as u64, buf, done).await;
                let moved = self.progress(result, was_direct).await;
                done += moved.map_err(|error| self.failure("read", range, &error))?;
            }
            // What is read from a FED has a checksum, which zeroes would fail.
            if let (Some(presence), Purpose::Disk) = (&self.presence, self.purpose) {
                presence.after_read(&*self.file()?)?;
            }
            Ok(buf)
        })
    }

    fn write(&self, offset: ByteOffset, mut data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let range = ByteRange::at(offset, data.len() as u64);
            check_writable(self.info, range)?;
            // Even while buffered, since `set_direct` may take effect before this write does.
            let memory_align_bytes = BUFFER_ALIGN_BYTES.min(self.info.sector_bytes as usize);
            if !data.as_ptr().addr().is_multiple_of(memory_align_bytes) {
                data = IoBuf::copy_of(&data).share();
            }
            let _admitted = match &self.initializer {
                Some(initializer) => initializer.admit(range).await,
                None => None,
            };
            let mut done = 0;
            while done < data.len() {
                let (file, was_direct) = (self.file()?, self.direct.get());
                if let Some(presence) = &self.presence {
                    presence.before_write(&file, range, self.reactor.now())?;
                }
                let rest = data.slice(done..data.len());
                let result = self.reactor.write_at(file, offset + done as u64, rest).await;
                if let Some(presence) = &self.presence {
                    presence.note_write(range);
                }
                let moved = self.progress(result, was_direct).await;
                done += moved.map_err(|error| self.failure("write", range, &error))?;
            }
            Ok(())
        })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(self.sync_scope(SyncScope::Data))
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, range)?;
            if self.keeps_its_space() {
                return self.zero_in_place(range, mode).await;
            }
            let kind = self.kind;
            // A block device may drop buffered writes to the range before it refuses.
            if mode.fast_only && kind == Kind::Block && !self.direct.get() {
                return Err(DeviceError::Unsupported);
            }
            let zero = move |file: &File| space::zero(file, kind, range, mode);
            if range.is_empty() || self.run_blocking("zero", range, zero).await? {
                return Ok(());
            }
            write_zeroes(self, range, mode).await
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, range)?;
            if range.is_empty() || self.keeps_its_space() {
                return Ok(());
            }
            let kind = self.kind;
            self.run_blocking("trim", range, move |file| space::trim(file, kind, range)).await
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            check_range(self.info, range)?;
            if self.kind != Kind::Regular {
                return Ok(vec![data_extent(range.bytes())]);
            }
            self.run_blocking("map", range, move |file| space::extents(file, range)).await
        })
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async move {
            // Buffered writes to a loop device or over NFS change the time only as they go out.
            self.sync_scope(SyncScope::Data).await?;
            let file = self.file()?;
            let fingerprint = unblock(move || identity::fingerprint(&file)).await;
            let fingerprint =
                fingerprint.map_err(|error| describe("examine", &self.name, &error))?;
            self.sync_scope(SyncScope::All).await?;
            Ok(fingerprint)
        })
    }

    fn clock(&self) -> Option<SystemTime> {
        // Buffered writes to a loop device reach its file at some later time.
        let is_prompt = self.kind == Kind::Regular || self.direct.get();
        if self.is_timed && is_prompt { Some(SystemTime::now()) } else { None }
    }

    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        Box::pin(async move {
            let file = self.file()?;
            Ok(unblock(move || identity::modified(&file)).await)
        })
    }

    fn take_foreign_write(&self) -> bool {
        self.writers.take_other() && self.size_now() == Some(self.info.size_bytes)
    }

    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        Box::pin(self.writers.until_other(&self.reactor))
    }

    fn has_grown(&self) -> bool {
        self.size_now() > Some(self.info.size_bytes)
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if self.can_be_direct.get() {
                opening::set_direct(&*self.file()?, direct)
                    .map_err(|error| describe("change O_DIRECT on", &self.name, &error))?;
                self.direct.set(direct);
            }
            Ok(())
        })
    }

    fn warnings(&self) -> Vec<String> {
        self.warning.iter().cloned().collect()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if let Some(initializer) = &self.initializer {
                initializer.stop();
                initializer.ended().await;
            }
            self.writers.close();
            self.syncer.settle().await;
            // The last close of a block device waits for its buffered writes.
            let files = (self.file.take(), self.locked_beneath.take());
            unblock(move || drop(files)).await;
            Ok(())
        })
    }
}
