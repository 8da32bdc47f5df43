//! Ceph images. `tests/ceph/run` starts a cluster and runs these.

use std::process::Command;

use vdm_io::{DeviceError, Reactor};

use crate::contract::{exercise, read, write};
use crate::support::{READ_ONLY, Scratch, on_both_engines, open, open_with, run};

fn rbd(line: &str) -> Command {
    // Without it, Ceph's tools would reach for whatever cluster this host belongs to.
    assert!(std::env::var_os("VDM_TEST_CLUSTER").is_some(), "run this through tests/ceph/run");
    let mut command = Command::new("rbd");
    command.args(line.split(' '));
    command
}

/// Returns the image's name, and its name as a device.
fn create(reactor: &Reactor, purpose: &str, options: &str) -> (String, String) {
    let name = format!("rbd/{purpose}-{}", reactor.engine_kind());
    run(&mut rbd(&format!("create {options} {name}")));
    (name.clone(), format!("rbd:{name}"))
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_images_keep_the_contract() {
    on_both_engines(async |reactor| {
        let (name, text) = create(&reactor, "contract", "--size 2M --object-size 64K");
        let device = open(&reactor, &text).await.unwrap();
        let model = exercise(&*device).await;
        device.close().await.unwrap();
        let copy = Scratch::new();
        run(rbd(&format!("export {name}")).arg(copy.path("image")));
        assert!(std::fs::read(copy.path("image")).unwrap() == model);
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_locks_are_kept_until_closed_and_the_holder_outlasts_them() {
    on_both_engines(async |reactor| {
        let (name, text) = create(&reactor, "lock", "--size 2M");
        let first = open(&reactor, &text).await.unwrap();
        assert_eq!(first.holder().await, Ok(None));
        first.set_holder(Some("host a".into())).await.unwrap();
        let refusal = open(&reactor, &text).await.err();
        assert!(matches!(refusal, Some(DeviceError::Busy(_))), "{refusal:?}");
        write(&*first, 0, &[1; 512]).await.unwrap();
        let reader = open_with(&reactor, &text, READ_ONLY).await.unwrap();
        assert_eq!(reader.holder().await, Ok(Some("host a".into())));
        reader.close().await.unwrap();
        first.close().await.unwrap();

        assert_eq!(run(&mut rbd(&format!("image-meta get {name} vdmcache.holder"))), "host a");
        let second = open(&reactor, &text).await.unwrap();
        assert_eq!(read(&*second, 0, 512).await.unwrap(), [1; 512]);
        for _ in 0..2 {
            second.set_holder(None).await.unwrap();
            assert_eq!(second.holder().await, Ok(None));
        }
        second.close().await.unwrap();
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_fingerprints_notice_other_writers_and_new_images() {
    on_both_engines(async |reactor| {
        let (name, text) = create(&reactor, "stamp", "--size 2M");
        let visit = async |writes: bool| {
            let device = open(&reactor, &text).await.unwrap();
            let before = device.fingerprint().await.unwrap();
            device.set_holder(Some("host".into())).await.unwrap();
            if writes {
                write(&*device, 0, &[1; 512]).await.unwrap();
            }
            let after = device.fingerprint().await.unwrap();
            assert_eq!(before != after, writes);
            device.close().await.unwrap();
            after
        };
        let first = visit(true).await;
        assert_eq!(visit(false).await, first);
        let second = visit(true).await;
        assert_eq!(second.identity, first.identity);
        assert_ne!(second.change_stamp, first.change_stamp);

        // Ceph records a write only if the last record is older than this interval.
        reactor.sleep(std::time::Duration::from_millis(2100)).await;
        let bench = "bench --rbd_mtime_update_interval 1 --io-type write --io-total 64K";
        run(&mut rbd(&format!("{bench} {name}")));
        assert_ne!(visit(false).await.change_stamp, second.change_stamp);

        run(&mut rbd(&format!("rm {name}")));
        create(&reactor, "stamp", "--size 2M");
        assert_ne!(visit(false).await.identity, first.identity);
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_images_that_are_missing_or_cannot_be_locked_are_refused() {
    on_both_engines(async |reactor| {
        let (_, text) = create(&reactor, "plain", "--size 2M --image-feature layering");
        let refusal = open(&reactor, &text).await.err().unwrap();
        assert!(refusal.to_string().contains("rbd feature enable"), "{refusal}");
        for text in ["rbd:rbd/absent", "rbd:absent/image"] {
            assert!(matches!(open(&reactor, text).await, Err(DeviceError::Missing(_))));
        }
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_images_that_shrink_or_lose_their_lock_give_errors() {
    on_both_engines(async |reactor| {
        let (name, text) = create(&reactor, "shrink", "--size 2M");
        let device = open(&reactor, &text).await.unwrap();
        let resize = rbd(&format!("resize --allow-shrink --size 1M {name}")).output().unwrap();
        // Some releases refuse to resize an image that is locked for good.
        let shrunk = resize.status.success();
        let across_the_end = (1 << 20) - 512;
        assert_eq!(read(&*device, across_the_end, 1024).await.is_err(), shrunk);
        let written = write(&*device, across_the_end, &[1; 1024]).await;
        assert_eq!(written.and(device.sync().await).is_err(), shrunk);

        let locks = run(&mut rbd(&format!("lock ls {name}")));
        let words: Vec<_> = locks.lines().last().unwrap().split_whitespace().collect();
        run(rbd(&format!("lock rm {name}")).args([&words[1..3].join(" "), words[0]]));
        let successor = open(&reactor, &text).await.unwrap();
        write(&*successor, 0, &[2; 512]).await.unwrap();
        assert!(write(&*device, 0, &[3; 512]).await.is_err());
        assert_eq!(read(&*successor, 0, 512).await.unwrap(), [2; 512]);
        device.close().await.unwrap();
        successor.close().await.unwrap();
    });
}
