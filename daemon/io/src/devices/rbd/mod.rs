//! `rbd:` devices: Ceph images, which several hosts can reach.

mod client;
mod handle;
mod holder;
mod image;
mod library;
mod name;
mod quiesce;

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::CStr;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{Either, select};

use super::{check_not_shrunk, check_range, check_writable, digest, whole_sectors};
use crate::sync::{Event, Semaphore};
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Fingerprint, IoBuf, IoFuture, Reactor,
    Runtime, SharedBuf, SnapshotNotice, ZeroMode, unblock,
};
use handle::Handle;
use image::Image;
pub use name::RbdImage;
use quiesce::{Notices, Watcher};

/// Gets a new random value before the first write after each opening and each fingerprint.
const GENERATION_KEY: &CStr = c"vdmcache.generation";

/// librbd starts an operation on every object of a range at once.
const SPAN_BYTES_MAX: u64 = 1 << 30;

pub struct RbdDevice {
    reactor: Rc<Reactor>,
    name: RbdImage,
    info: DeviceInfo,
    snapshot: Option<String>,
    /// `None` once closed.
    image: RefCell<Option<Arc<Handle>>>,
    closed: Event,
    /// Set once snapshots are being watched for.
    notices: OnceCell<Rc<Notices>>,
    /// No fingerprint has shown the image's generation yet, so it vouches for further writes.
    generation_is_fresh: Cell<bool>,
    /// Held while the generation is read or changed.
    generation_turn: Semaphore,
    sync_failure: RefCell<Option<DeviceError>>,
}

impl RbdDevice {
    pub async fn open(
        reactor: &Rc<Reactor>,
        name: &RbdImage,
        read_only: bool,
    ) -> Result<Self, DeviceError> {
        let snapshot = name.parts()?.snapshot;
        let read_only = read_only || snapshot.is_some();
        let (image, size_bytes) = Handle::open(reactor, name, read_only).await?;
        if size_bytes < 512 {
            return Err(DeviceError::Invalid(format!("{name} is smaller than one sector")));
        }
        let size_bytes = whole_sectors(&name.to_string(), size_bytes, 512);
        Ok(Self {
            reactor: reactor.clone(),
            name: name.clone(),
            snapshot,
            closed: Event::default(),
            notices: OnceCell::new(),
            info: DeviceInfo { read_only, ..DeviceInfo::plain(size_bytes) },
            image: RefCell::new(Some(Arc::new(image))),
            generation_is_fresh: Cell::new(false),
            generation_turn: Semaphore::new(1),
            sync_failure: RefCell::default(),
        })
    }

    fn image(&self) -> Result<Arc<Handle>, DeviceError> {
        self.image.borrow().clone().ok_or(DeviceError::ShuttingDown)
    }

    /// Waits for librbd, unless the device is closed first. The operation goes on even then.
    async fn outcome<T>(
        &self,
        action: impl Fn() -> String,
        operation: impl Future<Output = io::Result<T>>,
    ) -> Result<T, DeviceError> {
        let closed = self.closed.until(|| self.image.borrow().is_none());
        match select(pin!(operation), pin!(closed)).await {
            Either::Left((result, _)) => {
                result.map_err(|error| describe(&action(), &self.name, &error))
            }
            Either::Right(_) => Err(DeviceError::ShuttingDown),
        }
    }

    async fn transfer<T>(
        &self,
        action: &str,
        range: ByteRange,
        operation: impl Future<Output = io::Result<T>>,
    ) -> Result<T, DeviceError> {
        self.outcome(|| format!("{action} {range} of"), operation).await
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        action: &str,
        job: impl FnOnce(&Image) -> io::Result<T> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let image = self.image()?;
        self.outcome(|| action.into(), unblock(move || job(&image))).await
    }

    /// The image, once a change to it can no longer go unnoticed by a host that has it cached.
    async fn image_to_change(&self, range: ByteRange) -> Result<Arc<Handle>, DeviceError> {
        check_writable(self.info, range)?;
        if !self.generation_is_fresh.get() {
            let _turn = self.generation_turn.acquire(1).await;
            if !self.generation_is_fresh.get() {
                let generation = format!("{:016x}", self.reactor.random());
                let mark =
                    move |image: &Image| image.set_metadata(GENERATION_KEY, Some(&generation));
                self.run_blocking("mark", mark).await?;
                self.generation_is_fresh.set(true);
            }
        }
        self.image()
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        self.outcome(|| "sync".into(), self.image()?.flush()).await?;
        // librbd cuts a write short at the end of the image, and says nothing.
        let now_bytes = self.run_blocking("measure", Image::size_bytes).await?;
        check_not_shrunk(&self.name, self.info, now_bytes)
    }
}

