//! `admvdisk fed check`, `dump` and `rescue`, which open the devices themselves.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use vdm_cache::CacheError;
use vdm_cache::offline::{self, Progress, RescueOptions};
use vdm_io::{
    Device, DeviceError, DeviceSpec, EngineKind, OpenOptions, Reactor, ReactorOptions, Runtime,
};

use super::args::Rescue;
use super::progress::{POLL_PERIOD, advance, bytes_bar};
use crate::error::Error;
use crate::output::Output;

pub fn check(output: &mut Output, fed: &str) -> Result<(), Error> {
    let report = examine("checking", fed, offline::check_with_progress)?;
    output.report(&report, &report)?;
    if report.is_sound() { Ok(()) } else { Err(Error::FedDamaged(fed.to_owned())) }
}

pub fn dump(output: &mut Output, fed: &str) -> Result<(), Error> {
    let report =
        examine("reading", fed, async |runtime, device, _| offline::dump(runtime, device).await)?;
    output.report(&report, &report)
}

pub fn rescue(output: &mut Output, args: Rescue) -> Result<(), Error> {
    let Rescue { fed, bed, volume, force } = args;
    let report = run("rescuing", async |reactor, progress| {
        with_device(reactor, &fed.device, Access::Write, async |fed_device| {
            with_device(reactor, &bed, Access::Write, async |bed_device| {
                if bed_device.info().volatile {
                    return Err(Error::Usage(format!(
                        "{bed} would forget the data; name the real BED"
                    )));
                }
                let options = RescueOptions { volume, force };
                offline::rescue_with_progress(
                    reactor.clone(),
                    fed_device,
                    bed_device,
                    options,
                    progress,
                )
                .await
                .map_err(about(&fed.device))
            })
            .await
        })
        .await
    })?;
    output.report(&report, &report)?;
    if report.is_complete() { Ok(()) } else { Err(Error::RescueIncomplete(bed)) }
}

fn examine<T>(
    activity: &'static str,
    fed: &str,
    look: impl AsyncFnOnce(Rc<dyn Runtime>, Rc<dyn Device>, Progress) -> Result<T, CacheError>,
) -> Result<T, Error> {
    run(activity, async |reactor, progress| {
        with_device(reactor, fed, Access::Read, async |device| {
            look(reactor.clone(), device, progress).await.map_err(about(fed))
        })
        .await
    })
}

fn run<T>(
    activity: &'static str,
    work: impl AsyncFnOnce(&Rc<Reactor>, Progress) -> Result<T, Error>,
) -> Result<T, Error> {
    let reactor = Reactor::new(EngineKind::Auto, ReactorOptions { busy_poll: Duration::ZERO })?;
    let bar = bytes_bar().with_message("reading the FED's table");
    bar.enable_steady_tick(POLL_PERIOD);
    let due = Cell::new(Instant::now());
    let show = |done_bytes, total_bytes| {
        if Instant::now() >= due.get() || done_bytes == total_bytes {
            advance(&bar, activity, done_bytes, total_bytes);
            due.set(Instant::now() + POLL_PERIOD);
        }
    };
    let result = reactor.block_on(work(&reactor, &show));
    reactor.cancel_tasks();
    result
}

#[derive(PartialEq)]
enum Access {
    Read,
    Write,
}

/// Closes the device whatever happens: an image that is left open counts as crashed.
async fn with_device<T>(
    reactor: &Rc<Reactor>,
    text: &str,
    access: Access,
    work: impl AsyncFnOnce(Rc<dyn Device>) -> Result<T, Error>,
) -> Result<T, Error> {
    let device = open(reactor, text, access == Access::Read).await.map_err(device_error(text))?;
    let result = work(device.clone()).await;
    let closed = device.close().await.map_err(device_error(text));
    result.and_then(|value| closed.map(|()| value))
}

async fn open(
    reactor: &Rc<Reactor>,
    text: &str,
    read_only: bool,
) -> Result<Rc<dyn Device>, DeviceError> {
    match text.parse()? {
        DeviceSpec::Dasd(image) => Ok(vdm_dasd::open(reactor.clone(), &image, read_only).await?),
        spec => vdm_io::open(reactor, &spec, OpenOptions { read_only, create_bytes: None }).await,
    }
}

