//! Deadlines for devices.
//!
//! A request that passes its device's deadline fails with [`DeviceError::Busy`], as do all others
//! until the device has answered every one that it was given. Those run on in the background,
//! because a write cannot be taken back: while one may still land, the device is neither read,
//! written, closed nor opened again.

use std::any::Any;
use std::cell::{Cell, RefCell};

use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};
use std::time::{Duration, SystemTime};

use slab::Slab;
use vdm_io::sync::Event;
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf, IoFuture,
    Runtime, SharedBuf, SnapshotNotice, ZeroMode,
};

/// The deadline of every device once the daemon is stopping.
const STOPPING_DEADLINE: Duration = Duration::from_secs(15);
const TICK_MAX: Duration = Duration::from_secs(1);
/// A zero or trim has a second more for each this many bytes.
const ZEROED_BYTES_A_SECOND: u64 = 16 << 20;

pub struct Watchdog {
    runtime: Rc<dyn Runtime>,
    deadline: Cell<Duration>,
    is_stopping: Cell<bool>,
    devices: RefCell<Vec<Weak<Watch>>>,
    /// Notified when a device fails, stalls or comes back, and when a volume has lost one.
    pub trouble: Event,
}

struct Request {
    began: Duration,
    /// What it may take beyond the deadline.
    grace: Duration,
    waker: Option<Waker>,
}

struct Watch {
    watchdog: Rc<Watchdog>,
    name: String,
    device: Rc<dyn Device>,
    /// Counts ticks, so it stands still while the process is stopped or the machine asleep.
    clock: Cell<Duration>,
    is_ticking: Cell<bool>,
    requests: RefCell<Slab<Request>>,
    is_stalled: Cell<bool>,
    /// A sync failed after its caller had gone. Every later one says so.
    sync_failure: RefCell<Option<DeviceError>>,
    is_closing: Cell<bool>,
}

/// A request's place in [`Watch::requests`].
struct Registration {
    watch: Rc<Watch>,
    key: usize,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.watch.requests.borrow_mut().remove(self.key);
    }
}

/// A device with a deadline.
struct Watched(Rc<Watch>);

/// The device itself, for a caller that wants to know its kind.
pub fn unwatched(device: Rc<dyn Device>) -> Rc<dyn Device> {
    let watched = (&*device as &dyn Any).downcast_ref::<Watched>();
    watched.map_or_else(|| device.clone(), |watched| watched.0.device.clone())
}

impl Watchdog {
    pub fn new(runtime: Rc<dyn Runtime>, deadline: Duration) -> Rc<Self> {
        Rc::new(Self {
            runtime,
            deadline: Cell::new(deadline),
            is_stopping: Cell::new(false),
            devices: RefCell::default(),
            trouble: Event::default(),
        })
    }

    pub fn set_deadline(&self, deadline: Duration) {
        self.deadline.set(deadline);
    }

    /// Shortens every deadline for good.
    pub fn begin_stop(&self) {
        self.is_stopping.set(true);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.get()
    }

    pub fn watch(self: &Rc<Self>, name: &str, device: Rc<dyn Device>) -> Rc<dyn Device> {
        let watch = Rc::new(Watch {
            watchdog: self.clone(),
            name: name.to_owned(),
            device,
            clock: Cell::default(),
            is_ticking: Cell::new(false),
            requests: RefCell::default(),

            is_stalled: Cell::new(false),
            sync_failure: RefCell::default(),
            is_closing: Cell::new(false),
        });
        let devices = &mut *self.devices.borrow_mut();
        devices.retain(|other| other.strong_count() > 0);
        devices.push(Rc::downgrade(&watch));
        Rc::new(Watched(watch))
    }

    fn named(&self, name: &str) -> Vec<Rc<Watch>> {
        let devices = self.devices.borrow();
        devices.iter().filter_map(Weak::upgrade).filter(|watch| watch.name == name).collect()
    }

    /// An error while the device has yet to answer a request that was given up.
    pub fn check(&self, name: &str) -> Result<(), DeviceError> {
        self.named(name).iter().try_for_each(|watch| watch.check())
    }

    /// The age of the oldest request that the device has not answered, to within a second.
    pub fn oldest_request(&self, name: &str) -> Duration {
        self.named(name).iter().map(|watch| watch.oldest_request()).max().unwrap_or_default()
    }

    /// Gives up at once on a device that has kept a request waiting for over a tick.
    pub fn cut_off(&self, name: &str) {
        for watch in self.named(name) {
            if watch.oldest_request() > watch.tick() {
                watch.stall();
            }
        }
    }
}

impl Watch {
    fn tick(&self) -> Duration {
        TICK_MAX.min(self.watchdog.deadline.get() / 4)
    }

    fn oldest_request(&self) -> Duration {
        let requests = self.requests.borrow();
        let ages = requests.iter().map(|(_, request)| self.clock.get() - request.began);
        ages.max().unwrap_or_default()
    }

    #[inline]
    fn check(&self) -> Result<(), DeviceError> {
        if self.is_stalled.get() {
            return Err(DeviceError::Busy("it has stalled".into()));
        }
        Ok(())
    }

    fn stall(&self) {
        if self.is_stalled.replace(true) {
            return;
        }
        let seconds = self.oldest_request().as_secs();
        tracing::error!(
            "{} has stalled: it has left a request unanswered for {seconds} s",
            self.name
        );
        for (_, request) in self.requests.borrow_mut().iter_mut() {
            if let Some(waker) = request.waker.take() {
                waker.wake();
            }
        }
    }

