//! Files, block devices and mapped files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use futures_util::future::{join, join_all};
use vdm_io::{ByteOffset, ByteRange, DeviceError, OpenOptions, ZeroMode};

use crate::contract::{exercise, hole_bytes, read, write};
use crate::support::{Loop, Mount, READ_ONLY, Scratch, on_both_engines, open, open_with, run};

const SIZE: u64 = 2 << 20;

fn create(bytes: u64) -> OpenOptions {
    OpenOptions { read_only: false, create_bytes: Some(bytes) }
}

fn tmpfs() -> Scratch {
    Scratch(tempfile::tempdir_in("/dev/shm").unwrap())
}

#[test]
fn files_and_mapped_files_keep_the_contract() {
    on_both_engines(async |reactor| {
        for (scratch, prefix) in
            [(Scratch::new(), ""), (tmpfs(), ""), (Scratch::new(), "pmem:"), (tmpfs(), "pmem:")]
        {
            let path = scratch.file("disk", SIZE + 512);
            let device = open(&reactor, &format!("{prefix}{path}")).await.unwrap();
            assert_eq!(device.read_now(ByteOffset(0), &mut [0; 512]), prefix == "pmem:");
            let model = exercise(&*device).await;
            device.close().await.unwrap();
            assert!(fs::read(&path).unwrap() == model);
            assert_eq!(read(&*device, 0, 512).await, Err(DeviceError::ShuttingDown));
        }
    });
}

/// `VDM_TEST_DAX` names a file to create on a DAX mount, or a /dev/daxN.M to overwrite.
#[test]
#[ignore = "needs DAX memory"]
fn dax_memory_keeps_the_contract() {
    let path = std::env::var("VDM_TEST_DAX").unwrap();
    let text = format!("pmem:{path}");
    on_both_engines(async |reactor| {
        let device = open_with(&reactor, &text, create(SIZE)).await.unwrap();
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let flags =
            maps.split_once(&path).unwrap().1.lines().find(|line| line.starts_with("VmFlags"));
        assert!(flags.unwrap().contains(" sf"), "the mapping is not synchronous: {flags:?}");
        let model = exercise(&*device).await;
        device.fingerprint().await.unwrap();
        device.close().await.unwrap();
        let device = open_with(&reactor, &text, READ_ONLY).await.unwrap();
        assert!(read(&*device, 0, model.len()).await.unwrap() == model);
        device.close().await.unwrap();
    });
}

#[test]
fn loop_devices_keep_the_contract_with_either_sector_size() {
    on_both_engines(async |reactor| {
        for sector_bytes in [512, 4096] {
            let scratch = Scratch::new();
            let backing = scratch.file("disk", SIZE);
            let Some(disk) = Loop::over(&backing, sector_bytes) else { return };
            let device = open(&reactor, &disk.0).await.unwrap();
            assert_eq!(device.info().sector_bytes, sector_bytes);
            let before = device.fingerprint().await.unwrap();
            let model = exercise(&*device).await;
            assert!(fs::read(&backing).unwrap() == model);
            let after = device.fingerprint().await.unwrap();
            assert_ne!(before.change_stamp, after.change_stamp);
            device.close().await.unwrap();

            // Under another name, as after a reboot.
            let renamed = Loop::over(&backing, sector_bytes).unwrap();
            let device = open(&reactor, &renamed.0).await.unwrap();
            assert_eq!(device.fingerprint().await.unwrap(), after);
            assert_eq!(before.identity, after.identity);
        }
    });
}

#[test]
fn a_file_system_on_large_sectors_is_locked_and_its_files_take_small_io() {
    let scratch = Scratch::new();
    let Some(disk) = Loop::over(&scratch.file("disk", 32 << 20), 4096) else { return };
    run(Command::new("mke2fs").args(["-q", "-t", "ext4", "-b", "4096", &disk.0]));
    let Some(mount) = Mount::new(&[&disk.0], scratch.path("mount")) else { return };
    on_both_engines(async |reactor| {
        for (size, sector_bytes) in [(SIZE, 4096), (SIZE + 512, 512)] {
            let path = format!("{}/{size}", mount.0);
            let device = open_with(&reactor, &path, create(size)).await.unwrap();
            assert_eq!(device.info().sector_bytes, sector_bytes);
            assert!(exercise(&*device).await == fs::read(&path).unwrap());
        }
        assert!(matches!(open(&reactor, &disk.0).await, Err(DeviceError::Busy(_))));
    });
}

