use std::path::Path;
use std::process::Command;
use std::rc::Rc;

use vdm_io::{Device, DeviceError, EngineKind, OpenOptions, Reactor, ReactorError, ReactorOptions};

pub fn on_both_engines(test: impl AsyncFn(Rc<Reactor>)) {
    for kind in [EngineKind::Uring, EngineKind::Threads] {
        match Reactor::new(kind, ReactorOptions::default()) {
            Err(error @ ReactorError::UringRefused(_)) => eprintln!("skipped: {error}"),
            reactor => {
                let reactor = reactor.unwrap();
                assert_eq!(reactor.engine_kind(), kind);
                eprintln!("on the {kind} engine");
                reactor.block_on(test(reactor.clone()));
                reactor.cancel_tasks();
            }
        }
    }
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// Runs a program that must succeed, and returns what it printed.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Makes an authority, a server certificate for localhost, and a client one for alice.
pub fn make_certificates(directory: &Path) {
    let make = |name: &str, subject: &str, more: &str| {
        let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let line = format!("{common} -keyout {name}-key.pem -out {name}-cert.pem {more}");
        let words = line.split_whitespace();
        run(Command::new("openssl").current_dir(directory).args(words).args(["-subj", subject]));
    };
    let leaf = "-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE";
    make("ca", "/CN=authority", "");
    make("server", "/CN=localhost", &format!("{leaf} -addext subjectAltName=DNS:localhost"));
    make("client", "/O=Tests, CN=root/CN=alice", leaf);
}

pub async fn open(reactor: &Rc<Reactor>, text: &str) -> Result<Rc<dyn Device>, DeviceError> {
    open_with(reactor, text, OpenOptions::default()).await
}

pub async fn open_with(
    reactor: &Rc<Reactor>,
    text: &str,
    options: OpenOptions,
) -> Result<Rc<dyn Device>, DeviceError> {
    vdm_io::open(reactor, &text.parse()?, options).await
}

pub const READ_ONLY: OpenOptions = OpenOptions { read_only: true, create_bytes: None };

/// A directory that is removed when dropped.
pub struct Scratch(pub tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Makes a sparse file, and returns its path.
    pub fn file(&self, name: &str, bytes: u64) -> String {
        std::fs::File::create(self.path(name)).unwrap().set_len(bytes).unwrap();
        self.path(name)
    }
}

pub struct Loop(pub String);

impl Loop {
    pub fn over(file: &str, sector_bytes: u32) -> Option<Self> {
        Self::with(&["--sector-size", &sector_bytes.to_string(), file])
    }

    pub fn with(arguments: &[&str]) -> Option<Self> {
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show"]).args(arguments);
        let output = losetup.output().ok().filter(|output| output.status.success());
        if output.is_none() {
            eprintln!("skipped: this user cannot set up loop devices here");
        }
        Some(Self(String::from_utf8(output?.stdout).unwrap().trim().to_owned()))
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

pub struct Mount(pub String);

impl Mount {
    pub fn new(arguments: &[&str], directory: String) -> Option<Self> {
        std::fs::create_dir(&directory).unwrap();
        let mounted = Command::new("mount").args(arguments).arg(&directory).output();
        if !mounted.is_ok_and(|output| output.status.success()) {
            eprintln!("skipped: this user cannot mount file systems here");
            return None;
        }
        Some(Self(directory))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").args(["--lazy", &self.0]).status();
    }
}