    /// Runs while there are requests.
    async fn keep_time(self: Rc<Self>) {
        let watchdog = &self.watchdog;
        while !self.requests.borrow().is_empty() || self.is_stalled.get() {
            let tick = self.tick();
            watchdog.runtime.sleep(tick).await;
            self.clock.update(|clock| clock + tick);
            let is_overdue = |(_, request): (usize, &Request)| {
                let mut deadline = watchdog.deadline.get() + request.grace;
                if watchdog.is_stopping() {
                    deadline = deadline.min(STOPPING_DEADLINE);
                }
                self.clock.get() - request.began > deadline
            };
            if self.requests.borrow().iter().any(is_overdue) {
                self.stall();
            } else if self.is_stalled.get() && self.requests.borrow().is_empty() {
                self.end_stall().await;
            }
        }
        self.is_ticking.set(false);
    }

    async fn end_stall(&self) {
        tracing::warn!("{} has answered its last request", self.name);
        if self.is_closing.take()
            && let Err(error) = self.device.close().await
        {
            tracing::warn!("cannot close {}: {error}", self.name);
        }
        self.is_stalled.set(false);
        self.watchdog.trouble.notify();
    }

    fn register(self: &Rc<Self>, grace: Duration) -> Registration {
        let request = Request { began: self.clock.get(), grace, waker: None };
        let key = self.requests.borrow_mut().insert(request);
        if !self.is_ticking.replace(true) {
            self.watchdog.runtime.spawn(self.clone().keep_time());
        }
        Registration { watch: self.clone(), key }
    }

    async fn run<T: 'static>(
        self: &Rc<Self>,
        grace: Duration,
        mut operation: IoFuture<'static, T>,
    ) -> Result<T, DeviceError> {
        self.check()?;
        let registration = self.register(grace);
        let answer = poll_fn(|context| {
            if let Poll::Ready(result) = operation.as_mut().poll(context) {
                return Poll::Ready(Ok(result));
            }
            self.check()?;
            self.requests.borrow_mut()[registration.key].waker = Some(context.waker().clone());
            Poll::Pending
        });
        let result = answer.await.unwrap_or_else(|stalled| {
            self.watchdog.runtime.spawn(async move {
                let _ = operation.await;
                drop(registration);
            });
            Err(stalled)
        });
        if result.as_ref().is_err_and(|error| *error != DeviceError::Unsupported) {
            self.watchdog.trouble.notify();
        }
        result
    }
}

impl Watched {
    fn call<T: 'static>(
        &self,
        operation: impl AsyncFnOnce(&dyn Device) -> Result<T, DeviceError> + 'static,
    ) -> IoFuture<'_, T> {
        self.call_on(0, operation)
    }

    fn call_on<T: 'static>(
        &self,
        zeroed_bytes: u64,
        operation: impl AsyncFnOnce(&dyn Device) -> Result<T, DeviceError> + 'static,
    ) -> IoFuture<'_, T> {
        let (device, grace) = (self.0.device.clone(), zeroed_bytes / ZEROED_BYTES_A_SECOND);
        let operation = Box::pin(async move { operation(&*device).await });
        Box::pin(self.0.run(Duration::from_secs(grace), operation))
    }
}

impl Device for Watched {
    fn info(&self) -> DeviceInfo {
        self.0.device.info()
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        self.call(async move |device| device.read(offset, buf).await)
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        self.call(async move |device| device.write(offset, data).await)
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        let watch = self.0.clone();
        self.call(async move |device| {
            watch.sync_failure.borrow().clone().map_or(Ok(()), Err)?;
            let result = device.sync().await;
            if let (Err(error), true) = (&result, watch.is_stalled.get()) {
                watch.sync_failure.replace(Some(error.clone()));
            }
            result
        })
    }

    #[inline]
    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        !self.0.is_stalled.get() && self.0.device.read_now(offset, out)
    }

    fn anticipate(&self, offsets: &[ByteOffset]) {
        self.0.device.anticipate(offsets);
    }

    #[inline]
    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        !self.0.is_stalled.get() && self.0.device.write_now(offset, data)
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        self.call_on(range.bytes(), async move |device| device.zero(range, mode).await)
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.call_on(range.bytes(), async move |device| device.trim(range).await)
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.call(async move |device| device.extents(range).await)
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.call_on(range.bytes(), async move |device| device.prefetch(range).await)
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        self.call(async |device| device.fingerprint().await)
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        self.call(async |device| device.holder().await)
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        self.call(async move |device| device.set_holder(holder).await)
    }

    fn can_be_marked(&self) -> bool {
        self.0.device.can_be_marked()
    }

    /// It waits for somebody else, so it has no deadline.
    fn next_snapshot(&self) -> IoFuture<'_, SnapshotNotice> {
        self.0.device.next_snapshot()
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        self.call(async move |device| device.set_direct(direct).await)
    }

    fn write_unit_start(&self) -> u64 {
        self.0.device.write_unit_start()
    }

    fn metadata_ranges(&self) -> Vec<ByteRange> {
        self.0.device.metadata_ranges()
    }

    fn clock(&self) -> Option<SystemTime> {
        self.0.device.clock()
    }

    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        self.call(async |device| device.modified().await)
    }

    fn take_foreign_write(&self) -> bool {
        self.0.device.take_foreign_write()
    }

    /// It waits for somebody else, so it has no deadline.
    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        self.0.device.until_foreign_write()
    }

    fn has_grown(&self) -> bool {
        self.0.device.has_grown()
    }

    fn warnings(&self) -> Vec<String> {
        self.0.device.warnings()
    }

    /// A stalled device is closed once it has answered.
    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            if self.0.is_stalled.get() {
                self.0.is_closing.set(true);
                return Ok(());
            }
            self.call(async |device| device.close().await).await
        })
    }
}