#[test]
fn a_failed_sync_keeps_failing_after_the_cause_has_gone() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let small = ["-t", "tmpfs", "-o", "size=1m", "tmpfs"];
        let Some(mount) = Mount::new(&small, scratch.path("small")) else { return };
        let Some(disk) = Loop::over(&scratch.file("small/disk", SIZE), 512) else { return };
        let device = open(&reactor, &disk.0).await.unwrap();
        device.set_direct(false).await.unwrap();
        write(&*device, 0, &[1; SIZE as usize]).await.unwrap();
        assert!(join_all([device.sync(), device.sync()]).await.iter().all(Result::is_err));
        run(Command::new("mount").args(["-o", "remount,size=8m", &mount.0]));
        assert!(device.sync().await.is_err());
        device.close().await.unwrap();
        open(&reactor, &disk.0).await.unwrap().sync().await.unwrap();
    });
}

#[test]
fn a_full_file_system_is_an_error_and_leaves_no_new_file() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let small = ["-t", "tmpfs", "-o", "size=1m", "tmpfs"];
        let Some(_mount) = Mount::new(&small, scratch.path("small")) else { return };
        let refused = open_with(&reactor, &scratch.path("small/new"), create(SIZE)).await;
        assert!(matches!(refused, Err(DeviceError::NoSpace(_))));
        assert!(!fs::exists(scratch.path("small/new")).unwrap());

        let sparse = scratch.file("small/sparse", SIZE);
        let device = open(&reactor, &sparse).await.unwrap();
        let overfull = write(&*device, 0, &[1; SIZE as usize]).await;
        assert!(matches!(overfull, Err(DeviceError::NoSpace(_))), "{overfull:?}");
        device.close().await.unwrap();
        let mapped = open(&reactor, &format!("pmem:{sparse}")).await.unwrap();
        assert!(write(&*mapped, 0, &[2; SIZE as usize]).await.is_err());
    });
}

#[test]
fn a_new_file_is_private_and_allocated_and_an_old_one_is_kept() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        for path in [scratch.path("missing"), scratch.file("empty", 0)] {
            let device = open_with(&reactor, &path, create(SIZE)).await.unwrap();
            let metadata = fs::metadata(&path).unwrap();
            assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o600, SIZE));
            assert!(metadata.blocks() * 512 >= SIZE);
            write(&*device, 0, &[5; 512]).await.unwrap();
            device.close().await.unwrap();
            let device = open_with(&reactor, &path, create(2 * SIZE)).await.unwrap();
            assert_eq!(device.info().size_bytes, SIZE);
            assert_eq!(read(&*device, 0, 512).await.unwrap(), [5; 512]);
        }
        assert!(matches!(open(&reactor, &scratch.path("no")).await, Err(DeviceError::Missing(_))));
        assert!(matches!(open(&reactor, &scratch.path("")).await, Err(DeviceError::Invalid(_))));
        let ragged = open(&reactor, &scratch.file("ragged", 1300)).await.unwrap();
        assert_eq!(ragged.info().size_bytes, 1024);
    });
}

#[test]
fn only_readers_share_a_file() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let (written, shared) = (scratch.file("written", SIZE), scratch.file("shared", SIZE));
        let writer = open(&reactor, &written).await.unwrap();
        let reader = || open_with(&reactor, &shared, READ_ONLY);
        let readers = join(reader(), reader()).await;
        let readers = [readers.0.unwrap(), readers.1.unwrap()];
        assert_eq!(write(&*readers[1], 0, &[0; 512]).await, Err(DeviceError::ReadOnly));
        let (mapped, plain) = (format!("pmem:{written}"), OpenOptions::default());
        let rivals = [(&written, plain), (&written, READ_ONLY), (&mapped, plain), (&shared, plain)];
        for rival in join_all(rivals.map(|(text, how)| open_with(&reactor, text, how))).await {
            assert!(matches!(rival, Err(DeviceError::Busy(_))));
        }
        writer.close().await.unwrap();
        let writer = open(&reactor, &mapped).await.unwrap();
        writer.close().await.unwrap();
        open(&reactor, &written).await.unwrap();
    });
}

