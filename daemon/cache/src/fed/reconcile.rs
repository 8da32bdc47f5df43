//! Deciding which half of a mirror to believe, and bringing the other level with it.

use std::rc::Rc;

use vdm_io::{ByteRange, DeviceError};

use super::half::Half;
use super::header::Header;
use super::scan::{Loaded, Take};
use crate::bitset::BitSet;
use crate::catalog::FedRecord;
use crate::context::Context;
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::format::{CommitRecord, Place, Superblock, data_checksum};
use crate::meter::Meter;
use crate::units::Uid;

pub const COPY_BYTES: u64 = 1 << 20;

/// Enough of a half's state to compare it with the other's, without a second table in RAM.
#[derive(PartialEq)]
struct Summary {
    record: CommitRecord,
    complete: bool,
    flawless: bool,
    sides: (bool, BitSet),
}

impl Summary {
    fn of(header: &Header, loaded: &Loaded) -> Self {
        Self {
            record: loaded.on_device.durable,
            complete: loaded.take == Take::All,
            flawless: loaded.findings(header).is_empty(),
            sides: (loaded.on_device.record_side, loaded.on_device.next_side.clone()),
        }
    }

    fn rank(&self) -> impl Ord + use<> {
        (self.record.epoch, self.complete, self.flawless)
    }
}

/// Loads the FED from `halves`, which the catalog calls whole. Those that turn out not to be are
/// marked failed, and one that turns out to be is added.
pub async fn recover_halves(
    context: &Context,
    record: &FedRecord,
    halves: &mut Vec<Rc<Half>>,
    meter: &Rc<Meter>,
) -> Result<(Header, Loaded), CacheError> {
    let (header, loaded) = match &halves[..] {
        [first, second] => load_pair(record.id, [first, second]).await?,
        _ => load_single(context, record, halves, meter).await?,
    };
    let epoch = loaded.on_device.durable.epoch.0;
    // A half that has yet to be filled is an empty FED at commit 0.
    let commit_min = record.commit_min.max(u64::from(record.halves.len() > 1));
    if epoch < commit_min {
        let why = format!(
            "is an old copy, at commit {epoch}, and the mirror half that is needed has commit {commit_min} or later"
        );
        return Err(CacheError::UnfitFed { device: halves[0].name.clone(), why });
    }
    if record.halves.iter().any(|copy| copy.device == halves[0].name && !copy.whole) {
        let promote = |record: &mut FedRecord| {
            for copy in &mut record.halves {
                copy.whole = copy.device == halves[0].name;
            }
        };
        let saved = context.registry.update(|catalog| catalog.edit_fed(record.id, promote)).await;
        saved.map_err(CacheError::Save)?;
    }
    Ok((header, loaded))
}

/// Loads the one half that the catalog calls whole, or else the other, if that proves better: their
/// names were exchanged, or the catalog is old.
async fn load_single(
    context: &Context,
    record: &FedRecord,
    halves: &mut Vec<Rc<Half>>,
    meter: &Rc<Meter>,
) -> Result<(Header, Loaded), CacheError> {
    let mut header = Header::of_fed(&halves[0], record.id).await?;
    if let Some(stale) = record.halves.iter().find(|copy| !copy.whole)
        && let Some((other, its_header)) = open_copy(context, record.id, &stale.device, meter).await
    {
        if is_better((&other, &its_header), (&halves[0], &header)).await {
            give_up(&halves[0], &format!("it is older than {}", other.name));
            halves.insert(0, other);
            header = its_header;
        } else {
            other.close().await;
        }
    }
    let loaded = header.load(&halves[0], false).await?;
    Ok((header, loaded))
}

/// A half, if it holds a state of the FED `id`.
pub(super) async fn open_copy(
    context: &Context,
    id: Uid,
    device: &str,
    meter: &Rc<Meter>,
) -> Option<(Rc<Half>, Header)> {
    let half = Half::open(context, device, None, meter.clone()).await.ok()?;
    match Header::of_fed(&half, id).await {
        Ok(header) => Some((half, header)),
        Err(_) => {
            half.close().await;
            None
        }
    }
}

