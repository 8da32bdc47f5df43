//! `mem:` devices: RAM, taken only as it is written.

use std::future::ready;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};

use super::{check_range, check_writable};
use crate::medium::Medium;
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SharedBuf,
    ZeroMode,
};

/// The contents of a `mem:` device. They last as long as any clone or open device, on any thread.
#[derive(Clone)]
pub struct Memory {
    size_bytes: u64,
    contents: Arc<Mutex<Medium>>,
}

impl Memory {
    pub fn new(size_bytes: u64) -> Self {
        Self { size_bytes, contents: Arc::default() }
    }

    pub fn open(&self, read_only: bool) -> Rc<dyn Device> {
        let info = DeviceInfo { read_only, volatile: true, ..DeviceInfo::plain(self.size_bytes) };
        Rc::new(MemoryDevice { memory: self.clone(), info })
    }
}

struct MemoryDevice {
    memory: Memory,
    info: DeviceInfo,
}

impl MemoryDevice {
    fn contents(&self) -> MutexGuard<'_, Medium> {
        self.memory.contents.lock().expect("nothing panics while holding it")
    }

    fn copy_out(&self, offset: ByteOffset, out: &mut [u8]) -> Result<(), DeviceError> {
        let range = ByteRange::at(offset, out.len() as u64);
        check_range(self.info, range).map(|()| self.contents().read(range, out))
    }

    fn copy_in(&self, offset: ByteOffset, data: &[u8]) -> Result<(), DeviceError> {
        let range = ByteRange::at(offset, data.len() as u64);
        check_writable(self.info, range).map(|()| self.contents().write(range, data))
    }
}

impl Device for MemoryDevice {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move { self.copy_out(offset, &mut buf).map(|()| buf) })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move { self.copy_in(offset, &data) })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        self.copy_out(offset, out).is_ok()
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        self.copy_in(offset, data).is_ok()
    }

    /// No memory is ever reserved ahead of a write, so `no_hole` has nothing to keep.
    fn zero(&self, range: ByteRange, _mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(
            async move { check_writable(self.info, range).map(|()| self.contents().zero(range)) },
        )
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.zero(range, ZeroMode::default())
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            check_range(self.info, range)?;
            let mut extents: Vec<Extent> = Vec::new();
            let mut add = |bytes, hole| match extents.last_mut() {
                _ if bytes == 0 => {}
                Some(last) if last.hole == hole => last.bytes += bytes,
                _ => extents.push(Extent { bytes, hole, zero: hole }),
            };
            let mut start = range.start;
            for data in self.contents().allocated(range) {
                add(data.start - start, true);
                add(data.bytes(), false);
                start = data.end;
            }
            add(range.end - start, true);
            Ok(extents)
        })
    }
}
