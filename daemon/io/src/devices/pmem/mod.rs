//! `pmem:` devices: a file or DAX device, mapped into memory.

mod mapping;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::file::{FileDevice, FileSystem, Kind, Opened, describe};
use super::{OpenOptions, Purpose, check_range, check_writable};
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf, IoFuture,
    Reactor, Runtime, SharedBuf, ZeroMode, unblock, write_zeroes,
};
use mapping::Mapping;

/// A long zeroing lets other tasks run after each part of this size.
const ZERO_PART_BYTES: u64 = 1 << 20;

/// What lies behind the mapping, and so what makes a store durable.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backing {
    /// Stores go around the processor's cache, and are durable when the write returns.
    Dax,
    /// Nothing does.
    Tmpfs,
    /// A sync of the file, which on Linux is what `msync` does.
    PageCache,
}

pub struct PmemDevice {
    reactor: Rc<Reactor>,
    name: String,
    kind: Kind,
    backing: Backing,
    /// Holds the lock, and does all that is not a load or a store.
    file: FileDevice,
    /// `None` once closed.
    mapping: RefCell<Option<Arc<Mapping>>>,
    prefaulting: Cell<Option<LocalBoxFuture<'static, ()>>>,
    /// The offsets that are about to be read, in order.
    anticipated: RefCell<Vec<ByteOffset>>,
    /// Stores need not change the file's time, so `fingerprint` does it for them.
    stored_since_fingerprint: Cell<bool>,
}

/// Whether touching every page would neither allocate space nor crowd out other memory.
fn is_worth_prefaulting(file: &File, kind: Kind, backing: Backing, size_bytes: u64) -> bool {
    let is_allocated = kind != Kind::Regular
        || file.metadata().is_ok_and(|metadata| metadata.blocks() * 512 >= size_bytes);
    let fits = || nix::sys::sysinfo::sysinfo().is_ok_and(|host| size_bytes <= host.ram_total() / 4);
    is_allocated && (backing != Backing::PageCache || fits())
}

impl PmemDevice {
    pub async fn open(
        reactor: &Rc<Reactor>,
        path: &Path,
        options: OpenOptions,
        purpose: Purpose,
    ) -> Result<Self, DeviceError> {
        let opened = Opened::at(path, options).await?;
        let (name, kind, file_system) =
            (path.display().to_string(), opened.kind, opened.file_system);
        let mut device = FileDevice::over(reactor, opened, purpose);
        device.examine().await?;
        let (file, info) = (device.file()?, device.info());
        let mapping = Mapping::new(file.clone(), info.size_bytes, !info.read_only);
        let mapping = Arc::new(mapping.map_err(|error| describe("map", &name, &error))?);
        let backing = match kind {
            _ if mapping.is_synchronous() => Backing::Dax,
            Kind::DeviceDax => {
                return Err(DeviceError::Invalid(format!(
                    "{name} cannot be made durable on this host; use its namespace in fsdax mode"
                )));
            }
            Kind::Regular if file_system == FileSystem::Tmpfs => {
                tracing::warn!(
                    "pmem:{name} is on tmpfs: it outlives the daemon, but not the power"
                );
                Backing::Tmpfs
            }
            _ => Backing::PageCache,
        };
        // In the background, so that recovery does not wait for it.
        let mut prefaulting = None;
        if is_worth_prefaulting(&file, kind, backing, info.size_bytes) {
            let mapping = mapping.clone();
            prefaulting = Some(unblock(move || mapping.prefault()).boxed_local());
        }
        Ok(Self {
            reactor: reactor.clone(),
            name,
            kind,
            backing,
            file: device,
            mapping: RefCell::new(Some(mapping)),
            prefaulting: Cell::new(prefaulting),
            anticipated: RefCell::default(),
            stored_since_fingerprint: Cell::new(false),
        })
    }

    fn access(
        &self,
        action: &str,
        range: ByteRange,
        copy: impl FnOnce(&Mapping) -> Result<(), crate::fault::BusError>,
    ) -> Result<(), DeviceError> {
        copy(self.mapping.borrow().as_ref().ok_or(DeviceError::ShuttingDown)?).map_err(|_| {
            DeviceError::Io(format!(
                "cannot {action} {range} of pmem:{}: the memory is faulty, the file has shrunk or \
                 its file system is full",
                self.name
            ))
        })
    }

