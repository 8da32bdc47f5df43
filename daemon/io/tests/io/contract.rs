//! What every device must do, checked against a plain array.

use futures_util::future::join_all;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, ZeroMode};

use crate::support::noise;

pub async fn read(device: &dyn Device, offset: u64, bytes: usize) -> Result<Vec<u8>, DeviceError> {
    Ok(device.read(ByteOffset(offset), IoBuf::copy_of(&vec![0xee; bytes])).await?.to_vec())
}

pub async fn write(device: &dyn Device, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
    device.write(ByteOffset(offset), IoBuf::copy_of(data).share()).await
}

/// Returns what the device holds afterwards.
pub async fn exercise(device: &dyn Device) -> Vec<u8> {
    let size = device.info().size_bytes;
    let mut model = noise(0, size as usize);
    write(device, 0, &model).await.unwrap();

    // Neighbours within one large sector, all at once, from memory that is not aligned.
    let data = IoBuf::copy_of(&noise(1, 300 * 512 + 1)).share();
    let sectors = (0..300).map(|index| index * 512);
    let writes =
        sectors.map(|at| device.write(ByteOffset(at as u64), data.slice(at + 1..at + 513)));
    for written in join_all(writes).await {
        written.unwrap();
    }
    model[..300 * 512].copy_from_slice(&data[1..]);
    assert!(read(device, 0, model.len()).await.unwrap() == model);

    let mut random = fastrand::Rng::with_seed(2);
    for step in 0..200 {
        let start = random.u64(..size / 512) * 512;
        let most_sectors = [4, 24, 400][step % 3];
        let range = ByteRange { start, end: size.min(start + random.u64(1..most_sectors) * 512) };
        let expected = &mut model[range.start as usize..range.end as usize];
        match random.u8(..8) {
            0..3 => {
                random.fill(expected);
                if !(random.bool() && device.write_now(range.offset(), expected)) {
                    write(device, start, expected).await.unwrap();
                }
            }
            3 | 4 => {
                let mode = ZeroMode { no_hole: random.bool(), fast_only: random.bool() };
                match device.zero(range, mode).await {
                    Err(DeviceError::Unsupported) if mode.fast_only => {}
                    zeroed => zeroed.map(|()| expected.fill(0)).unwrap(),
                }
            }
            5 => {
                device.trim(range).await.unwrap();
                expected.copy_from_slice(&read(device, start, expected.len()).await.unwrap());
            }
            6 => device.set_direct(random.bool()).await.unwrap(),
            _ => device.prefetch(range).await.unwrap(),
        }
        assert!(read(device, start, expected.len()).await.unwrap() == expected, "step {step}");
        let mut now = vec![0xee; expected.len()];
        assert!(!device.read_now(range.offset(), &mut now) || now == expected, "step {step}");
        check_extents(device, range, expected).await;
    }

    assert!(matches!(read(device, size - 512, 1024).await, Err(DeviceError::Invalid(_))));
    assert!(matches!(write(device, size, &[1; 512]).await, Err(DeviceError::Invalid(_))));
    assert!(matches!(write(device, u64::MAX - 511, &[1; 512]).await, Err(DeviceError::Invalid(_))));
    device.sync().await.unwrap();
    assert!(read(device, 0, model.len()).await.unwrap() == model);
    model
}

async fn check_extents(device: &dyn Device, range: ByteRange, mut contents: &[u8]) {
    let extents = device.extents(range).await.unwrap();
    assert!(!extents.is_empty());
    for extent in extents {
        assert!(extent.bytes > 0 && extent.bytes % 512 == 0, "{extent:?} in {range}");
        let covered = contents.split_off(..extent.bytes as usize).expect("within the range");
        assert!(!extent.zero || covered.iter().all(|&byte| byte == 0), "{extent:?} in {range}");
    }
}

/// The bytes of holes, over the whole device.
pub async fn hole_bytes(device: &dyn Device) -> u64 {
    let (mut rest, mut sum) = (ByteRange { start: 0, end: device.info().size_bytes }, 0);
    while !rest.is_empty() {
        for extent in device.extents(rest).await.unwrap() {
            rest.start += extent.bytes;
            sum += if extent.hole { extent.bytes } else { 0 };
        }
    }
    sum
}
