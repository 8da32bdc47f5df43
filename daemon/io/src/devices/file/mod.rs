//! Files and block devices.

mod identity;
mod opening;
mod space;
mod syncer;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use super::{
    OpenOptions, check_not_shrunk, check_range, check_writable, data_extent, whole_sectors,
};
use crate::reactor::SyncScope;
use crate::{
    BUFFER_ALIGN_BYTES, ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent,
    Fingerprint, IoBuf, IoFuture, Reactor, SharedBuf, ZeroMode, unblock, write_zeroes,
};
pub use opening::{Kind, Opened};
use syncer::Syncer;

/// Takes only whole sectors of its own size.
pub struct FileDevice {
    reactor: Rc<Reactor>,
    name: String,
    kind: Kind,
    info: DeviceInfo,
    /// `None` once closed. Operations in flight share it, and so keep the lock until they end.
    file: RefCell<Option<Arc<File>>>,
    can_be_direct: bool,
    direct: Cell<bool>,
    syncer: Syncer,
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
    ) -> Result<Self, DeviceError> {
        let opened = Opened::at(path, options).await?;
        if opened.kind == Kind::DeviceDax {
            let path = path.display();
            return Err(DeviceError::Invalid(format!(
                "{path} is DAX memory; give it as pmem:{path}"
            )));
        }
        let device = Self::over(reactor, opened);
        device.set_direct(true).await?;
        Ok(device)
    }

    /// Starts out buffered.
    pub fn over(reactor: &Rc<Reactor>, opened: Opened) -> Self {
        let Opened { file, name, kind, size_bytes, direct_sector_bytes, read_only } = opened;
        let size_bytes = whole_sectors(&name, size_bytes, 512);
        // O_DIRECT could not reach the end of a file that stops within one of its sectors.
        let direct_sector_bytes =
            direct_sector_bytes.filter(|&bytes| size_bytes.is_multiple_of(bytes.into()));
        let sector_bytes = direct_sector_bytes.unwrap_or(512);
        Self {
            reactor: reactor.clone(),
            name,
            kind,
            info: DeviceInfo { sector_bytes, read_only, ..DeviceInfo::plain(size_bytes) },
            file: RefCell::new(Some(Arc::new(file))),
            can_be_direct: direct_sector_bytes.is_some(),
            direct: Cell::new(false),
            syncer: Syncer::default(),
        }
    }

    pub fn file(&self) -> Result<Arc<File>, DeviceError> {
        self.file.borrow().clone().ok_or(DeviceError::ShuttingDown)
    }

    /// The file, if it still has its size. A write past the end would grow it again, and what was
    /// cut off would then read as zeroes with no error.
    fn whole_file(&self) -> Result<Arc<File>, DeviceError> {
        let file = self.file()?;
        if self.kind == Kind::Regular {
            self.check_size(&file)?;
        }
        Ok(file)
    }

    fn check_size(&self, file: &File) -> Result<(), DeviceError> {
        let now_bytes = opening::size_now(file, self.kind);
        let now_bytes = now_bytes.map_err(|error| describe("measure", &self.name, &error))?;
        check_not_shrunk(&self.name, self.info, now_bytes)
    }

    fn failure(&self, action: &str, range: ByteRange, error: &io::Error) -> DeviceError {
        let shrunk = self.file().and_then(|file| self.check_size(&file)).err();
        shrunk.unwrap_or_else(|| describe(&format!("{action} {range} of"), &self.name, error))
    }

    /// How far a transfer got: `Ok(0)` only if it should be tried again.
    fn progress(result: io::Result<usize>) -> io::Result<usize> {
        match result {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            other => other,
        }
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        action: &str,
        range: ByteRange,
        job: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let file = self.whole_file()?;
        unblock(move || job(&file)).await.map_err(|error| self.failure(action, range, &error))
    }

    async fn sync_scope(&self, scope: SyncScope) -> Result<(), DeviceError> {
        let file = self.whole_file()?;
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

impl Device for FileDevice {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            check_range(self.info, range)?;
            let mut done = 0;
            while done < buf.len() {
                let result;
                (result, buf) =
                    self.reactor.read_at(self.file()?, offset + done as u64, buf, done).await;
                done += Self::progress(result).map_err(|e| self.failure("read", range, &e))?;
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
            let mut done = 0;
            while done < data.len() {
                let rest = data.slice(done..data.len());
                let result =
                    self.reactor.write_at(self.whole_file()?, offset + done as u64, rest).await;
                done += Self::progress(result).map_err(|e| self.failure("write", range, &e))?;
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
            if range.is_empty() {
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

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if self.can_be_direct {
                opening::set_direct(&*self.file()?, direct)
                    .map_err(|error| describe("change O_DIRECT on", &self.name, &error))?;
                self.direct.set(direct);
            }
            Ok(())
        })
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.syncer.settle().await;
            // The last close of a block device waits for its buffered writes.
            let file = self.file.take();
            unblock(move || drop(file)).await;
            Ok(())
        })
    }
}
