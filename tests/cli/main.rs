//! What all five programs have in common: help, version, exit statuses and bad input.

mod advice;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::{fs, io};

use tempfile::TempDir;

const PROGRAMS: [(&str, &str); 5] = [
    ("admvdisk", env!("CARGO_BIN_EXE_admvdisk")),
    ("vdmcached", env!("CARGO_BIN_EXE_vdmcached")),
    ("vdmdasd", env!("CARGO_BIN_EXE_vdmdasd")),
    ("vdmsim", env!("CARGO_BIN_EXE_vdmsim")),
    ("vdmstat", env!("CARGO_BIN_EXE_vdmstat")),
];

/// Each takes a last argument that names a file or socket to read.
const READERS: [&str; 9] = [
    "admvdisk list --control",
    "admvdisk fed check",
    "admvdisk fed dump",
    "admvdisk fed rescue --bed bed",
    "vdmcached --state-dir state --config",
    "vdmdasd info",
    "vdmdasd check",
    "vdmsim",
    "vdmstat --control",
];

struct Ran {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

/// A working directory. The default control socket is in it, and does not exist.
struct Sandbox(TempDir);

impl Sandbox {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("bed"), [0; 4096]).unwrap();
        Self(dir)
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let name = words.next().unwrap();
        let mut command =
            Command::new(PROGRAMS.iter().find(|program| program.0 == name).unwrap().1);
        command.args(words).current_dir(&self.0).stdin(Stdio::null());
        command.env("VDM_CONTROL", self.0.path().join("from-environment"));
        command
    }

    fn run(&self, line: &str) -> Ran {
        run(&mut self.command(line))
    }
}

fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let ran = Ran {
        status: output.status.code(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    };
    assert!(!ran.stderr.contains("panicked"), "{command:?}: {}", ran.stderr);
    ran
}

#[test]
fn help_has_examples_and_version_has_the_release() {
    let sandbox = Sandbox::new();
    for (name, _) in PROGRAMS {
        for option in ["-h", "--help"] {
            let help = sandbox.run(&format!("{name} {option}"));
            assert_eq!((help.status, help.stderr.as_str()), (Some(0), ""), "{name}");
            let examples = help.stdout.split_once("Examples:").map_or("", |(_, examples)| examples);
            assert!(help.stdout.contains("Usage:") && examples.contains(name), "{}", help.stdout);
        }
        let version = sandbox.run(&format!("{name} --version"));
        assert_eq!(version.status, Some(0));
        assert_eq!(version.stdout, format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
    }
}

#[test]
fn wrong_usage_exits_2_and_names_the_word() {
    let sandbox = Sandbox::new();
    let unknown_options = PROGRAMS.map(|(name, _)| format!("{name} --frobnicate"));
    let bad_values = [
        "admvdisk frobnicate",
        "admvdisk link db --fed f --size 17179869184G",
        "admvdisk create db --bed tape://disk",
        "admvdisk flush ../db",
        "vdmcached --state-dir state --io-engine steam",
        "vdmcached --state-dir state --bed bed --fed f --fed-size 4X",
        "vdmdasd convert in out --to tape",
        "vdmsim trace --policy random",
        "vdmstat db 1.2.3",
    ];
    for line in unknown_options.iter().map(String::as_str).chain(bad_values) {
        let ran = sandbox.run(line);
        assert_eq!((ran.status, ran.stdout.as_str()), (Some(2), ""), "{line}");
        assert!(ran.stderr.contains(line.rsplit(' ').next().unwrap()), "{line}: {}", ran.stderr);
    }
}

#[test]
fn missing_and_foreign_input_exits_1_is_named_and_stays_untouched() {
    let sandbox = Sandbox::new();
    let path = |name| sandbox.0.path().join(name);
    // An odd length, or it would be a valid image: plain FBA is any whole number of sectors.
    let noise: Vec<_> =
        (0..=1u32 << 20).map(|i| (i.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    fs::write(path("noise"), &noise).unwrap();
    fs::create_dir(path("folder")).unwrap();
    for reader in READERS {
        for input in ["absent", "folder", "noise"] {
            let ran = sandbox.run(&format!("{reader} {input}"));
            let said = ran.stdout + &ran.stderr;
            assert_eq!(ran.status, Some(1), "{reader} {input}: {said}");
            assert!(said.contains(input), "{reader} {input}: {said}");
            assert!(!said.contains(": the FED: "), "{reader} {input}: {said}");
            assert!(!said.contains(|c: char| c.is_control() && c != '\n'), "{reader}: {said:?}");
        }
        assert!(!path("absent").exists() && fs::read(path("noise")).unwrap() == noise, "{reader}");
    }
}

#[test]
fn the_daemon_says_how_to_link_a_fed_that_its_options_cannot() {
    for (fed, advice) in [("new", "give --fed-size"), ("used", "an option of `admvdisk link`")] {
        let sandbox = Sandbox::new();
        fs::write(sandbox.0.path().join("used"), vec![7; 4 << 20]).unwrap();
        let ran = sandbox.run(&format!("vdmcached --state-dir state --bed bed --fed {fed}"));
        assert_eq!(ran.status, Some(1));
        assert!(ran.stderr.contains(advice), "{}", ran.stderr);
    }
}

#[test]
fn a_device_that_cannot_be_opened_is_named_once() {
    for line in
        ["vdmcached --state-dir state --log-level error --bed absent", "admvdisk fed check absent"]
    {
        let Ran { status, stderr, .. } = Sandbox::new().run(line);
        assert_eq!((status, stderr.matches("/absent").count()), (Some(1), 1), "{stderr}");
    }
}

#[test]
fn odd_bytes_in_a_path_are_an_error_and_reach_no_terminal() {
    let sandbox = Sandbox::new();
    for reader in READERS {
        for path in [&b"a\x1b]0;title\x07"[..], b"a\xff"] {
            let ran = run(sandbox.command(reader).arg(OsStr::from_bytes(path)));
            assert!(matches!(ran.status, Some(1 | 2)), "{reader}: {}", ran.stderr);
            assert!(!(ran.stdout + &ran.stderr).contains(['\x1b', '\x07']), "{reader}");
        }
    }
}

#[test]
fn a_closed_stdout_is_no_panic() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.0.path().join("trace.csv"), "offset,length,op\n0,4096,read\n").unwrap();
    let helps = PROGRAMS.map(|(name, _)| format!("{name} --help"));
    let reports =
        [("vdmsim trace.csv --format csv", 0), ("admvdisk --json list", 1), ("vdmstat --json", 1)];
    for (line, status) in helps.iter().map(|line| (line.as_str(), 0)).chain(reports) {
        let (_, closed) = io::pipe().unwrap();
        assert_eq!(run(sandbox.command(line).stdout(closed)).status, Some(status), "{line}");
    }
}

#[test]
fn the_control_option_wins_over_the_variable() {
    let sandbox = Sandbox::new();
    for line in ["admvdisk list", "vdmstat"] {
        assert!(sandbox.run(line).stderr.contains("from-environment"));
        let ran = sandbox.run(&format!("{line} --json --control from-option"));
        assert!(ran.stderr.contains("from-option") && ran.stderr.contains("start vdmcached"));
        assert!(ran.stdout.parse::<serde_json::Value>().unwrap()["error"].is_string());
    }
}
