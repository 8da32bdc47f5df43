//! `rbd:` devices: Ceph images, which several hosts can reach.

mod image;
mod library;

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::{check_not_shrunk, check_range, check_writable, digest, whole_sectors};
use crate::sync::Semaphore;
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Fingerprint, IoBuf, IoFuture, RbdImage,
    Reactor, Runtime, SharedBuf, ZeroMode, unblock,
};
use image::Image;

const HOLDER_KEY: &CStr = c"vdmcache.holder";
/// Gets a new random value before the first write after each opening and each fingerprint.
const GENERATION_KEY: &CStr = c"vdmcache.generation";

/// librbd starts an operation on every object of a range at once.
const SPAN_BYTES_MAX: u64 = 1 << 30;

pub struct RbdDevice {
    reactor: Rc<Reactor>,
    name: RbdImage,
    info: DeviceInfo,
    /// `None` once closed.
    image: RefCell<Option<Arc<Image>>>,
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
        let name = name.clone();
        let (name, image, size_bytes) = unblock(move || {
            let image = Image::open(&name, read_only)?;
            match image.size_bytes().map_err(|error| describe("measure", &name, &error))? {
                ..512 => Err(DeviceError::Invalid(format!("{name} is smaller than one sector"))),
                size_bytes => Ok((name, image, size_bytes)),
            }
        })
        .await?;
        let size_bytes = whole_sectors(&name.to_string(), size_bytes, 512);
        Ok(Self {
            reactor: reactor.clone(),
            name,
            info: DeviceInfo { read_only, ..DeviceInfo::plain(size_bytes) },
            image: RefCell::new(Some(Arc::new(image))),
            generation_is_fresh: Cell::new(false),
            generation_turn: Semaphore::new(1),
            sync_failure: RefCell::default(),
        })
    }

    fn image(&self) -> Result<Arc<Image>, DeviceError> {
        self.image.borrow().clone().ok_or(DeviceError::ShuttingDown)
    }

    fn failed(&self, action: &str, range: ByteRange) -> impl Fn(io::Error) -> DeviceError {
        move |error| describe(&format!("{action} {range} of"), &self.name, &error)
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        action: &str,
        job: impl FnOnce(&Image) -> io::Result<T> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let image = self.image()?;
        unblock(move || job(&image)).await.map_err(|error| describe(action, &self.name, &error))
    }

    /// The image, once a change to it can no longer go unnoticed by a host that has it cached.
    async fn image_to_change(&self, range: ByteRange) -> Result<Arc<Image>, DeviceError> {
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
        self.image()?.flush().await.map_err(|error| describe("sync", &self.name, &error))?;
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

impl Drop for RbdDevice {
    fn drop(&mut self) {
        if let Some(image) = self.image.take() {
            drop(unblock(move || drop(image)));
        }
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
            self.image()?.read(offset, buf).await.map_err(self.failed("read", range))
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let range = ByteRange::at(offset, data.len() as u64);
            let image = self.image_to_change(range).await?;
            image.write(offset, data).await.map_err(self.failed("write", range))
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
                image.zero(part, mode.no_hole).await.map_err(self.failed("zero", part))?;
            }
            Ok(())
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let image = self.image_to_change(range).await?;
            for part in range.split(SPAN_BYTES_MAX) {
                image.discard(part).await.map_err(self.failed("trim", part))?;
            }
            Ok(())
        })
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async move {
            let _turn = self.generation_turn.acquire(1).await;
            self.generation_is_fresh.set(false);
            let examine = |image: &Image| {
                let identity = format!("{} {}", image.cluster_id()?, image.id()?);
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
            let holder = self.run_blocking("examine", |image| image.metadata(HOLDER_KEY)).await?;
            // Any client of the cluster can set it, and it ends up in logs and on terminals.
            Ok(holder.map(|holder| holder.replace(char::is_control, "\u{fffd}")))
        })
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, ByteRange::default())?;
            let mark = move |image: &Image| image.set_metadata(HOLDER_KEY, holder.as_deref());
            self.run_blocking("mark", mark).await
        })
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let image = self.image.take();
            unblock(move || drop(image)).await;
            Ok(())
        })
    }
}
