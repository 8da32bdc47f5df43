//! Block devices, and what they are made of, as seen by another process or daemon.

use std::fs::File;

use futures_util::future::join_all;
use vdm_io::{DeviceError, OpenOptions};

use crate::support::{Loop, READ_ONLY, Scratch, on_both_engines, open, open_with};

const WRITABLE: OpenOptions = OpenOptions { read_only: false, create_bytes: None };

#[test]
fn udev_can_lock_a_disk_that_a_second_daemon_cannot() {
    let scratch = Scratch::new();
    let Some(disk) = Loop::over(&scratch.file("disk", 1 << 20), 512) else { return };
    on_both_engines(async |reactor| {
        for (first, rivals) in [(WRITABLE, &[WRITABLE, READ_ONLY][..]), (READ_ONLY, &[WRITABLE])] {
            let device = open_with(&reactor, &disk.0, first).await.unwrap();
            File::open(&disk.0).unwrap().try_lock_shared().unwrap();
            for rival in join_all(rivals.iter().map(|&how| open_with(&reactor, &disk.0, how))).await
            {
                assert!(matches!(rival, Err(DeviceError::Busy(_))));
            }
            device.close().await.unwrap();
        }
    });
}

#[test]
fn a_loop_device_locks_its_part_of_the_file_behind_it() {
    let scratch = Scratch::new();
    let file = scratch.file("disk", 4 << 20);
    let part = |offset, of: &str| Loop::with(&["--offset", offset, "--sizelimit", "2M", of]);
    let (Some(low), Some(middle), Some(high)) =
        (part("0", &file), part("1M", &file), part("2M", &file))
    else {
        return;
    };
    let stacked = part("0", &low.0).unwrap();
    on_both_engines(async |reactor| {
        let all_are_busy = async |rivals: &[&String]| {
            let rivals = join_all(rivals.iter().map(|text| open(&reactor, text))).await;
            rivals.iter().all(|rival| matches!(rival, Err(DeviceError::Busy(_))))
        };
        let whole = open(&reactor, &file).await.unwrap();
        assert!(all_are_busy(&[&low.0, &high.0, &stacked.0]).await);
        whole.close().await.unwrap();

        let device = open(&reactor, &low.0).await.unwrap();
        assert!(all_are_busy(&[&file, &middle.0, &stacked.0]).await);
        open(&reactor, &high.0).await.unwrap().close().await.unwrap();
        device.close().await.unwrap();
    });
}
