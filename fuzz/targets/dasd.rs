//! Damaged Hercules images. Nothing may panic or hang, and one that checks as sound must be readable.

#![no_main]

use std::rc::Rc;
use std::sync::LazyLock;

use vdm_dasd::fs::SimFileSystem;
use vdm_dasd::tools::{self, CheckLevel, Host, Target};
use vdm_dasd::{ByteOrder, DasdDevice, Format, Method, Options};
use vdm_fuzz::{Edit, edited};
use vdm_io::sim::Sim;
use vdm_io::{ByteOffset, Device, IoBuf};

const HEADS: u32 = 10;
const TRACK_BYTES: u32 = 4096;
const READ_BYTES_MAX: u64 = 128 << 10;
/// An edit can claim millions of empty tracks, and walking them finds nothing new.
const WALKED_BYTES_MAX: u64 = 64 << 20;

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

fn machine(image: Vec<u8>) -> (Rc<Sim>, Rc<SimFileSystem>, Host) {
    let sim = Sim::new(0);
    let fs = SimFileSystem::new(&sim);
    fs.put("image", image);
    (sim.clone(), fs.clone(), Host { runtime: sim.runtime(), fs })
}

static IMAGES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let convert = |(format, method, order): (Format, Method, ByteOrder)| {
        let (sim, fs, host) =
            machine(if format.is_fba() { vec![7; 128 << 10] } else { plain_ckd() });
        let target =
            Target { path: "new".into(), format, method, level: None, order, part_bytes_max: None };
        let work =
            async move { tools::convert(&host, Options::new("image"), &target, &|_, _| ()).await };
        sim.run(work).unwrap().unwrap();
        fs.get("new").unwrap()
    };
    let kinds = [
        (Format::Ckd, Method::None, ByteOrder::Little),
        (Format::Cckd, Method::None, ByteOrder::Little),
        (Format::Cckd, Method::Bzip2, ByteOrder::Big),
        (Format::Cckd64, Method::Zlib, ByteOrder::Little),
        (Format::Cfba, Method::Zlib, ByteOrder::Little),
        (Format::Cfba64, Method::Zlib, ByteOrder::Big),
    ];
    kinds.map(convert).into()
});

/// Reads the start of the volume and writes some of it back. `None` if it does not open.
async fn use_volume(host: &Host, text: &str, read_only: bool) -> Option<bool> {
    let opened =
        DasdDevice::open(host.runtime.clone(), host.fs.clone(), text.parse().unwrap(), read_only);
    let device = opened.await.ok()?;
    let buffer = IoBuf::recycled(device.info().size_bytes.min(READ_BYTES_MAX) as usize);
    let read = device.read(ByteOffset(0), buffer).await;
    let readable = read.is_ok();
    if let (Ok(data), false) = (read, read_only) {
        let _may_fail = (device.write(ByteOffset(0), data.share()).await, device.sync().await);
    }
    let _may_fail = device.close().await;
    Some(readable)
}

async fn is_huge(host: &Host) -> bool {
    let opened = DasdDevice::open(
        host.runtime.clone(),
        host.fs.clone(),
        "image?view=tracks".parse().unwrap(),
        true,
    );
    let Ok(device) = opened.await else { return false };
    let _may_fail = device.close().await;
    device.info().size_bytes > WALKED_BYTES_MAX
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<Edit>)| {
    let (kind, repair, edits) = input;
    let (sim, _, host) = machine(edited(&IMAGES[usize::from(kind) % IMAGES.len()], &edits));
    let work = async move {
        let _may_fail =
            tools::info(&host, Options::new("image")).await.map(|info| info.to_string());
        use_volume(&host, "image?view=blocks", true).await;
        let mut sound = false;
        if !is_huge(&host).await {
            let report = tools::check(
                &host,
                Options::new("image"),
                CheckLevel::Contents,
                repair,
                &|_, _| (),
            );
            sound = report.await.is_ok_and(|report| report.sound);
        }
        assert!(sound || !edits.is_empty());
        let readable = use_volume(&host, "image?view=tracks", false).await;
        assert!(!sound || readable != Some(false), "it is sound but cannot be read");
    };
    sim.run(work).unwrap();
    sim.kill_tasks();
});