fn describe(action: &str, name: &RbdImage, error: &io::Error) -> DeviceError {
    let text = format!("cannot {action} {name}: {error}");
    match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => DeviceError::NoSpace(text),
        // ESHUTDOWN is Ceph's word for a client on the cluster's blocklist.
        Some(libc::ESHUTDOWN | libc::EROFS) => {
            DeviceError::Io(format!("{text}; this host has lost the image's lock"))
        }
        _ => DeviceError::Io(text),
    }
}

impl Device for RbdDevice {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            check_range(self.info, range)?;
            self.transfer("read", range, self.image()?.read(offset, buf)).await
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let range = ByteRange::at(offset, data.len() as u64);
            let image = self.image_to_change(range).await?;
            self.transfer("write", range, image.write(offset, data)).await
        })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if !self.info.read_only
                && let Err(error) = self.flush().await
            {
                self.sync_failure.borrow_mut().get_or_insert(error);
            }
            self.sync_failure.borrow().clone().map_or(Ok(()), Err)
        })
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if mode.no_hole && mode.fast_only {
                return Err(DeviceError::Unsupported);
            }
            let image = self.image_to_change(range).await?;
            for part in range.split(SPAN_BYTES_MAX) {
                self.transfer("zero", part, image.zero(part, mode.no_hole)).await?;
            }
            Ok(())
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let image = self.image_to_change(range).await?;
            for part in range.split(SPAN_BYTES_MAX) {
                self.transfer("trim", part, image.discard(part)).await?;
            }
            Ok(())
        })
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async move {
            let _turn = self.generation_turn.acquire(1).await;
            self.generation_is_fresh.set(false);
            let snapshot = self.snapshot.clone();
            let examine = move |image: &Image| {
                let identity = format!("{} {}", image.cluster_id()?, image.id()?);
                if let Some(snapshot) = snapshot {
                    // It never changes, whatever becomes of its image.
                    let identity =
                        Some(digest(&format!("{identity}@{}", image.snapshot_id(&snapshot)?)));
                    return Ok(Fingerprint { identity, change_stamp: identity });
                }
                let generation = image.metadata(GENERATION_KEY)?.unwrap_or_default();
                let (seconds, nanoseconds) = image.modified()?;
                Ok(Fingerprint {
                    identity: Some(digest(&identity)),
                    change_stamp: Some(digest(&format!("{generation} {seconds}.{nanoseconds:09}"))),
                })
            };
            self.run_blocking("examine", examine).await
        })
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        Box::pin(async move {
            if self.snapshot.is_some() {
                return Ok(None);
            }
            let holder = self.run_blocking("examine", holder::read).await?;
            // Any client of the cluster can set it, and it ends up in logs and on terminals.
            Ok(holder.map(|holder| holder.replace(char::is_control, "\u{fffd}")))
        })
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, ByteRange::default())?;
            let mark = move |image: &Image| holder::write(image, holder.as_deref());
            self.run_blocking("mark", mark).await
        })
    }

    fn can_be_marked(&self) -> bool {
        true
    }

    fn next_snapshot(&self) -> IoFuture<'_, SnapshotNotice> {
        Box::pin(async move {
            if self.info.read_only {
                return Err(DeviceError::Unsupported);
            }
            if self.notices.get().is_none() {
                let watcher = Watcher::start(self.image()?);
                let watcher = watcher.map_err(|error| describe("watch", &self.name, &error))?;
                let notices = self.notices.get_or_init(Rc::default).clone();
                self.reactor.spawn(async move { watcher.run(&notices).await });
            }
            self.notices.get_or_init(Rc::default).next().await.ok_or(DeviceError::ShuttingDown)
        })
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if let Some(notices) = self.notices.get() {
                notices.close();
            }
            if let Some(image) = self.image.take() {
                self.closed.notify();
                handle::close(&self.reactor, image).await;
            }
            Ok(())
        })
    }
}