#[test]
fn a_shrunken_file_gives_errors_and_does_not_grow_again() {
    on_both_engines(async |reactor| {
        for prefix in ["", "pmem:"] {
            let scratch = Scratch::new();
            let path = scratch.file("disk", SIZE);
            let device = open(&reactor, &format!("{prefix}{path}")).await.unwrap();
            write(&*device, 0, &[3; 4096]).await.unwrap();
            File::options().write(true).open(&path).unwrap().set_len(8192).unwrap();
            assert!(matches!(read(&*device, 4096, 8192).await, Err(DeviceError::Io(_))));
            assert!(matches!(write(&*device, 16384, &[1; 512]).await, Err(DeviceError::Io(_))));
            let tail = ByteRange { start: 8192, end: SIZE };
            assert!(device.zero(tail, ZeroMode::default()).await.is_err());
            assert!(device.extents(tail).await.is_err());
            assert!(device.sync().await.is_err());
            assert_eq!(fs::metadata(&path).unwrap().len(), 8192);
            assert_eq!(read(&*device, 0, 4096).await.unwrap(), [3; 4096]);
        }
    });
}

#[test]
fn zeroing_frees_space_unless_told_to_keep_it() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let path = scratch.file("disk", SIZE);
        let device = open(&reactor, &path).await.unwrap();
        let all = ByteRange { start: 0, end: SIZE };
        write(&*device, 0, &[1; SIZE as usize]).await.unwrap();
        assert_eq!(hole_bytes(&*device).await, 0);
        device.zero(all, ZeroMode { no_hole: true, fast_only: false }).await.unwrap();
        assert!(fs::metadata(&path).unwrap().blocks() * 512 >= SIZE);
        device.zero(all, ZeroMode::default()).await.unwrap();
        assert!(fs::metadata(&path).unwrap().blocks() * 512 < SIZE / 8);
        assert_eq!(hole_bytes(&*device).await, SIZE);
    });
}

#[test]
fn the_fingerprint_notices_writes_and_swaps_but_not_use() {
    on_both_engines(async |reactor| {
        for (scratch, prefix) in
            [(Scratch::new(), ""), (Scratch::new(), "pmem:"), (tmpfs(), "pmem:")]
        {
            let path = scratch.path("disk");
            let text = format!("{prefix}{path}");
            let device = open_with(&reactor, &text, create(SIZE)).await.unwrap();
            let first = device.fingerprint().await.unwrap();
            write(&*device, 0, &[1; 512]).await.unwrap();
            let second = device.fingerprint().await.unwrap();
            assert_eq!(first.identity, second.identity);
            assert_ne!(first.change_stamp, second.change_stamp);
            device.close().await.unwrap();

            let reopened = async || {
                let device = open(&reactor, &text).await.unwrap();
                read(&*device, 0, 4096).await.unwrap();
                device.fingerprint().await.unwrap()
            };
            assert_eq!(reopened().await, second);
            File::options().write(true).open(&path).unwrap().write_all_at(&[2], 0).unwrap();
            assert_ne!(reopened().await.change_stamp, second.change_stamp);
            fs::rename(scratch.file("other", SIZE), &path).unwrap();
            let has_birth_time = fs::metadata(&path).unwrap().created().is_ok();
            assert_eq!(reopened().await.identity != second.identity, has_birth_time);
        }
    });
}