async fn is_better(stale: (&Half, &Header), whole: (&Half, &Header)) -> bool {
    if stale.1.newest() < whole.1.newest() {
        return false;
    }
    if stale.1.is_ahead_of(whole.1.newest()) {
        return true;
    }
    // A half that was being filled may have a recent record, and not all that it refers to.
    let reach = async |(half, header): (&Half, &Header)| {
        let loaded = header.load(half, false).await.ok()?;
        Some((loaded.on_device.durable.epoch, loaded.take == Take::All))
    };
    reach(stale).await > reach(whole).await
}

fn give_up(half: &Half, why: &dyn std::fmt::Display) {
    tracing::error!("going on without mirror half {}: {why}", half.name);
    half.state.set(CopyState::Failed);
}

/// Loads the better half and brings the other level with it. One that cannot be is marked failed.
async fn load_pair(id: Uid, halves: [&Half; 2]) -> Result<(Header, Loaded), CacheError> {
    let headers = [Header::of_fed(halves[0], id).await, Header::of_fed(halves[1], id).await];
    let load = async |side: usize| {
        let header = headers[side].as_ref().map_err(Clone::clone)?;
        let loaded = header.load(halves[side], true).await?;
        Ok::<_, CacheError>((Summary::of(header, &loaded), loaded))
    };
    let of_second = load(1).await.map(|(summary, _)| summary);
    let (side, (best, loaded), other) = match (load(0).await, of_second) {
        (Err(error), Err(_)) => return Err(error),
        (Ok((first, loaded)), Ok(second)) if second.rank() > first.rank() => {
            drop(loaded);
            (1, load(1).await?, Ok(first))
        }
        (Ok(first), second) => (0, first, second),
        (Err(error), Ok(_)) => (1, load(1).await?, Err(error)),
    };
    let other_floor = headers[1 - side].as_ref().ok().and_then(Header::floor);
    let header = headers.into_iter().nth(side).expect("there are two")?;
    let (from, to) = (halves[side], halves[1 - side]);
    // A half gets every commit that completes, unless it was away or is a copy from earlier.
    let completed = header.floor().unwrap_or_default().0.max(match best.record.previous {
        Some(_) => 0,
        None => best.record.epoch.0.saturating_sub(1),
    });
    match other {
        // The half that loads is an old copy, and must not stand in for the damaged one.
        Err(error) if other_floor > Some(best.record.epoch) => return Err(error),
        Err(error) => give_up(to, &error),
        Ok(other) if other.flawless && other == best => (),
        Ok(other) if other.record.epoch.0 < completed => {
            give_up(to, &"it has missed a commit, and must be filled again");
        }
        Ok(_) => {
            if let Err(error) = level(&header.superblock, &loaded, from, to).await {
                give_up(to, &error);
            }
        }
    }
    Ok((header, loaded))
}

/// Brings up a half that lacks at most the last commit, and so at most that commit's data.
async fn level(
    superblock: &Superblock,
    loaded: &Loaded,
    from: &Half,
    to: &Half,
) -> Result<(), DeviceError> {
    let geometry = &superblock.geometry;
    for entry in &loaded.recent {
        let slot = ByteRange::at(geometry.slot_offset(entry.slot), geometry.bytes(1));
        let data = from.read(slot).await?.share();
        if data_checksum(&data) == entry.checksum {
            to.write(slot.offset(), &data).await?;
        }
    }
    copy_metadata(superblock, from, to).await
}

pub async fn copy(range: ByteRange, from: &Half, to: &Half) -> Result<(), DeviceError> {
    for chunk in range.split(COPY_BYTES) {
        to.write(chunk.offset(), &from.read(chunk).await?.share()).await?;
    }
    Ok(())
}

/// Gives `to`, which has been sent all the data, the state of `from`.
pub async fn copy_metadata(
    superblock: &Superblock,
    from: &Half,
    to: &Half,
) -> Result<(), DeviceError> {
    let geometry = &superblock.geometry;
    // Recovery does not check the data of a checkpoint or of a confirmed commit.
    to.device.sync().await?;
    to.renew_superblocks(superblock).await?;
    copy(geometry.paged_area(), from, to).await?;
    copy(Place::Record0.range().span(Place::Confirmation.range()), from, to).await?;
    // The state that this replaces may be of format 1, with blocks where the ring is.
    to.device.sync().await?;
    copy(geometry.ring(), from, to).await?;
    to.device.sync().await
}
