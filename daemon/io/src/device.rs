//! The one interface of everything that stores sectors: files, remote disks, images and the
//! cached volumes themselves.

use std::any::Any;
use std::fmt;
use std::future::{Future, ready};
use std::ops::Add;
use std::pin::Pin;
use std::time::SystemTime;

use crate::{IoBuf, SharedBuf, SnapshotNotice};

/// The smallest unit of I/O.
pub const SECTOR_BYTES: u64 = 512;

/// An operation in progress. Dropping it does not undo or stop the operation.
pub type IoFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T, DeviceError>> + 'a>>;

/// A position on a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteOffset(pub u64);

impl Add<u64> for ByteOffset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0 + bytes)
    }
}

/// The bytes from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteRange {
    pub start: u64,
    pub end: u64,
}

impl ByteRange {
    pub fn at(offset: ByteOffset, bytes: u64) -> Self {
        Self { start: offset.0, end: offset.0.saturating_add(bytes) }
    }

    pub fn offset(self) -> ByteOffset {
        ByteOffset(self.start)
    }

    pub fn bytes(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The common part, which is empty if there is none.
    pub fn intersect(self, other: Self) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    /// The smallest range that contains both.
    pub fn span(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    /// Widened to multiples of `unit_bytes`.
    pub fn align_out(self, unit_bytes: u64) -> Self {
        let start = self.start - self.start % unit_bytes;
        Self { start, end: self.end.next_multiple_of(unit_bytes) }
    }

    /// Where these bytes lie in a buffer that holds `outer`.
    pub fn within(self, outer: Self) -> std::ops::Range<usize> {
        (self.start - outer.start) as usize..(self.end - outer.start) as usize
    }

    /// Cut at every multiple of `unit_bytes`.
    pub fn split(self, unit_bytes: u64) -> impl Iterator<Item = Self> {
        let mut start = self.start;
        std::iter::from_fn(move || {
            let end = self.end.min((start / unit_bytes + 1) * unit_bytes);
            if start >= end {
                return None;
            }
            Some(Self { start: std::mem::replace(&mut start, end), end })
        })
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bytes {}..{}", self.start, self.end)
    }
}

/// Why an operation failed. The text names the cause and, where there is one, the next step.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    #[error("{0}")]
    Io(String),
    #[error("{0}")]
    NoSpace(String),
    /// The device does not exist or cannot be reached.
    #[error("{0}")]
    Missing(String),
    /// Another process or host is using the device.
    #[error("{0}")]
    Busy(String),
    /// The request, or the description of the device, makes no sense.
    #[error("{0}")]
    Invalid(String),
    #[error("the device is read-only")]
    ReadOnly,
    /// Nothing was changed.
    #[error("the device cannot do that")]
    Unsupported,
    #[error("the device is shutting down")]
    ShuttingDown,
}

impl DeviceError {
    /// The message, with `device` before it unless it names that already.
    pub fn naming(&self, device: &str) -> String {
        let padded = format!(" {self} ");
        let is_named = [' ', ':'].iter().any(|end| padded.contains(&format!(" {device}{end}")));
        if is_named { self.to_string() } else { format!("{device}: {self}") }
    }
}

/// What stays the same while a device is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceInfo {
    /// A multiple of 512.
    pub size_bytes: u64,
    /// The hardware's sector. Any 512-byte I/O works, but smaller than this it is slow.
    pub sector_bytes: u32,
    /// Writers should gather aligned units of this size, such as an image's tracks. 0 for none.
    pub write_unit_bytes: u32,
    pub read_only: bool,
    /// The contents end with the process.
    pub volatile: bool,
}

impl DeviceInfo {
    /// A writable, persistent device with 512-byte sectors.
    pub fn plain(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            sector_bytes: 512,
            write_unit_bytes: 0,
            read_only: false,
            volatile: false,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ZeroMode {
    /// The space must stay allocated.
    pub no_hole: bool,
    /// Fail with [`DeviceError::Unsupported`] unless it is faster than writing zeroes.
    pub fast_only: bool,
}

/// A run of bytes that are allocated alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub bytes: u64,
    pub hole: bool,
    pub zero: bool,
}

/// What a device can tell about having been swapped or changed while we were not using it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    /// The same for the same device across reboots and writes, and different for another one.
    pub identity: Option<u64>,
    /// Differs after any write, and survives a power cut once it has been returned.
    pub change_stamp: Option<u64>,
}

