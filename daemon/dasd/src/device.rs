//! An open image as a block device.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::{Stream, StreamExt, stream};
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf, IoFuture,
    Runtime, SECTOR_BYTES, SharedBuf, ZeroMode,
};

use crate::chain::{Chain, Host, Slot, sidecar};
use crate::error::{ImageError, Result};
use crate::format::{ZEROES, checksum};
use crate::fs::{FileSystem, Mode, RealFileSystem};
use crate::options::{Options, Writes};
use crate::status::Status;
use crate::store::Store;
use crate::view::{Mapping, Share, View};

/// Tracks that one request works on at a time.
const TRACKS_IN_FLIGHT: usize = 16;

/// Tracks looked up between chances for other tasks to run.
const TRACKS_PER_TURN: usize = 1024;

pub struct DasdDevice {
    pub(crate) store: Rc<Store>,
    pub(crate) view: View,
    writes: Writes,
    has_warned: Cell<bool>,
}

/// Opens the image that `text`, a device name without its `dasd:`, describes.
pub async fn open(
    runtime: Rc<dyn Runtime>,
    text: &str,
    read_only: bool,
) -> Result<Rc<DasdDevice>, DeviceError> {
    Ok(DasdDevice::open(runtime, Rc::new(RealFileSystem), text.parse()?, read_only).await?)
}

/// Runs the operations a few at a time and to their end. None starts after a failure.
async fn run_each<F: Future<Output = Result<()>>>(operations: impl Stream<Item = F>) -> Result<()> {
    let failed = Cell::new(false);
    let started = operations.take_while(|_| std::future::ready(!failed.get()));
    let finish = async |first: Result<()>, outcome: Result<()>| {
        failed.set(failed.get() || outcome.is_err());
        first.and(outcome)
    };
    started.buffer_unordered(TRACKS_IN_FLIGHT).fold(Ok(()), finish).await
}

impl DasdDevice {
    pub async fn open(
        runtime: Rc<dyn Runtime>,
        fs: Rc<dyn FileSystem>,
        options: Options,
        read_only: bool,
    ) -> Result<Rc<Self>> {
        let writes = if read_only { Writes::Refused } else { options.writes() };
        let mode = if writes == Writes::Real { Mode::Write } else { Mode::Read };
        let chain = Chain::open(&Host { runtime, fs }, options, mode).await?;
        chain.check_no_other_writer().await?;
        // First, so that an image that we refuse is left untouched.
        let view = View::new(&chain).await?;
        let chain = if mode == Mode::Write { chain.into_writable().await? } else { chain };
        if let Err(conflict) = chain.files.check_unambiguous() {
            tracing::warn!("{conflict}. Going on with the former");
        }
        if let (Some(note), 1) = (chain.files.note(), chain.levels.len()) {
            tracing::warn!("{note}");
        }
        Ok(Rc::new(Self { store: Store::new(chain), view, writes, has_warned: false.into() }))
    }

    /// Freezes the present contents; later writes go to a new shadow file.
    pub async fn shadow_add(&self) -> Result<(), DeviceError> {
        self.restructure(async |chain| chain.add_shadow().await).await
    }

    /// Copies the top shadow into the file below, and deletes it.
    pub async fn shadow_merge(&self) -> Result<(), DeviceError> {
        self.restructure(async |chain| chain.merge_shadow(&|_, _| ()).await).await
    }

    /// Deletes the top shadow, and with it every write since it was added.
    pub async fn shadow_discard(&self) -> Result<(), DeviceError> {
        self.restructure(async |chain| chain.discard_shadow().await).await
    }

    pub fn shadow_list(&self) -> Status {
        let chain = self.store.chain();
        let files = chain.levels.iter().enumerate().map(|(index, level)| level.status(index));
        Status { view: self.view.kind, files: files.collect(), counters: self.store.counters() }
    }

    async fn restructure(
        &self,
        change: impl AsyncFnOnce(&Chain) -> Result<Chain>,
    ) -> Result<(), DeviceError> {
        if self.writes != Writes::Real {
            return Err(DeviceError::ReadOnly);
        }
        Ok(self.store.restructure(change).await?)
    }

    fn check(&self, range: ByteRange) -> Result<(), DeviceError> {
        let size_bytes = self.view.size_bytes();
        let is_aligned = (range.start | range.end).is_multiple_of(SECTOR_BYTES);
        if is_aligned && range.start <= range.end && range.end <= size_bytes {
            return Ok(());
        }
        Err(DeviceError::Invalid(format!(
            "{range} are not sectors of an image of {size_bytes} bytes"
        )))
    }

    /// Whether a write to `range` is to be carried out.
    fn admit(&self, range: ByteRange) -> Result<bool, DeviceError> {
        self.check(range)?;
        match self.writes {
            Writes::Real => Ok(true),
            Writes::Refused => Err(DeviceError::ReadOnly),
            Writes::Faked => {
                self.store.counters.borrow_mut().faked_writes +=
                    self.view.shares(range).count() as u64;
                Ok(false)
            }
        }
    }

    async fn read_range(&self, range: ByteRange, out: &mut [u8]) -> Result<()> {
        let mut rest = out;
        let reads = self.view.shares(range).map(|share| {
            let out = rest.split_off_mut(..share.bytes.len()).expect("the shares tile the request");
            async move {
                let slot = self.store.read(share.track).await?;
                if let Mapping::Blocks(blocks) = self.view.mapping {
                    return blocks.read(share.track, &slot, share.start, out);
                }
                out.copy_from_slice(&slot[share.start..][..out.len()]);
                Ok(())
            }
        });
        run_each(stream::iter(reads)).await
    }

