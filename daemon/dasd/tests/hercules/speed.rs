//! The caches, deferred writes and the garbage collector, seen through their counters.

use vdm_dasd::tools;
use vdm_io::{ByteRange, Device};

use crate::support::{BLOCKS, Lab, assert_same, noise, text};

fn volume(cylinders: u32) -> Lab {
    let lab = Lab::new();
    lab.run(&format!("dasdinit -z -linux disk.cckd 3390 LNX001 {cylinders}"));
    lab
}

#[test]
fn a_track_written_block_by_block_is_compressed_once() {
    let lab = volume(4);
    let disk = lab.open("disk.cckd?dfwq=8&wt=86400");
    for block in 24..24 + 40 * 12 {
        disk.write(block * 4096, &text(block as u64, 4096));
        assert!(disk.device.shadow_list().counters.deferred_tracks <= 8);
    }
    disk.sync();
    let status = disk.device.shadow_list();
    assert_eq!(status.files[0].traffic.track_writes, 40);
    assert_eq!(status.counters.merged_writes, 40 * 11);
    disk.write(2 * BLOCKS, &text(1, 40 * BLOCKS));
    assert!(disk.device.shadow_list().counters.throttled_writes > 0);
}

#[test]
fn sequential_reads_are_read_ahead_within_the_caches() {
    let lab = volume(40);
    let disk = lab.open("disk.cckd");
    disk.write(2 * BLOCKS, &text(1, 20 * BLOCKS));
    disk.write(300 * BLOCKS, &text(1, BLOCKS));
    disk.close();
    for (depth, misses) in [(0, 20), (4, 2)] {
        let disk = lab.open(&format!("disk.cckd?ra={depth}&cache=10"));
        for track in 2..22 {
            disk.read(track * BLOCKS, 4096);
            // Lets the read-ahead tasks start, as waiting for the next request would.
            lab.reactor.block_on(vdm_io::Runtime::yield_now(&*lab.reactor));
        }
        let counters = disk.device.shadow_list().counters;
        assert_eq!((counters.cache_misses, counters.cached_tracks), (misses, 10));
        disk.close();
    }
    for (tables, reads) in [(1, 6), (2, 2)] {
        let disk = lab.open(&format!("disk.cckd?l2cache={tables}"));
        for track in [4, 300, 8, 304, 12, 308] {
            disk.read(track * BLOCKS, 512);
        }
        assert_eq!(disk.device.shadow_list().files[0].traffic.l2_reads, reads);
        disk.close();
    }
}

#[test]
fn the_collector_keeps_free_space_near_six_percent_and_shrinks_the_file() {
    let lab = volume(20);
    let (disk, mut rng) = (lab.open("disk.cckd"), fastrand::Rng::with_seed(1));
    let mut expected = disk.read(0, disk.size());
    let mut rewrite = |track: usize, bytes: usize| {
        let data = [noise(rng.u64(..), bytes), vec![0; BLOCKS - bytes]].concat();
        disk.write(track * BLOCKS, &data);
        expected[track * BLOCKS..][..BLOCKS].copy_from_slice(&data);
    };
    let size_bytes = || disk.device.shadow_list().files[0].size_bytes;
    for track in 2..300 {
        rewrite(track, 30_000 + track);
    }
    disk.sync();
    let full_bytes = size_bytes();
    // These leave holes that are each too small for the last track.
    for track in (2..290).step_by(2) {
        rewrite(track, 0);
    }
    disk.sync();
    // Only the background task runs meanwhile.
    let is_tidy = || {
        let file = &disk.device.shadow_list().files[0];
        file.free_bytes * 100 <= file.size_bytes * 6
    };
    for _ in 0..6000 {
        if !is_tidy() {
            lab.reactor.block_on(lab.reactor.sleep(std::time::Duration::from_millis(10)));
        }
    }
    assert!(is_tidy() && size_bytes() < full_bytes * 6 / 10, "{}", disk.device.shadow_list());
    disk.close();
    assert!((lab.read("disk.cckd").len() as u64) < full_bytes * 6 / 10);
    lab.assert_accepted("disk.cckd");
    assert_same(&lab.contents("disk.cckd"), &expected);

    let (host, path) = (lab.host(), lab.path("disk.cckd"));
    let compacted = lab.reactor.block_on(tools::compact(&host, &path, &|_, _| ())).unwrap();
    assert!(compacted.new_bytes < compacted.old_bytes);
    assert_eq!(lab.read("disk.cckd")[536..540], [0; 4], "free space");
    lab.assert_accepted("disk.cckd");
    assert_same(&lab.contents("disk.cckd"), &expected);
}

#[test]
fn trimmed_tracks_become_holes() {
    let lab = volume(2);
    let disk = lab.open("disk.cckd");
    disk.write(2 * BLOCKS, &noise(1, 28 * BLOCKS));
    disk.sync();
    let range = ByteRange { start: 2 * BLOCKS as u64 + 512, end: disk.size() as u64 };
    lab.reactor.block_on(disk.device.trim(range)).unwrap();
    disk.sync();
    let extents = lab.reactor.block_on(disk.device.extents(range)).unwrap();
    let extents: Vec<_> =
        extents.iter().map(|extent| (extent.bytes as usize, extent.zero)).collect();
    assert_eq!(extents, [(BLOCKS - 512, false), (27 * BLOCKS, true)]);
    assert_same(&disk.read(2 * BLOCKS, BLOCKS), &noise(1, 28 * BLOCKS)[..BLOCKS]);
    disk.close();
    assert!(lab.read("disk.cckd").len() < 4 * BLOCKS);
}
