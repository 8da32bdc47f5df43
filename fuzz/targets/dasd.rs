//! Damaged Hercules images. Nothing may panic or hang, and one that checks as sound must be readable,
//! and whatever `convert` makes of it must be sound.

#![no_main]

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::LazyLock;

use vdm_dasd::fs::SimFileSystem;
use vdm_dasd::tools::{self, CheckLevel, Host, Scope, Target};
use vdm_dasd::{ByteOrder, DasdDevice, Format, Method, Options};
use vdm_fuzz::{Edit, edited};
use vdm_io::sim::Sim;
use vdm_io::{ByteOffset, Device, IoBuf};

const HEADS: u32 = 10;
const TRACK_BYTES: u32 = 4096;
const READ_BYTES_MAX: u64 = 128 << 10;

fn plain_ckd() -> Vec<u8> {
    let mut image =
        [*b"CKD_", *b"P370", HEADS.to_le_bytes(), TRACK_BYTES.to_le_bytes(), [0x11, 0, 0, 0]]
            .concat();
    image.resize(512, 0);
    for head in 0..HEADS as u8 {
        let mut track = vec![0, 0, 0, 0, head];
        for (record, bytes) in [(0, 8), (1, 20 * head + 1)] {
            track.extend([0, 0, 0, head, record, 0, 0, bytes]);
            track.extend(vec![record; bytes.into()]);
        }
        track.extend([0xff; 8]);
        track.resize(TRACK_BYTES as usize, 0);
        image.extend(track);
    }
    image
}

type Files = Vec<(PathBuf, Vec<u8>)>;

fn machine(files: Files) -> (Rc<Sim>, Rc<SimFileSystem>, Host) {
    let sim = Sim::new(0);
    let fs = SimFileSystem::new(&sim);
    for (path, bytes) in files {
        fs.put(path, bytes);
    }
    (sim.clone(), fs.clone(), Host { runtime: sim.runtime(), fs })
}

fn options(more: &str) -> Options {
    format!("image?sf=shadow*&{more}").parse().unwrap()
}

fn target(path: &str, format: Format, method: Method, order: ByteOrder) -> Target {
    Target { path: path.into(), format, method, level: None, order, part_bytes_max: None }
}

async fn open(host: &Host, more: &str, read_only: bool) -> Option<Rc<DasdDevice>> {
    DasdDevice::open(host.runtime.clone(), host.fs.clone(), options(more), read_only).await.ok()
}

/// A valid image. With `has_shadow`, also a shadow, which has free space and a sidecar.
fn sample(format: Format, method: Method, order: ByteOrder, has_shadow: bool) -> Files {
    let plain = if format.is_fba() { vec![7; 128 << 10] } else { plain_ckd() };
    let (sim, fs, host) = machine(vec![("plain".into(), plain)]);
    let work = async move {
        let target = target("image", format, method, order);
        tools::convert(&host, Options::new("plain"), &target, &|_, _| ()).await.unwrap();
        if has_shadow {
            let device = open(&host, "ro&view=tracks", false).await.unwrap();
            for sector in [9, 18, 10, 27] {
                let data = IoBuf::copy_of(&[sector as u8; 512]).share();
                device.write(ByteOffset(sector * 512), data).await.unwrap();
                device.sync().await.unwrap();
            }
            device.close().await.unwrap();
        }
    };
    sim.run(work).unwrap();
    let names = fs.names().into_iter().filter(|name| *name != *"plain");
    names.map(|name| (name.clone(), fs.get(name).unwrap())).collect()
}

static SAMPLES: LazyLock<Vec<Files>> = LazyLock::new(|| {
    vec![
        sample(Format::Ckd, Method::None, ByteOrder::Little, false),
        sample(Format::Cckd, Method::None, ByteOrder::Little, false),
        sample(Format::Cckd, Method::Bzip2, ByteOrder::Big, false),
        sample(Format::Cckd64, Method::Zlib, ByteOrder::Little, false),
        sample(Format::Cfba, Method::Zlib, ByteOrder::Little, false),
        sample(Format::Cfba64, Method::Zlib, ByteOrder::Big, false),
        sample(Format::Cckd, Method::Zlib, ByteOrder::Little, true),
        sample(Format::Cckd64, Method::None, ByteOrder::Big, true),
    ]
});

/// Reads the start of the volume and writes some of it back. `None` if it does not open.
async fn use_volume(host: &Host, view: &str, read_only: bool) -> Option<bool> {
    let device = open(host, view, read_only).await?;
    let buffer = IoBuf::recycled(device.info().size_bytes.min(READ_BYTES_MAX) as usize);
    let read = device.read(ByteOffset(0), buffer).await;
    let readable = read.is_ok();
    if let (Ok(data), false) = (read, read_only) {
        let some = data.share().slice(0..8192.min(device.info().size_bytes as usize));
        let _may_fail = (device.write(ByteOffset(0), some).await, device.sync().await);
    }
    let _may_fail = device.close().await;
    Some(readable)
}

/// An edit can claim millions of empty tracks, and walking them finds nothing new. A compressed
/// header then has to claim a lookup table for each 256.
fn is_huge(file: &[u8]) -> bool {
    let Some(tables) = file.get(516..520).filter(|_| file[4] != b'P') else { return false };
    let tables = tables.try_into().unwrap();
    u32::from_le_bytes(tables).min(u32::from_be_bytes(tables)) > 2
}

async fn is_sound(host: &Host, repair: bool) -> bool {
    let report = tools::check(host, options(""), CheckLevel::Contents, repair, &|_, _| ()).await;
    report.is_ok_and(|report| report.sound)
}

async fn salvage(host: &Host, format: Format) {
    let target = target("copy", format, Method::None, ByteOrder::Little);
    let scope = Scope { errors_max: u32::MAX, shadow_template: Some("c*".into()), cylinders: None };
    if tools::convert_scope(host, options(""), &target, &scope, &|_, _| ()).await.is_ok() {
        let copy = "copy?sf=c*".parse().unwrap();
        let report =
            tools::check(host, copy, CheckLevel::Contents, false, &|_, _| ()).await.unwrap();
        assert!(report.sound, "{report}");
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u8, Vec<Edit>)| {
    let (kind, file, action, edits) = input;
    let mut files = SAMPLES[usize::from(kind) % SAMPLES.len()].clone();
    let format = if files[0].1.starts_with(b"FBA") { Format::Cfba64 } else { Format::Cckd64 };
    let file = usize::from(file) % files.len();
    files[file].1 = edited(&files[file].1, &edits);
    let is_huge = is_huge(&files[file].1);
    let (sim, _, host) = machine(files);
    let work = async move {
        match action % 4 {
            _ if is_huge => _ = use_volume(&host, "view=tracks", false).await,
            0 => {
                let _may_fail = tools::info(&host, options("")).await.map(|info| info.to_string());
                use_volume(&host, "view=blocks", true).await;
            }
            1 => salvage(&host, format).await,
            action => {
                let sound = is_sound(&host, action == 2).await;
                assert!(sound || !edits.is_empty());
                let readable = use_volume(&host, "view=tracks", false).await;
                assert!(!sound || readable != Some(false), "it is sound but cannot be read");
            }
        }
    };
    sim.run(work).unwrap();
    sim.kill_tasks();
});