    async fn write_share(&self, share: Share, data: &[u8]) -> Result<()> {
        let Share { track, start, is_whole_track, .. } = share;
        let Mapping::Blocks(blocks) = self.view.mapping else {
            let change = |old: Option<Result<Slot>>| {
                let Some(old) = old else { return Ok(data.to_vec()) };
                let mut slot = old?.to_vec();
                slot[start..][..data.len()].copy_from_slice(data);
                Ok(slot)
            };
            return self.store.update(track, !is_whole_track, change).await;
        };
        // Even a whole track is read first, because its count fields must stay as they are.
        let change = |old: Option<Result<Slot>>| {
            let old = match old.expect("asked for") {
                Err(ImageError::Damaged { .. }) if is_whole_track && blocks.is_ordinary(track) => {
                    blocks.formatted(track).into()
                }
                old => old?,
            };
            let (slot, dropped) = blocks.write(track, &old, start, data)?;
            if dropped && !self.has_warned.replace(true) {
                tracing::warn!(
                    "{}: the label and VTOC blocks keep only their first bytes, as on Linux on Z; \
                     put file systems in a partition",
                    self.store.chain().options.path.display()
                );
            }
            Ok(slot)
        };
        self.store.update(track, true, change).await
    }

    /// Whether the track is known, without reading it, to read as zeroes.
    async fn is_hole(&self, track: u32) -> Result<bool> {
        if matches!(self.view.mapping, Mapping::Flat) {
            return Ok(false);
        }
        Ok(self.store.blank(track).await?.is_some_and(|format| self.view.is_zero(track, format)))
    }

    async fn zero_shares(&self, shares: impl Iterator<Item = Share>) -> Result<()> {
        let runtime = &self.store.chain().host.runtime;
        let zeroes = shares.enumerate().map(|(index, share)| async move {
            if index % TRACKS_PER_TURN == TRACKS_PER_TURN - 1 {
                runtime.yield_now().await;
            }
            if self.is_hole(share.track).await? {
                return Ok(());
            }
            let zeroes = &ZEROES[..share.bytes.len()];
            self.write_share(share, zeroes).await
        });
        run_each(stream::iter(zeroes)).await
    }
}

impl Device for DasdDevice {
    fn info(&self) -> DeviceInfo {
        DeviceInfo {
            write_unit_bytes: self.view.track_bytes as u32,
            read_only: self.writes == Writes::Refused,
            ..DeviceInfo::plain(self.view.size_bytes())
        }
    }

    fn write_unit_start(&self) -> u64 {
        self.view.first_track_offset()
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            self.check(range)?;
            let header_track = self.store.chain().header_track();
            let mut tracks =
                self.view.shares(range).map(|share| share.track).filter(|&at| at != header_track);
            if let Some(first) = tracks.next() {
                self.store.read_ahead(first..=tracks.last().unwrap_or(first));
            }
            self.read_range(range, &mut buf).await?;
            Ok(buf)
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let range = ByteRange::at(offset, data.len() as u64);
            if self.admit(range)? {
                let write = |share: Share| self.write_share(share.clone(), &data[share.bytes]);
                run_each(stream::iter(self.view.shares(range).map(write))).await?;
            }
            Ok(())
        })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            Ok(self.store.after_writing(async |chain| chain.sealing(chain.commit().await)).await?)
        })
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            if self.admit(range)? {
                if mode.fast_only {
                    return Err(DeviceError::Unsupported);
                }
                self.zero_shares(self.view.shares(range)).await?;
            }
            Ok(())
        })
    }

    /// Zeroes whole tracks, where that gives space back.
    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let saves_space = |share: &Share| {
                share.is_whole_track
                    && match self.view.mapping {
                        Mapping::Flat => false,
                        Mapping::Sectors => true,
                        Mapping::Blocks(blocks) => blocks.is_ordinary(share.track),
                    }
            };
            if self.admit(range)? && self.store.chain().top().compressed().is_some() {
                self.zero_shares(self.view.shares(range).filter(saves_space)).await?;
            }
            Ok(())
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            self.check(range)?;
            let mut extents: Vec<Extent> = Vec::new();
            for share in self.view.shares(range).take(TRACKS_PER_TURN) {
                let (bytes, hole) = (share.bytes.len() as u64, self.is_hole(share.track).await?);
                match extents.last_mut() {
                    Some(last) if last.hole == hole => last.bytes += bytes,
                    _ => extents.push(Extent { bytes, hole, zero: hole }),
                }
            }
            Ok(extents)
        })
    }

    /// Settles the files first, so that neither the collector nor closing changes the stamp later.
    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async {
            let stamps = self.store.after_writing(async |chain| {
                chain.sealing(chain.settle().await)?;
                chain.stamps().await
            });
            let (base, change) = stamps.await?;
            let words = [&[base][..], &self.view.signature()].concat();
            let identity = checksum(&sidecar::LAYOUT.encode_words(&words));
            Ok(Fingerprint { identity: Some(identity), change_stamp: Some(change) })
        })
    }

    fn metadata_ranges(&self) -> Vec<ByteRange> {
        self.view.metadata.clone()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            let outcome = self.store.close().await;
            let top = self.store.chain().top().clone();
            let held = top.sidecar().map_or(0, |sidecar| sidecar.stored_tracks().len());
            if held > 0 {
                tracing::warn!(
                    "{}: {held} tracks are half rewritten or have bytes past their end marker; \
                     keep the sidecar with the image",
                    top.path().display()
                );
            }
            Ok(outcome?)
        })
    }
}
