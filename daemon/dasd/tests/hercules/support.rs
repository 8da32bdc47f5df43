//! A scratch directory in which both Hercules' programs and our library work.

use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;

use tempfile::TempDir;
use vdm_dasd::fs::RealFileSystem;
use vdm_dasd::tools::{self, CheckLevel, CheckReport, Converted, Host, Target};
use vdm_dasd::{ByteOrder, DasdDevice, Format, ImageError, Method, Options};
use vdm_io::{ByteOffset, Device, DeviceError, EngineKind, IoBuf, Reactor, ReactorOptions};

/// A 3390 track in a plain file, and its blocks under Linux.
pub const SLOT: usize = 56832;
pub const BLOCKS: usize = 49152;

pub struct Lab {
    directory: TempDir,
    pub reactor: Rc<Reactor>,
}

pub struct Disk {
    reactor: Rc<Reactor>,
    pub device: Rc<DasdDevice>,
}

/// Compressible, and different for each seed.
pub fn text(seed: u64, bytes: usize) -> Vec<u8> {
    let mut text = noise(seed, 1000).repeat(bytes.div_ceil(1000));
    text.truncate(bytes);
    text
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// Like `assert_eq!`, but does not print megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{} bytes differ from the {} expected, at {at:?}", found.len(), expected.len());
    }
}

impl Lab {
    pub fn new() -> Self {
        let options = ReactorOptions { busy_poll: std::time::Duration::ZERO };
        let reactor = Reactor::new(EngineKind::Threads, options).unwrap();
        Self { directory: tempfile::tempdir().unwrap(), reactor }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(name);
        change(&mut bytes);
        self.write(name, bytes);
    }

    /// Runs a shell command, which must succeed, and returns all that it printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let mut command = Command::new("sh");
        let output =
            command.args(["-c", line]).current_dir(self.directory.path()).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{line}: {text}");
        text
    }

    /// `cckdcdsk` always exits with 0, so silence is its only approval.
    #[track_caller]
    pub fn assert_accepted(&self, name: &str) {
        assert_eq!(self.run(&format!("cckdcdsk -3 -ro {name}")), "", "{name}");
        let report = self.check(name, CheckLevel::Contents, false);
        assert!(report.sound && report.files.iter().all(|file| file.notes.is_empty()), "{report}");
    }

    /// The volume as `dasdcopy` reads it, with zeroes where it leaves old bytes past an end marker.
    pub fn expand(&self, source: &str) -> Vec<u8> {
        let format = if source.contains("fba") { "FBA" } else { "CKD" };
        self.run(&format!("dasdcopy -q -r -o {format} {source} expanded"));
        let mut flat = self.read("expanded");
        if format == "CKD" {
            let slot_bytes = u32::from_le_bytes(flat[12..16].try_into().unwrap()) as usize;
            for slot in flat[512..].chunks_mut(slot_bytes) {
                let mut at = 5;
                while slot[at..at + 8] != [0xff; 8] {
                    let data_bytes = u16::from_be_bytes([slot[at + 6], slot[at + 7]]);
                    at += 8 + usize::from(slot[at + 5]) + usize::from(data_bytes);
                }
                slot[at + 8..].copy_from_slice(&vec![0; slot_bytes - at - 8]);
            }
        }
        flat
    }

    /// A plain volume of `cylinders` with a sequential data set, TEST.SEQ, of the bytes in `a.bin`.
    pub fn load(&self, name: &str, device: &str, cylinders: u32) {
        self.write("a.bin", [text(1, 40_000), noise(2, 8000)].concat());
        let sets = "SYS1.VTOC VTOC TRK 2\nTEST.SEQ SEQ a.bin TRK 25 0 0 PS FB 80 3120\n";
        self.write("v.ctl", format!("TEST01 {device} {cylinders}\n{sets}"));
        self.run(&format!("dasdload v.ctl {name} 1"));
    }

    pub fn host(&self) -> Host {
        Host { runtime: self.reactor.clone(), fs: Rc::new(RealFileSystem) }
    }

    /// Names in `text` are relative to the directory.
    pub fn options(&self, text: &str) -> Options {
        let options: Options = text.parse().unwrap();
        let shadow_template =
            options.shadow_template.as_ref().map(|name| self.directory.path().join(name));
        Options { path: self.directory.path().join(&options.path), shadow_template, ..options }
    }

    pub fn try_open(&self, text: &str) -> Result<Disk, DeviceError> {
        let text = self.options(text).to_string();
        let device = self.reactor.block_on(vdm_dasd::open(self.reactor.clone(), &text, false))?;
        Ok(Disk { reactor: self.reactor.clone(), device })
    }

    #[track_caller]
    pub fn open(&self, text: &str) -> Disk {
        self.try_open(text).unwrap()
    }

    #[track_caller]
    pub fn refusal(&self, text: &str) -> String {
        self.try_open(text).err().expect("a refusal").to_string()
    }

    /// All of a device.
    #[track_caller]
    pub fn contents(&self, text: &str) -> Vec<u8> {
        let disk = self.open(text);
        let contents = disk.read(0, disk.size());
        disk.close();
        contents
    }

    pub fn target(&self, name: &str, format: Format) -> Target {
        let (method, order) = (Method::Zlib, ByteOrder::Little);
        Target { path: self.path(name), format, method, level: None, order, part_bytes_max: None }
    }

    pub fn convert(&self, text: &str, target: &Target) -> Result<Converted, ImageError> {
        self.reactor.block_on(tools::convert(&self.host(), self.options(text), target, &|_, _| ()))
    }

    #[track_caller]
    pub fn check(&self, text: &str, level: CheckLevel, repair: bool) -> CheckReport {
        let host = self.host();
        let check = tools::check(&host, self.options(text), level, repair, &|_, _| ());
        self.reactor.block_on(check).unwrap()
    }
}

impl Disk {
    pub fn size(&self) -> usize {
        self.device.info().size_bytes as usize
    }

    pub fn try_read(&self, offset: usize, bytes: usize) -> Result<Vec<u8>, DeviceError> {
        let read = self.device.read(ByteOffset(offset as u64), IoBuf::recycled(bytes));
        self.reactor.block_on(read).map(|buf| buf.to_vec())
    }

    #[track_caller]
    pub fn read(&self, offset: usize, bytes: usize) -> Vec<u8> {
        self.try_read(offset, bytes).unwrap()
    }

    pub fn try_write(&self, offset: usize, data: &[u8]) -> Result<(), DeviceError> {
        self.reactor
            .block_on(self.device.write(ByteOffset(offset as u64), IoBuf::copy_of(data).share()))
    }

    #[track_caller]
    pub fn write(&self, offset: usize, data: &[u8]) {
        self.try_write(offset, data).unwrap();
    }

    #[track_caller]
    pub fn sync(&self) {
        self.reactor.block_on(self.device.sync()).unwrap();
    }

    #[track_caller]
    pub fn close(self) {
        self.reactor.block_on(self.device.close()).unwrap();
    }
}
