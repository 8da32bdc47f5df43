//! The real devices, and opening one by its description.

mod aligned;
mod dasd_text;
mod file;
mod memory;
mod nbd;
mod overlap;
mod pmem;
mod rbd;
mod spec;
mod spec_text;

use std::fmt::Display;
use std::rc::Rc;

pub use aligned::Aligned;
pub use dasd_text::{DasdText, UnclosedQuote};
pub use file::stored_ranges;
pub use memory::Memory;
pub use nbd::{NbdAddress, NbdUri};

/// The NBD client's reply parser, public so that it can be fuzzed.
pub mod nbd_replies {
    pub use super::nbd::{Answer, Negotiated, Refusal, Replies, ReplyError};
}

pub use rbd::RbdImage;
pub use spec::DeviceSpec;
pub use spec_text::SpecError;

use crate::{ByteRange, Device, DeviceError, DeviceInfo, Extent, Reactor, SECTOR_BYTES};
use file::FileDevice;
use nbd::NbdDevice;
use pmem::PmemDevice;
use rbd::RbdDevice;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Create the file, with this much space allocated, if it is missing or empty.
    pub create_bytes: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// Its bytes are somebody's disk.
    Disk,
    Fed,
}

/// Opens and locks a device. Whatever its own sector size, it then takes any 512-byte I/O.
pub async fn open(
    reactor: &Rc<Reactor>,
    spec: &DeviceSpec,
    options: OpenOptions,
) -> Result<Rc<dyn Device>, DeviceError> {
    open_for(reactor, spec, options, Purpose::Disk).await
}

/// Like [`open`], for a device that is to hold a cache. A file then keeps its space when it is
/// trimmed or zeroed, and what it has never held is written with zeroes in the background.
pub async fn open_fed(
    reactor: &Rc<Reactor>,
    spec: &DeviceSpec,
    create_bytes: Option<u64>,
) -> Result<Rc<dyn Device>, DeviceError> {
    let options = OpenOptions { read_only: false, create_bytes };
    let device = open_for(reactor, spec, options, Purpose::Fed).await?;
    if device.info().read_only {
        device.close().await?;
        return Err(DeviceError::Invalid(format!("{spec} is read-only, and cannot be a FED")));
    }
    Ok(device)
}

async fn open_for(
    reactor: &Rc<Reactor>,
    spec: &DeviceSpec,
    options: OpenOptions,
    purpose: Purpose,
) -> Result<Rc<dyn Device>, DeviceError> {
    let device: Rc<dyn Device> = match spec {
        DeviceSpec::File(path) => Rc::new(FileDevice::open(reactor, path, options, purpose).await?),
        DeviceSpec::Pmem(path) => Rc::new(PmemDevice::open(reactor, path, options, purpose).await?),
        DeviceSpec::Memory { size_bytes, .. } => Memory::new(*size_bytes).open(options.read_only),
        DeviceSpec::Nbd(uri) => Rc::new(NbdDevice::open(reactor, uri, options.read_only).await?),
        DeviceSpec::Rbd(name) => Rc::new(RbdDevice::open(reactor, name, options.read_only).await?),
        DeviceSpec::Dasd(_) => {
            return Err(DeviceError::Invalid(format!("a DASD image cannot be used here: {spec}")));
        }
    };
    Ok(Aligned::wrap(device))
}

fn check_range(info: DeviceInfo, range: ByteRange) -> Result<(), DeviceError> {
    if range.start <= range.end
        && range.end <= info.size_bytes
        && (range.start | range.end).is_multiple_of(SECTOR_BYTES)
    {
        return Ok(());
    }
    let size_bytes = info.size_bytes;
    Err(DeviceError::Invalid(format!(
        "{range} are not whole sectors within the device's {size_bytes} bytes"
    )))
}

fn check_writable(info: DeviceInfo, range: ByteRange) -> Result<(), DeviceError> {
    if info.read_only { Err(DeviceError::ReadOnly) } else { check_range(info, range) }
}

fn check_not_shrunk(
    name: impl Display,
    info: DeviceInfo,
    now_bytes: u64,
) -> Result<(), DeviceError> {
    let size_bytes = info.size_bytes;
    if now_bytes >= size_bytes {
        return Ok(());
    }
    Err(DeviceError::Io(format!(
        "{name} has shrunk from {size_bytes} to {now_bytes} bytes while in use"
    )))
}

/// An extent that is not known to be a hole or zeroes.
fn data_extent(bytes: u64) -> Extent {
    Extent { bytes, hole: false, zero: false }
}

/// The size in whole sectors, with a warning if that leaves bytes out.
fn whole_sectors(name: &str, size_bytes: u64, sector_bytes: u32) -> u64 {
    let excess_bytes = size_bytes % u64::from(sector_bytes);
    if excess_bytes > 0 {
        tracing::warn!(
            "the last {excess_bytes} bytes of {name} are not a whole {sector_bytes}-byte sector, \
             and are left out"
        );
    }
    size_bytes - excess_bytes
}

/// Fingerprints are stored on FEDs, so this must give the same number in every release.
fn digest(facts: &str) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, facts.as_bytes());
    u64::from_le_bytes(*digest.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_digest_is_the_start_of_sha_256() {
        assert_eq!(super::digest("abc").to_le_bytes(), 0xba78_16bf_8f01_cfea_u64.to_be_bytes());
    }
}
