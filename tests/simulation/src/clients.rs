//! Clients: random requests of every kind, each checked against the ledger.

use std::rc::Rc;

use vdm_cache::{Engine, Volume};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, ZeroMode};

use crate::liveness;
use crate::world::{Subject, World};

pub async fn work(world: &World, engine: &Engine, subject: &Subject, requests: u64) {
    let (mut last, mut volume) = (ByteRange::default(), None);
    let flush_chance = *world.pick(&[0.02, 0.1, 0.3]);
    for _ in 0..requests {
        let _admitted = subject.gate.acquire(1).await;
        if !volume
            .as_ref()
            .is_some_and(|volume| engine.volumes().iter().any(|other| Rc::ptr_eq(other, volume)))
        {
            volume = subject.volume(engine);
        }
        if let Some(volume) = &volume {
            last = choose_range(world, subject.whole, last);
            let request = async {
                match world.below(100) {
                    _ if world.chance(flush_chance) => flush(world, subject, volume).await,
                    0..50 => write(world, subject, volume, last).await,
                    50..80 => read(world, subject, volume, last).await,
                    80..86 => last = scan(world, subject, volume, last.start).await,
                    86..94 => discard(world, subject, volume, last).await,
                    94..97 => block_status(world, subject, volume, last).await,
                    _ => drop(world.expect("a prefetch", volume.prefetch(last)).await),
                }
            };
            liveness::timed(world, subject, request).await;
        }
        world.machine.pause(*world.pick(&[1, 1, 100, 100, 3000])).await;
    }
}

fn choose_range(world: &World, whole: ByteRange, last: ByteRange) -> ByteRange {
    let unit = *world.pick(&[512, 4096, 4096]);
    let start = match world.below(10) {
        0 | 1 if last.end < whole.end => last.end,
        2 => last.start,
        3..6 => world.below((32 << 10) / unit) * unit,
        _ => world.below(whole.end / unit) * unit,
    };
    let units_max = *world.pick(&[1, 1, 1, 2, 4, 12, whole.end / 3 / unit]);
    ByteRange::at(ByteOffset(start), (1 + world.below(units_max)) * unit).intersect(whole)
}

async fn write(world: &World, subject: &Subject, volume: &Volume, range: ByteRange) {
    let (issued, data) = subject.ledger.borrow_mut().begin_change(range, true);
    tracing::debug!(
        "{}: write {issued:#x} to sectors {}..{}",
        subject.beds[0],
        range.start / 512,
        range.end / 512
    );
    if volume.write_now(range.offset(), &data)
        || world.expect("a write", volume.write(range.offset(), data.share())).await.is_some()
    {
        subject.ledger.borrow_mut().succeed(issued, range);
    }
}

async fn discard(world: &World, subject: &Subject, volume: &Volume, range: ByteRange) {
    let (issued, _) = subject.ledger.borrow_mut().begin_change(range, false);
    let (trim, mode) =
        (world.chance(0.5), ZeroMode { no_hole: world.chance(0.5), fast_only: world.chance(0.3) });
    tracing::debug!(
        "{}: {} sectors {}..{}",
        subject.beds[0],
        if trim { "trim" } else { "zero" },
        range.start / 512,
        range.end / 512
    );
    if trim {
        world.expect("a trim", volume.trim(range)).await;
        return;
    }
    let zero = async {
        match volume.zero(range, mode).await {
            Err(DeviceError::Unsupported) if mode.fast_only => Ok(false),
            result => result.map(|()| true),
        }
    };
    match world.expect("a zero", zero).await {
        Some(true) => subject.ledger.borrow_mut().succeed(issued, range),
        Some(false) => subject.ledger.borrow_mut().withdraw(issued, range),
        None => (),
    }
}

/// Reads on from `start`, so that blocks are fetched ahead while others change them. Returns what
/// comes next.
async fn scan(world: &World, subject: &Subject, volume: &Volume, start: u64) -> ByteRange {
    let bytes = *world.pick(&[2048, 4096, 8192]);
    let mut range = ByteRange::at(ByteOffset(start), bytes).intersect(subject.whole);
    for _ in 0..3 + world.below(4) {
        read(world, subject, volume, range).await;
        if range.end == subject.whole.end {
            break;
        }
        range = ByteRange::at(ByteOffset(range.end), bytes).intersect(subject.whole);
    }
    range
}

pub async fn read(world: &World, subject: &Subject, volume: &Volume, range: ByteRange) {
    let (issued, mut buf) =
        (subject.ledger.borrow_mut().tick(), IoBuf::recycled(range.bytes() as usize));
    let data = match volume.read_now(range.offset(), &mut buf) {
        true => Some(buf),
        false => world.expect("a read", volume.read(range.offset(), buf)).await,
    };
    tracing::debug!(
        "{}: read {issued:#x} of sectors {}..{} ends",
        subject.beds[0],
        range.start / 512,
        range.end / 512
    );
    if let Some(data) = &data {
        subject.ledger.borrow_mut().check_read(issued, range, data);
    }
}

pub async fn flush(world: &World, subject: &Subject, volume: &Volume) {
    let issued = subject.ledger.borrow_mut().tick();
    let succeeded = world.expect("a flush", volume.sync()).await.is_some();
    tracing::debug!("{}: flush {issued:#x} succeeded: {succeeded}", subject.beds[0]);
    subject.ledger.borrow_mut().end_flush(issued, succeeded);
}

async fn block_status(world: &World, subject: &Subject, volume: &Volume, range: ByteRange) {
    let (issued, mut at) = (subject.ledger.borrow_mut().tick(), range.offset());
    for extent in world.expect("block status", volume.extents(range)).await.unwrap_or_default() {
        if extent.zero {
            subject.ledger.borrow().check_zero(issued, ByteRange::at(at, extent.bytes));
        }
        at = at + extent.bytes;
    }
    assert!(at.0 <= range.end);
}