fn device_error(device: &str) -> impl FnOnce(DeviceError) -> Error {
    move |cause| Error::Device { device: device.to_owned(), cause }
}

fn about(fed: &str) -> impl FnOnce(CacheError) -> Error {
    move |cause| Error::Offline { fed: fed.to_owned(), cause: Box::new(cause) }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::fs;
    use std::path::Path;

    use clap::Parser;
    use serde_json::Value;
    use tempfile::TempDir;
    use vdm_cache::{Catalog, CreateOptions, Engine, Host, LinkOptions, Role, Settings};
    use vdm_dasd::fs::RealFileSystem;
    use vdm_dasd::tools::{self, CheckLevel, Target};
    use vdm_dasd::{ByteOrder, Format, Method, Options};
    use vdm_io::{ByteOffset, IoBuf, IoFuture};
    use vdm_protocol::policy::{Flusher, Policy};

    use super::*;
    use crate::admvdisk::{self, args::Cli};
    use crate::mock::name;

    const WRITTEN: [u8; 4096] = [0xd7; 4096];

    struct FileHost(Rc<Reactor>);

    impl Host for FileHost {
        fn open<'a>(&'a self, device: &'a str, role: Role) -> IoFuture<'a, Rc<dyn Device>> {
            let Role::Fed { create_bytes } = role else {
                return Box::pin(open(&self.0, device, false));
            };
            let options = OpenOptions { read_only: false, create_bytes };
            Box::pin(async move { vdm_io::open(&self.0, &device.parse()?, options).await })
        }

        fn save(&self, _: Catalog) -> IoFuture<'_, ()> {
            Box::pin(async { Ok(()) })
        }
    }

    /// The files `bed` and `fed` of a stopped volume, whose first block is only in the cache.
    fn stopped_while_dirty() -> TempDir {
        let dir = tempfile::tempdir().unwrap();
        let bed = dir.path().join("bed");
        fs::write(&bed, vec![0; 1 << 20]).unwrap();
        leave_dirty(dir.path(), &bed.display().to_string());
        dir
    }

    fn leave_dirty(dir: &Path, bed: &str) {
        let prepare = async |reactor: &Rc<Reactor>, _: Progress<'_>| {
            let engine = Engine::new(
                reactor.clone(),
                Rc::new(FileHost(reactor.clone())),
                Settings::default(),
            );
            let db = name("db");
            engine
                .create(
                    db.clone(),
                    bed.to_owned(),
                    CreateOptions { cached: true, read_only: false },
                )
                .await
                .unwrap();
            let options = LinkOptions {
                fed: dir.join("fed").display().to_string(),
                size_bytes: Some(4 << 20),
                block_bytes: None,
                mirror: None,
                force: false,
            };
            engine.link(&db, options).await.unwrap();
            engine
                .modify(&db, Policy { flusher_type: Flusher::None, ..Policy::default() })
                .await
                .unwrap();
            let mut data = IoBuf::zeroed(WRITTEN.len());
            data.copy_from_slice(&WRITTEN);
            engine.volume(&db).unwrap().write(ByteOffset(0), data.share()).await.unwrap();
            engine.shutdown().await.unwrap();
            Ok(())
        };
        run("preparing", prepare).unwrap();
    }

    fn fed(dir: &Path, line: &str) -> (u8, Value) {
        let line = format!("admvdisk --control DIR/absent --json fed {line}");
        let words = line.split(' ').map(|word| word.replace("DIR", dir.to_str().unwrap()));
        let mut stdout = Vec::new();
        let status = admvdisk::run(Cli::parse_from(words), &mut stdout);
        (status, serde_json::from_slice(&stdout).unwrap())
    }

    #[test]
    fn dirty_data_is_listed_and_rescued_with_no_daemon() {
        let dir = stopped_while_dirty();
        let (dir, bed) = (dir.path(), || fs::read(dir.path().join("bed")).unwrap());
        assert_eq!(fed(dir, "check DIR/fed").0, 0);
        assert_eq!(fed(dir, "dump DIR/fed").1["volumes"][0]["dirty_bytes"], 4096);
        assert_eq!(fed(dir, "rescue DIR/fed --bed mem:1M --force").0, 2);
        assert!(!bed().starts_with(&WRITTEN));
        assert_eq!(fed(dir, "rescue DIR/fed --bed DIR/bed").0, 0);
        assert!(bed().starts_with(&WRITTEN));
    }

    #[test]
    fn a_rescue_leaves_a_hercules_image_closed_and_sound() {
        let dir = tempfile::tempdir().unwrap();
        let path = |file: &str| dir.path().join(file);
        let convert = |from: &str, to: &str, format| {
            let converting = async |reactor: &Rc<Reactor>, progress: Progress<'_>| {
                let host = tools::Host { runtime: reactor.clone(), fs: Rc::new(RealFileSystem) };
                let source = Options::new(path(from));
                let report =
                    tools::check(&host, source.clone(), CheckLevel::Contents, false, progress)
                        .await
                        .unwrap();
                assert!(report.sound && report.files[0].notes.is_empty(), "{report:?}");
                let target = Target {
                    path: path(to),
                    format,
                    method: Method::Zlib,
                    level: None,
                    order: ByteOrder::Little,
                    part_bytes_max: None,
                };
                tools::convert(&host, source, &target, progress).await.unwrap();
                Ok(fs::read(path(to)).unwrap())
            };
            run("converting", converting).unwrap()
        };
        let mut expected = vec![0x11; 1 << 20];
        fs::write(path("first.fba"), &expected).unwrap();
        convert("first.fba", "bed.cfba", Format::Cfba);
        leave_dirty(dir.path(), &format!("dasd:{}", path("bed.cfba").display()));
        assert!(convert("bed.cfba", "before.fba", Format::Fba) == expected);

        let (status, report) = fed(dir.path(), "rescue DIR/fed --bed dasd:DIR/bed.cfba");
        assert_eq!((status, report["written_bytes"].as_u64()), (0, Some(4096)), "{report}");
        expected[..WRITTEN.len()].copy_from_slice(&WRITTEN);
        assert!(convert("bed.cfba", "after.fba", Format::Fba) == expected);
    }

    #[test]
    fn checking_and_rescuing_report_their_progress() {
        let dir = stopped_while_dirty();
        let seen = RefCell::new(Vec::new());
        let note = |done_bytes, total_bytes| seen.borrow_mut().push((done_bytes, total_bytes));
        let work = async |reactor: &Rc<Reactor>, _: Progress<'_>| {
            let path = |file| dir.path().join(file).display().to_string();
            let fed = open(reactor, &path("fed"), false).await.unwrap();
            let bed = open(reactor, &path("bed"), false).await.unwrap();
            offline::check_with_progress(reactor.clone(), fed.clone(), &note).await.unwrap();
            assert_eq!(seen.take(), [(4096, 4096)]);
            offline::rescue_with_progress(
                reactor.clone(),
                fed,
                bed,
                RescueOptions::default(),
                &note,
            )
            .await
            .unwrap();
            assert_eq!(seen.take(), [(4096, 4096)]);
            Ok(())
        };
        run("testing", work).unwrap();
    }

    #[test]
    fn damage_fails_both_the_check_and_the_rescue() {
        let dir = stopped_while_dirty();
        let path = dir.path().join("fed");
        let mut bytes = fs::read(&path).unwrap();
        let slot = bytes.chunks(4096).position(|block| block == WRITTEN).unwrap();
        bytes[slot * 4096] ^= 1;
        fs::write(&path, bytes).unwrap();
        let (status, report) = fed(dir.path(), "check DIR/fed");
        assert_eq!((status, report["damaged_dirty_buffers_count"].as_u64()), (1, Some(1)));
        let (status, report) = fed(dir.path(), "rescue DIR/fed --bed DIR/bed");
        assert_eq!((status, report["written_bytes"].as_u64()), (1, Some(0)));
    }
}
