//! Another NBD server as a device.

mod connection;
mod handshake;
mod replies;
mod session;
mod uri;

use std::cell::Cell;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use vdm_protocol::nbd::{Command, CommandFlags, ExtentDescriptor, ExtentFlags, TransmissionFlags};

use super::{check_range, check_writable, data_extent, whole_sectors};
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, Reactor,
    SharedBuf, ZeroMode, write_zeroes,
};
use connection::Call;
pub use replies::{Answer, Negotiated, Refusal, Replies, ReplyError};
use session::{ChangeError, Session};
pub use uri::{NbdAddress, NbdUri};

/// The longest request that carries no data. The wire's limit is just under 4 GiB.
const SPAN_BYTES_MAX: u64 = 1 << 30;
/// A trim or zero that the server refuses is cut in halves, down to this. No block is larger.
const SPAN_BYTES_MIN: u64 = 64 << 10;
/// How many parts of one long operation are in flight together.
const PARTS_IN_FLIGHT: usize = 16;

/// Takes only whole blocks of the server's minimum size.
pub struct NbdDevice {
    session: Rc<Session>,
    info: DeviceInfo,
    /// The longest trim and zero that the server is thought to take. Servers do not announce these.
    trim_bytes_max: Cell<u64>,
    zero_bytes_max: Cell<u64>,
}

/// Cuts `range` from its start, so that what fits in one request stays one.
fn parts(range: ByteRange, bytes_max: u64) -> impl Iterator<Item = ByteRange> {
    let starts = (range.start..range.end).step_by(bytes_max as usize);
    starts.map(move |start| ByteRange::at(ByteOffset(start), bytes_max).intersect(range))
}

/// After a failure it starts no more, but waits for those in flight: they could still take effect.
async fn for_each_part<E>(
    range: ByteRange,
    bytes_max: u64,
    each: impl AsyncFn(ByteRange) -> Result<(), E>,
) -> Result<(), E> {
    let mut parts = parts(range, bytes_max);
    let mut running: stream::FuturesUnordered<_> =
        parts.by_ref().take(PARTS_IN_FLIGHT).map(|part| each(part)).collect();
    let mut outcome = Ok(());
    while let Some(result) = running.next().await {
        outcome = outcome.and(result);
        if outcome.is_ok() {
            running.extend(parts.next().map(|part| each(part)));
        }
    }
    outcome
}

/// Servers may describe single bytes, and more than was asked. A mixed sector counts as data.
fn sector_extents(descriptors: &[ExtentDescriptor], bytes: u64, sector_bytes: u64) -> Vec<Extent> {
    let mut extents = Vec::new();
    let mut left_bytes = bytes;
    for descriptor in descriptors {
        let described_bytes = u64::from(descriptor.length_bytes).min(left_bytes);
        let bytes = described_bytes - described_bytes % sector_bytes;
        if bytes > 0 {
            let hole = descriptor.flags.contains(ExtentFlags::HOLE);
            extents.push(Extent {
                bytes,
                hole,
                zero: descriptor.flags.contains(ExtentFlags::ZERO),
            });
        }
        if bytes < described_bytes {
            extents.push(data_extent(sector_bytes));
            break;
        }
        left_bytes -= bytes;
    }
    if extents.is_empty() {
        extents.push(data_extent(bytes));
    }
    extents
}

impl NbdDevice {
    pub async fn open(
        reactor: &Rc<Reactor>,
        uri: &NbdUri,
        read_only: bool,
    ) -> Result<Self, DeviceError> {
        let session = Session::open(reactor, uri).await?;
        let sector_bytes = session.export.sector_bytes;
        let size_bytes = whole_sectors(&uri.to_string(), session.export.size_bytes, sector_bytes);
        let info = DeviceInfo { sector_bytes, read_only, ..DeviceInfo::plain(size_bytes) };
        let device = Self {
            session,
            info,
            trim_bytes_max: SPAN_BYTES_MAX.into(),
            zero_bytes_max: SPAN_BYTES_MAX.into(),
        };
        if device.can(TransmissionFlags::READ_ONLY) && !read_only {
            let text = format!("{uri} is a read-only export; it can only be used read-only");
            return Err(DeviceError::Invalid(text));
        }
        if size_bytes == 0 {
            return Err(DeviceError::Invalid(format!("{uri} is smaller than one sector")));
        }
        Ok(device)
    }

    fn can(&self, ability: TransmissionFlags) -> bool {
        self.session.export.flags.contains(ability)
    }

    async fn read_part(&self, part: ByteRange, buf: IoBuf) -> Result<IoBuf, DeviceError> {
        match self.session.ask(&Call::new(Command::READ, part), Some(buf)).await? {
            Answer::Data(buf) => Ok(buf),
            _ => unreachable!("a read is answered with its buffer"),
        }
    }

    /// Trims or zeroes, in parts as short as the server needs. Repeating a part does no harm.
    async fn change_span(&self, whole: Call, limit: &Cell<u64>) -> Result<(), ChangeError> {
        let mut bytes_max = limit.get();
        loop {
            let longest_bytes = bytes_max.min(whole.range.bytes());
            match self.change_in_parts(&whole, bytes_max).await {
                Err(failure) if failure.may_be_too_long && longest_bytes > SPAN_BYTES_MIN => {
                    bytes_max = longest_bytes.next_power_of_two() / 2;
                }
                Err(failure) => return Err(failure),
                Ok(()) => {
                    limit.set(limit.get().min(bytes_max));
                    return Ok(());
                }
            }
        }
    }