/// A block device, used from one thread.
///
/// Offsets and lengths are multiples of 512. Operations in flight together may take effect in any
/// order. After a power cut, each sector written since the last completed sync holds, whole, any
/// of the values that it has had since then.
pub trait Device: Any {
    fn info(&self) -> DeviceInfo;

    /// Fills all of `buf`, or fails.
    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf>;

    /// Writes all of `data`, or fails.
    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()>;

    /// Makes durable every write, zero and trim that completed before this was called.
    fn sync(&self) -> IoFuture<'_, ()>;

    /// Reads without waiting, if that is possible. After `false`, `out` holds anything: call `read`.
    fn read_now(&self, _offset: ByteOffset, _out: &mut [u8]) -> bool {
        false
    }

    /// Says that these offsets are about to be read or written, in this order. A device can then wait
    /// for all their misses in the processor's cache at once, instead of for each in turn.
    fn anticipate(&self, _offsets: &[ByteOffset]) {}

    /// Writes without waiting, if that is possible. After `false`, call `write` with the same data.
    fn write_now(&self, _offset: ByteOffset, _data: &[u8]) -> bool {
        false
    }

    /// Makes the range read as zeroes.
    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(write_zeroes(self, range, mode))
    }

    /// Says that the range is not needed. It may then read as anything, but consistently.
    fn trim(&self, _range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    /// Describes the range from its start: at least one sector, and no more than the range.
    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(ready(Ok(vec![Extent { bytes: range.bytes(), hole: false, zero: false }])))
    }

    /// Says that the range will be read soon.
    fn prefetch(&self, _range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(ready(Ok(Fingerprint::default())))
    }

    /// Whether it is a file that has been made longer since it was opened, which changes its stamp.
    fn has_grown(&self) -> bool {
        false
    }

    /// What [`Device::modified`] would become with a write now, if writes set it before they end.
    fn clock(&self) -> Option<SystemTime> {
        None
    }

    /// When it was last written, by anybody.
    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        Box::pin(ready(Ok(None)))
    }

    /// Whether another process is known to have written to it since the last call. Resizing it does
    /// not count.
    fn take_foreign_write(&self) -> bool {
        false
    }

    /// Waits until [`Device::take_foreign_write`] is worth calling. It fails if the device cannot
    /// tell, and once it is closed.
    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        Box::pin(ready(Err(DeviceError::Unsupported)))
    }

    /// Who holds newer data for this device in a cache, on devices that hosts can share.
    fn holder(&self) -> IoFuture<'_, Option<String>> {
        Box::pin(ready(Ok(None)))
    }

    /// Durably sets or clears what [`Device::holder`] returns. Not a write to the fingerprint.
    fn set_holder(&self, _holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    /// Whether [`Device::set_holder`] does anything.
    fn can_be_marked(&self) -> bool {
        false
    }

    /// Waits until somebody is about to take a snapshot of the device, if it can tell. From the first
    /// call on, every snapshot waits for such a call. It fails once the device is closed.
    fn next_snapshot(&self) -> IoFuture<'_, SnapshotNotice> {
        Box::pin(ready(Err(DeviceError::Unsupported)))
    }

    /// Chooses between O_DIRECT transfers (the default) and buffered ones, where both exist.
    fn set_direct(&self, _direct: bool) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    /// Where the first of the units of [`DeviceInfo::write_unit_bytes`] begins.
    fn write_unit_start(&self) -> u64 {
        0
    }

    /// Ranges that the device's own format treats as metadata, such as a volume label.
    fn metadata_ranges(&self) -> Vec<ByteRange> {
        Vec::new()
    }

    /// What the administrator should know before trusting data to this device, a sentence each.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Ends background work and releases locks, so that the device can be opened again. Not a sync.
    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }
}

/// Zeroes a range by plain writes, for devices with no better way.
pub async fn write_zeroes<D: Device + ?Sized>(
    device: &D,
    range: ByteRange,
    mode: ZeroMode,
) -> Result<(), DeviceError> {
    const CHUNK_BYTES: u64 = 1 << 20;
    if mode.fast_only {
        return Err(DeviceError::Unsupported);
    }
    let zeroes = IoBuf::zeroed(range.bytes().min(CHUNK_BYTES) as usize).share();
    for chunk in range.split(CHUNK_BYTES) {
        device.write(chunk.offset(), zeroes.slice(0..chunk.bytes() as usize)).await?;
    }
    Ok(())
}