    fn load(&self, offset: ByteOffset, out: &mut [u8]) -> Result<(), DeviceError> {
        let range = ByteRange::at(offset, out.len() as u64);
        check_range(self.info(), range)?;
        self.access("read", range, |mapping| mapping.load(offset, out))
    }

    fn store(&self, offset: ByteOffset, data: &[u8]) -> Result<(), DeviceError> {
        let range = ByteRange::at(offset, data.len() as u64);
        check_writable(self.info(), range)?;
        self.stored_since_fingerprint.set(true);
        self.access("write", range, |mapping| mapping.store(offset, data))
    }

    /// On DAX our `sync` does nothing, so what the file system has changed is synced at once.
    async fn sync_file_on_dax(&self) -> Result<(), DeviceError> {
        if self.backing == Backing::Dax { self.file.sync().await } else { Ok(()) }
    }

    fn unmap(&self) {
        if let Some(mapping) = self.mapping.take() {
            mapping.stop_prefaulting();
        }
    }
}

impl Drop for PmemDevice {
    fn drop(&mut self) {
        self.unmap();
    }
}

impl Device for PmemDevice {
    fn info(&self) -> DeviceInfo {
        DeviceInfo { sector_bytes: 512, ..self.file.info() }
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move { self.load(offset, &mut buf).map(|()| buf) })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move { self.store(offset, &data) })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        match self.backing {
            Backing::Dax | Backing::Tmpfs => {
                Box::pin(async { self.file.present_file().await.map(drop) })
            }
            Backing::PageCache => self.file.sync(),
        }
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        let is_loaded = self.load(offset, out).is_ok();
        // The next one comes from memory while the caller checks and sends this one.
        if let Some(pair) = self.anticipated.borrow().windows(2).find(|pair| pair[0] == offset)
            && let Some(mapping) = &*self.mapping.borrow()
        {
            mapping.prefetch(pair[1], 4096);
        }
        is_loaded
    }

    fn anticipate(&self, offsets: &[ByteOffset]) {
        offsets.clone_into(&mut self.anticipated.borrow_mut());
        if let Some(mapping) = &*self.mapping.borrow() {
            // This starts on the address translations. Asking for more of so many pages is slower.
            for &offset in offsets {
                mapping.prefetch(offset, 128);
            }
        }
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        self.store(offset, data).is_ok()
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info(), range)?;
            // Space that must stay allocated should stay mapped too, so it gets plain stores.
            if self.kind == Kind::Regular && !mode.no_hole {
                self.file.zero(range, mode).await?;
                return self.sync_file_on_dax().await;
            }
            for part in range.split(ZERO_PART_BYTES) {
                write_zeroes(self, part, mode).await?;
                self.reactor.yield_now().await;
            }
            Ok(())
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info(), range)?;
            if self.kind != Kind::Regular {
                return Ok(());
            }
            self.file.trim(range).await?;
            self.sync_file_on_dax().await
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.file.extents(range)
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async move {
            // It cannot be synced, and has no time to tell.
            if self.kind == Kind::DeviceDax {
                return Ok(Fingerprint::default());
            }
            if self.stored_since_fingerprint.take() && self.kind == Kind::Regular {
                let file = self.file.file()?;
                let touched = unblock(move || file.set_modified(SystemTime::now())).await;
                // Only the owner may set the time. For others it shows just the page faults.
                touched.unwrap_or_else(|error| tracing::debug!("{}: {error}", self.name));
            }
            self.file.fingerprint().await
        })
    }

    fn warnings(&self) -> Vec<String> {
        self.file.warnings()
    }

    fn has_grown(&self) -> bool {
        self.file.has_grown()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.unmap();
            // Its share of the mapping keeps the file locked.
            if let Some(prefaulting) = self.prefaulting.take() {
                prefaulting.await;
            }
            self.file.close().await
        })
    }
}
