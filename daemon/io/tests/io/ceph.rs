//! Ceph images. `tests/ceph/run` starts a cluster and runs these.

use std::process::Command;

use futures_util::future::join;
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

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_namespaces_snapshots_and_options_are_named_as_in_qemu() {
    on_both_engines(async |reactor| {
        let space = format!("rbd/space-{}", reactor.engine_kind());
        run(&mut rbd(&format!("namespace create {space}")));
        run(&mut rbd(&format!("create --size 2M {space}/image")));
        let conf = std::env::var("CEPH_CONF").unwrap();
        let head =
            open(&reactor, &format!("rbd:{space}/image:id=tester:conf={conf}")).await.unwrap();
        write(&*head, 0, &[1; 512]).await.unwrap();
        head.sync().await.unwrap();
        head.set_holder(Some("host".into())).await.unwrap();
        run(&mut rbd(&format!("snap create {space}/image@first")));

        let snapshot = open(&reactor, &format!("rbd:{space}/image@first")).await.unwrap();
        let before = snapshot.fingerprint().await.unwrap();
        assert_ne!(before.identity, head.fingerprint().await.unwrap().identity);
        write(&*head, 0, &[2; 512]).await.unwrap();
        assert_eq!(read(&*snapshot, 0, 512).await.unwrap(), [1; 512]);
        assert_eq!(snapshot.fingerprint().await, Ok(before));
        assert_eq!(snapshot.holder().await, Ok(None));
        assert_eq!(write(&*snapshot, 0, &[3; 512]).await, Err(DeviceError::ReadOnly));
        snapshot.close().await.unwrap();
        head.close().await.unwrap();

        for (suffix, complaint) in [
            ("@absent", "its snapshot"),
            (":conf=/absent", "no usable ceph.conf"),
            (":no_such_setting=1", "does not take no_such_setting"),
        ] {
            let refusal =
                open(&reactor, &format!("rbd:{space}/image{suffix}")).await.err().unwrap();
            assert!(refusal.to_string().contains(complaint), "{refusal}");
        }
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_clones_and_copies_do_not_inherit_the_holder() {
    on_both_engines(async |reactor| {
        let (name, text) = create(&reactor, "parent", "--size 2M");
        // All that version 0.1.0 sets.
        run(&mut rbd(&format!("image-meta set {name} vdmcache.holder host")));
        let parent = open(&reactor, &text).await.unwrap();
        write(&*parent, 0, &[1; 512]).await.unwrap();
        parent.sync().await.unwrap();
        run(&mut rbd(&format!("snap create {name}@base")));
        for command in ["clone --rbd-default-clone-format 2", "cp"] {
            let child = format!("{name}-{}", &command[..2]);
            run(&mut rbd(&format!("{command} {name}@base {child}")));
            let device = open(&reactor, &format!("rbd:{child}")).await.unwrap();
            assert_eq!(device.holder().await, Ok(None));
            assert_eq!(read(&*device, 0, 512).await.unwrap(), [1; 512]);
            run(&mut rbd(&format!("image-meta set {child} vdmcache.holder older")));
            assert_eq!(device.holder().await, Ok(Some("older".into())));
            device.set_holder(Some("host".into())).await.unwrap();
            assert_eq!(device.holder().await, Ok(Some("host".into())));
            device.close().await.unwrap();
        }
        assert_eq!(parent.holder().await, Ok(Some("host".into())));
        parent.close().await.unwrap();
    });
}

#[test]
#[ignore = "needs the cluster of tests/ceph/run"]
fn ceph_pools_that_stall_can_be_closed_and_are_opened_again_when_they_return() {
    let ceph = |line: &str| run(Command::new("ceph").args(line.split(' ')));
    run(&mut rbd("ls"));
    ceph("osd pool create stalling 1");
    run(&mut rbd("create --size 2M stalling/image"));
    let reactor = Reactor::new(vdm_io::EngineKind::Auto, Default::default()).unwrap();
    reactor.block_on(async {
        let text = "rbd:stalling/image";
        let device = open(&reactor, text).await.unwrap();
        // With one OSD, the pool then lacks the copies that it needs to answer.
        ceph("osd pool set stalling size 2");
        ceph("osd pool set stalling min_size 2");
        let second = std::time::Duration::from_secs(1);
        while reactor.timeout(5 * second, write(&*device, 0, &[1; 512])).await.is_some() {}
        let closing = join(write(&*device, 0, &[2; 512]), device.close());
        let (closed, reopened) = join(closing, open(&reactor, text)).await;
        assert_eq!(closed, (Err(DeviceError::ShuttingDown), Ok(())));
        assert!(matches!(reopened, Err(DeviceError::Missing(_))), "{:?}", reopened.err());

        ceph("osd pool set stalling min_size 1");
        let mut reopened = open(&reactor, text).await;
        for _ in 0..5 {
            if reopened.is_err() {
                reopened = open(&reactor, text).await;
            }
        }
        let device = reopened.unwrap();
        write(&*device, 0, &[3; 512]).await.unwrap();
        reactor.sleep(second).await;
        assert_eq!(read(&*device, 0, 512).await.unwrap(), [3; 512]);
        device.close().await.unwrap();
    });
}
