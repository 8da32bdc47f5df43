//! Requests that start or end inside a sector.

use futures_util::future::join_all;
use vdm_cache::Volume;
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, ZeroMode};

use crate::rig::{BED_BYTES, FED_BYTES, Rig, slow};

/// Small, so that requests meet in the same sectors all the time.
const SPAN: u64 = 12 << 10;

/// As a transport does it.
async fn write(volume: &Volume, offset: ByteOffset, data: &[u8]) -> Result<(), DeviceError> {
    if volume.write_now(offset, data) {
        return Ok(());
    }
    volume.write(offset, IoBuf::copy_of(data).share()).await
}

async fn read(volume: &Volume, range: ByteRange) -> Vec<u8> {
    let mut buf = IoBuf::recycled(range.bytes() as usize);
    if volume.read_now(range.offset(), &mut buf) {
        return buf.to_vec();
    }
    volume.read(range.offset(), buf).await.unwrap().to_vec()
}

/// Starts overlapping requests together, and checks that they take effect whole and in that order.
async fn storm(volume: &Volume, random: &mut fastrand::Rng, model: &mut [u8]) {
    let mut requests = Vec::new();
    for _ in 0..12 {
        let start = random.u64(..SPAN);
        let most = [3, 600, 6000][random.usize(..3)];
        let mut range = ByteRange { start, end: SPAN.min(start + random.u64(1..=most)) };
        if random.bool() {
            range = range.align_out([512, 4096][random.usize(..2)]);
        }
        let (kind, bytes) = (random.u8(..4), &mut model[range.start as usize..range.end as usize]);
        match kind {
            0 => {}
            1 => bytes.fill(0),
            _ => random.fill(bytes),
        }
        let bytes = bytes.to_vec();
        requests.push(async move {
            match kind {
                0 => assert!(read(volume, range).await == bytes, "{range}"),
                1 => volume.zero(range, ZeroMode::default()).await.unwrap(),
                _ => write(volume, range.offset(), &bytes).await.unwrap(),
            }
        });
    }
    join_all(requests).await;
}

#[test]
fn overlapping_requests_of_any_alignment_take_effect_whole_and_in_order() {
    let mapped = DiskModel { mapped: true, ..DiskModel::plain(FED_BYTES) };
    for (fed, is_cached) in [(mapped, true), (slow(FED_BYTES), true), (mapped, false)] {
        let rig = Rig::on(slow(BED_BYTES), fed);
        if !is_cached {
            rig.disk().unlink("fed", false).unwrap();
        }
        let whole = ByteRange { start: 0, end: SPAN };
        let model = rig.disk().io(async move |volume| {
            let (mut random, mut model) = (fastrand::Rng::with_seed(1), read(volume, whole).await);
            for _ in 0..150 {
                storm(volume, &mut random, &mut model).await;
            }
            volume.sync().await.unwrap();
            model
        });
        rig.crash();
        assert!(rig.disk().io(async move |volume| read(volume, whole).await) == model);
    }
}

#[test]
fn hints_and_questions_stay_within_their_bytes() {
    let rig = Rig::without_flusher();
    rig.disk().write(ByteRange { start: 0, end: 8192 }, 7);
    rig.disk().io(async |volume| {
        let range = ByteRange { start: 100, end: 8000 };
        for range in [range, ByteRange { start: 1, end: 2 }] {
            volume.trim(range).await.unwrap();
            volume.prefetch(range).await.unwrap();
            let extents = volume.extents(range).await.unwrap();
            assert!(extents.iter().all(|extent| extent.bytes > 0));
            assert_eq!(extents.iter().map(|extent| extent.bytes).sum::<u64>(), range.bytes());
        }
        assert_eq!(read(volume, ByteRange { start: 0, end: 100 }).await, [7; 100]);
        assert_eq!(read(volume, ByteRange { start: 8000, end: 8192 }).await, [7; 192]);
        write(volume, ByteOffset(BED_BYTES - 1), &[1]).await.unwrap();
        for offset in [BED_BYTES - 1, u64::MAX - 1] {
            let beyond = write(volume, ByteOffset(offset), &[1; 2]).await;
            assert!(matches!(beyond, Err(DeviceError::Invalid(_))));
        }
    });
}