    async fn change_in_parts(&self, whole: &Call, bytes_max: u64) -> Result<(), ChangeError> {
        let mut rest = whole.range;
        // Only the first part may be refused as slow, since that refusal says that nothing changed.
        if whole.flags.contains(CommandFlags::FAST_ZERO)
            && let Some(first) = parts(rest, bytes_max).next()
        {
            self.session.change(Call { range: first, ..whole.clone() }).await?;
            rest.start = first.end;
        }
        let flags = whole.flags - CommandFlags::FAST_ZERO;
        let change =
            async |range| self.session.change(Call { range, flags, ..whole.clone() }).await;
        for_each_part(rest, bytes_max, change).await
    }
}

impl Drop for NbdDevice {
    fn drop(&mut self) {
        self.session.fail(DeviceError::ShuttingDown);
    }
}

impl Device for NbdDevice {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            check_range(self.info, range)?;
            let bytes_max = self.session.export.payload_bytes_max;
            if (1..=bytes_max).contains(&range.bytes()) {
                return self.read_part(range, buf).await;
            }
            let whole = std::cell::RefCell::new(buf);
            let read = async |part: ByteRange| {
                let data = self.read_part(part, IoBuf::recycled(part.bytes() as usize)).await?;
                whole.borrow_mut()[part.within(range)].copy_from_slice(&data);
                Ok::<_, DeviceError>(())
            };
            for_each_part(range, bytes_max, read).await?;
            Ok(whole.into_inner())
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let range = ByteRange::at(offset, data.len() as u64);
            check_writable(self.info, range)?;
            let write = async |part: ByteRange| {
                let data = Some(data.slice(part.within(range)));
                self.session.change(Call { data, ..Call::new(Command::WRITE, part) }).await
            };
            Ok(for_each_part(range, self.session.export.payload_bytes_max, write).await?)
        })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(
            async move { if self.info.read_only { Ok(()) } else { self.session.flush().await } },
        )
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, range)?;
            if !self.can(TransmissionFlags::SEND_WRITE_ZEROES) {
                return write_zeroes(self, range, mode).await;
            }
            if mode.fast_only && !self.can(TransmissionFlags::SEND_FAST_ZERO) {
                return Err(DeviceError::Unsupported);
            }
            let mut call = Call::new(Command::WRITE_ZEROES, range);
            call.flags.set(CommandFlags::NO_HOLE, mode.no_hole);
            call.flags.set(CommandFlags::FAST_ZERO, mode.fast_only);
            match self.change_span(call, &self.zero_bytes_max).await {
                Err(failure) if failure.may_be_too_long && !mode.fast_only => {
                    write_zeroes(self, range, mode).await
                }
                zeroed => Ok(zeroed?),
            }
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info, range)?;
            if !self.can(TransmissionFlags::SEND_TRIM) {
                return Ok(());
            }
            Ok(self.change_span(Call::new(Command::TRIM, range), &self.trim_bytes_max).await?)
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            check_range(self.info, range)?;
            let first = parts(range, SPAN_BYTES_MAX).next();
            let Some(first) = first.filter(|_| self.session.export.reports_holes) else {
                return Ok(vec![data_extent(range.bytes())]);
            };
            match self.session.ask(&Call::new(Command::BLOCK_STATUS, first), None).await? {
                Answer::Extents(found) => {
                    Ok(sector_extents(&found, first.bytes(), self.info.sector_bytes.into()))
                }
                _ => unreachable!("a block status is answered with extents"),
            }
        })
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_range(self.info, range)?;
            if !self.can(TransmissionFlags::SEND_CACHE) {
                return Ok(());
            }
            let cache = async |part| {
                self.session.ask(&Call::new(Command::CACHE, part), None).await.map(drop)
            };
            for_each_part(range, self.session.export.payload_bytes_max, cache).await
        })
    }

    fn warnings(&self) -> Vec<String> {
        let can_make_durable =
            self.can(TransmissionFlags::SEND_FLUSH) || self.can(TransmissionFlags::SEND_FUA);
        if self.info.read_only || can_make_durable {
            return Vec::new();
        }
        let uri = &self.session.uri;
        vec![format!(
            "{uri} offers no flush, so a power cut at its server can lose flushed writes; turn \
                 flush on there (for nbd-server, set `flush = true`)"
        )]
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.session.close().await;
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_are_whole_sectors_within_the_request() {
        let summary = |described: &[(u32, bool)]| {
            let describe = |&(length_bytes, zero)| ExtentDescriptor {
                length_bytes,
                flags: if zero { ExtentFlags::all() } else { ExtentFlags::empty() },
            };
            let descriptors: Vec<_> = described.iter().map(describe).collect();
            let extents = sector_extents(&descriptors, 4096, 512);
            extents.iter().map(|extent| (extent.bytes, extent.zero)).collect::<Vec<_>>()
        };
        assert_eq!(
            summary(&[(1024, false), (1 << 20, true), (7, false)]),
            [(1024, false), (3072, true)]
        );
        assert_eq!(summary(&[(1000, true), (1, false), (3095, true)]), [(512, true), (512, false)]);
        assert_eq!(summary(&[(0, true)]), [(4096, false)]);
    }
}
