//! What is special about a file that holds a cache.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use vdm_io::{ByteRange, Device, Reactor, ZeroMode};

use crate::contract::{exercise, read, write};
use crate::support::{Loop, Mount, Scratch, noise, on_both_engines, run};

const SIZE: u64 = 32 << 20;
const ALL: ByteRange = ByteRange { start: 0, end: SIZE };

async fn open_fed(reactor: &Rc<Reactor>, text: &str, bytes: Option<u64>) -> Rc<dyn Device> {
    vdm_io::open_fed(reactor, &text.parse().unwrap(), bytes).await.unwrap()
}

/// Runs `test` in an empty file system of this kind.
fn on_file_system(kind: &str, megabytes: u64, test: impl FnOnce(&str)) {
    let scratch = Scratch::new();
    let Some(disk) = Loop::over(&scratch.file("disk", megabytes << 20), 512) else { return };
    run(Command::new(format!("mkfs.{kind}")).args(["-q", &disk.0]));
    let Some(mount) = Mount::new(&[&disk.0], scratch.path("mount")) else { return };
    test(&mount.0);
}

async fn until_all_is_written(reactor: &Reactor, path: &str) {
    for _ in 0..3600 {
        if !run(Command::new("filefrag").args(["-sv", path])).contains("unwritten") {
            return;
        }
        reactor.sleep(Duration::from_millis(50)).await;
    }
    panic!("{path} keeps its unwritten extents");
}

#[test]
fn a_new_file_is_initialised_around_its_data_and_stays_so() {
    for (kind, megabytes) in [("ext4", 128), ("xfs", 320), ("btrfs", 256)] {
        on_file_system(kind, megabytes, |directory| {
            on_both_engines(async |reactor| {
                let path = format!("{directory}/{}", reactor.engine_kind());
                let mut model = vec![0; SIZE as usize];
                // Closed and opened again with the work half done, and raced by writes throughout.
                for round in 0..4 {
                    let device = open_fed(&reactor, &path, Some(SIZE)).await;
                    device.set_direct(round % 2 == 0).await.unwrap();
                    let mut random = fastrand::Rng::with_seed(round);
                    for batch in 0..8 {
                        let data = noise(round * 8 + batch, 4096);
                        let blocks = (round + 1) * SIZE / 4 / 4096;
                        let offsets = [(); 8].map(|()| random.u64(..blocks) * 4096);
                        for written in join_all(offsets.map(|at| write(&*device, at, &data))).await
                        {
                            written.unwrap();
                        }
                        for at in offsets {
                            model[at as usize..][..4096].copy_from_slice(&data);
                        }
                    }
                    device.close().await.unwrap();
                }
                let device = open_fed(&reactor, &path, None).await;
                until_all_is_written(&reactor, &path).await;
                assert!(read(&*device, 0, SIZE as usize).await.unwrap() == model, "{kind}");

                device.trim(ALL).await.unwrap();
                device.zero(ALL, ZeroMode::default()).await.unwrap();
                device.close().await.unwrap();
                until_all_is_written(&reactor, &path).await;
                assert!(fs::metadata(&path).unwrap().blocks() * 512 >= SIZE);
                assert!(fs::read(&path).unwrap() == vec![0; SIZE as usize]);
            });
        });
    }
}

#[test]
fn fed_files_keep_the_contract_and_their_space() {
    on_both_engines(async |reactor| {
        for prefix in ["", "pmem:"] {
            let scratch = Scratch::new();
            let path = scratch.path("fed");
            let device = open_fed(&reactor, &format!("{prefix}{path}"), Some(2 << 20)).await;
            exercise(&*device).await;
            device.trim(ByteRange { start: 0, end: 2 << 20 }).await.unwrap();
            assert!(fs::metadata(&path).unwrap().blocks() * 512 >= 2 << 20);
        }
    });
}

#[test]
fn a_sparse_file_gets_space_only_near_its_writes() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let path = scratch.file("fed", SIZE);
        let device = open_fed(&reactor, &path, None).await;
        write(&*device, 0, &[1; 4096]).await.unwrap();
        reactor.sleep(Duration::from_millis(500)).await;
        assert!(fs::metadata(&path).unwrap().blocks() * 512 < SIZE / 2);
    });
}

#[test]
fn a_block_device_is_still_discarded() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let backing = scratch.path("backing");
        fs::write(&backing, noise(1, 2 << 20)).unwrap();
        let Some(disk) = Loop::over(&backing, 512) else { return };
        let device = open_fed(&reactor, &disk.0, None).await;
        device.trim(ByteRange { start: 0, end: 2 << 20 }).await.unwrap();
        assert!(fs::metadata(&backing).unwrap().blocks() * 512 < 1 << 20);
    });
}

#[test]
fn a_file_on_a_full_btrfs_can_be_written_again_and_again() {
    on_file_system("btrfs", 200, |directory| {
        on_both_engines(async |reactor| {
            let (path, filler) = (format!("{directory}/fed"), format!("{directory}/filler"));
            let device = open_fed(&reactor, &path, Some(SIZE)).await;
            assert!(device.warnings().is_empty());
            let (file, chunk) = (File::create(&filler).unwrap(), vec![7; 1 << 20]);
            let mut end = 0;
            while file.write_all_at(&chunk, end).is_ok() {
                end += 1 << 20;
            }
            let _full = file.sync_all();
            for fill in 1..4 {
                write(&*device, 0, &vec![fill; SIZE as usize]).await.unwrap();
                device.sync().await.unwrap();
            }
            device.close().await.unwrap();

            // It has data, and so can no longer be made NOCOW.
            let old = open_fed(&reactor, &filler, None).await;
            assert!(old.warnings().concat().contains("NOCOW"));
            old.close().await.unwrap();
            drop(file);
            fs::remove_file(filler).unwrap();
            fs::remove_file(path).unwrap();
            run(Command::new("sync").args(["-f", directory]));
        });
    });
}
