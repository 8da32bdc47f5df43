//! A device in RAM that a test can watch, hold up and break from another thread.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, Memory,
    SharedBuf, ZeroMode,
};

pub const SIZE_BYTES: u64 = 8 << 30;
/// Reads and writes from here on miss the fast path.
pub const SLOW: u64 = 4 << 30;

#[derive(Default)]
pub struct State {
    /// Operations in the order in which they began.
    pub log: Vec<String>,
    pub failure: Option<DeviceError>,
    /// While present, operations off the fast path wait.
    held: Option<Vec<Waker>>,
}

#[derive(Clone)]
pub struct Probe {
    memory: Memory,
    state: Arc<Mutex<State>>,
}

impl Probe {
    pub fn new() -> Self {
        Self { memory: Memory::new(SIZE_BYTES), state: Arc::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn hold(&self) {
        self.state().held = Some(Vec::new());
    }

    pub fn release(&self) {
        let held = self.state().held.take();
        for waker in held.into_iter().flatten() {
            waker.wake();
        }
    }

    pub fn device(&self) -> Rc<dyn Device> {
        Rc::new(ProbeDevice { probe: self.clone(), inner: self.memory.open(false) })
    }
}

struct ProbeDevice {
    probe: Probe,
    inner: Rc<dyn Device>,
}

impl ProbeDevice {
    fn slowly<'a, T: 'a>(&'a self, entry: String, work: IoFuture<'a, T>) -> IoFuture<'a, T> {
        Box::pin(async move {
            self.probe.state().log.push(entry);
            poll_fn(|context| {
                let mut state = self.probe.state();
                let Some(waiters) = &mut state.held else {
                    return Poll::Ready(state.failure.clone().map_or(Ok(()), Err));
                };
                waiters.push(context.waker().clone());
                Poll::Pending
            })
            .await?;
            work.await
        })
    }

    fn quickly(&self, entry: &str, offset: ByteOffset) -> bool {
        (offset.0 < SLOW).then(|| self.probe.state().log.push(entry.into())).is_some()
    }
}

impl Device for ProbeDevice {
    fn info(&self) -> DeviceInfo {
        self.inner.info()
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        self.slowly("read".into(), self.inner.read(offset, buf))
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        self.slowly("write".into(), self.inner.write(offset, data))
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        self.slowly("sync".into(), self.inner.sync())
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        // A failed attempt may leave anything, and none of it may reach the client.
        out.fill(0xbd);
        self.quickly("read now", offset) && self.inner.read_now(offset, out)
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        self.quickly("write now", offset) && self.inner.write_now(offset, data)
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        let entry = format!("zero no_hole={} fast={}", mode.no_hole, mode.fast_only);
        self.slowly(entry, self.inner.zero(range, mode))
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.slowly("trim".into(), self.inner.trim(range))
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.slowly("extents".into(), self.inner.extents(range))
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.slowly("prefetch".into(), self.inner.prefetch(range))
    }
}