#[test]
fn a_cut_is_not_hidden_by_the_writes_that_follow_it() {
    on_both_engines(async |reactor| {
        for offset in [SIZE / 2, SIZE - 512] {
            let scratch = Scratch::new();
            let path = scratch.file("disk", SIZE);
            let device = open(&reactor, &path).await.unwrap();
            let cutter = File::options().write(true).open(&path).unwrap();
            write(&*device, 8192, &[3; 512]).await.unwrap();
            cutter.set_len(4096).unwrap();
            let _unmeasured = write(&*device, offset, &[1; 512]).await;
            assert!(read(&*device, 8192, 512).await.is_err());
            assert!(device.sync().await.is_err());
            cutter.set_len(SIZE).unwrap();
            assert!(device.sync().await.is_err());
        }
    });
}

#[test]
fn syncs_fail_once_a_file_is_deleted_or_replaced_but_not_when_it_is_moved() {
    type Mishap = fn(&str, &str);
    let replace: Mishap = |path, other| {
        fs::copy(path, other).unwrap();
        fs::rename(other, path).unwrap();
    };
    let replace_with_backup: Mishap = |path, other| {
        fs::rename(path, other).unwrap();
        fs::copy(other, path).unwrap();
    };
    let mishaps: [(Mishap, _); 4] = [
        (replace, Some("replaced")),
        (replace_with_backup, Some("replaced")),
        (|path, _| fs::remove_file(path).unwrap(), Some("deleted")),
        (|path, other| fs::rename(path, other).unwrap(), None),
    ];
    on_both_engines(async |reactor| {
        for (mishap, complaint) in mishaps {
            for (scratch, prefix) in
                [(Scratch::new(), ""), (Scratch::new(), "pmem:"), (tmpfs(), "pmem:")]
            {
                let path = scratch.file("disk", SIZE);
                let device = open(&reactor, &format!("{prefix}{path}")).await.unwrap();
                write(&*device, 0, &[3; 512]).await.unwrap();
                mishap(&path, &scratch.path("other"));
                match (device.sync().await, complaint) {
                    (Ok(()), None) => continue,
                    (Err(DeviceError::Io(text)), Some(word)) if text.contains(word) => {}
                    outcome => panic!("{prefix}{path}: {outcome:?}"),
                }
                let _ = fs::rename(scratch.path("other"), &path);
                assert!(device.sync().await.is_err());
                assert_eq!(read(&*device, 0, 512).await.unwrap(), [3; 512]);
            }
        }
    });
}

#[test]
fn containers_are_named_in_a_warning_and_still_read_as_they_are() {
    let scratch = Scratch::new();
    let mut images = Vec::new();
    for (options, name) in [
        ("qcow2", "qcow2"),
        ("qcow", "qcow "),
        ("qed", "QED"),
        ("vmdk", "VMDK"),
        ("vdi", "VDI"),
        ("vhdx", "VHDX"),
        ("vpc", "VHD "),
        ("vpc -o subformat=fixed", "VHD "),
        ("parallels", "Parallels"),
    ] {
        let path = scratch.path(&format!("image{}", images.len()));
        run(Command::new("qemu-img")
            .args(["create", "-q", "-f"])
            .args(options.split(' '))
            .args([&path, "4M"]));
        images.push((path, name));
    }
    let raw = scratch.path("raw");
    fs::write(&raw, crate::support::noise(1, 8192)).unwrap();
    for (program, suffix) in [("gzip", "gz"), ("xz", "xz"), ("zstd", "zst")] {
        run(Command::new(program).args(["-k", &raw]));
        images.push((format!("{raw}.{suffix}"), program));
    }
    on_both_engines(async |reactor| {
        for (path, name) in &images {
            let device = open(&reactor, path).await.unwrap();
            let warnings = device.warnings();
            assert!(warnings.concat().contains(&format!(" {name}")), "{name}: {warnings:?}");
            assert!(fs::read(path).unwrap().starts_with(&read(&*device, 0, 512).await.unwrap()));
            device.close().await.unwrap();
        }
        assert_eq!(open(&reactor, &raw).await.unwrap().warnings(), [""; 0]);
    });
}

#[test]
fn a_loop_device_with_no_size_is_missing() {
    let scratch = Scratch::new();
    let Some(disk) = Loop::over(&scratch.file("empty", 0), 512) else { return };
    on_both_engines(async |reactor| {
        assert!(matches!(open(&reactor, &disk.0).await, Err(DeviceError::Missing(_))));
    });
}
