//! The daemon's settings: the TOML file, with the command line laid over it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use vdm_cache::swap::SwapSettings;
use vdm_io::{ReactorOptions, TlsError, TlsServer};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use crate::address::{Address, TcpAddress};
use crate::args::{Args, BUSY_POLL_MICROSECONDS_MAX, IoEngine, LogLevel};
use crate::nbd;

const FILE_BYTES_MAX: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the configuration file {path:?}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("the configuration file {path:?} is not valid: {problem}")]
    Invalid { path: PathBuf, problem: String },
    #[error(transparent)]
    Tls(#[from] TlsError),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsFiles {
    certificate: PathBuf,
    key: PathBuf,
    client_ca: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ControlLimits {
    /// For administrators, and as many again for all other users, who so cannot lock them out.
    pub connections: NonZeroU32,
    pub stall_seconds: NonZeroU32,
}

impl Default for ControlLimits {
    fn default() -> Self {
        let number = |value| NonZeroU32::new(value).expect("not zero");
        Self { connections: number(128), stall_seconds: number(30) }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub state_dir: Option<PathBuf>,
    pub control: Option<PathBuf>,
    pub listen: Vec<Address>,
    pub socket_group: Option<String>,
    pub metrics: Option<TcpAddress>,
    pub insecure: bool,
    pub insecure_metrics: bool,
    pub io_engine: IoEngine,
    reactors: Option<NonZeroU16>,
    busy_poll_microseconds: Option<u64>,
    pub device_timeout_seconds: Option<NonZeroU32>,
    pub bed_wait_seconds: Option<u32>,
    pub runtype: RunType,
    pub log_level: LogLevel,
    tls: Option<TlsFiles>,
    pub limits: nbd::Limits,
    pub control_limits: ControlLimits,
    pub swap: SwapSettings,
    pub exports: BTreeMap<VolumeName, nbd::Access>,
    /// What `tls` names, loaded.
    #[serde(skip)]
    pub tls_server: Option<TlsServer>,
}

impl Config {
    pub fn load(args: &Args) -> Result<Self, ConfigError> {
        let file = args.config.as_deref().map(Self::read).transpose()?;
        let mut config = file.unwrap_or_default().overridden_by(args.clone());
        if let Some(TlsFiles { certificate, key, client_ca }) = &config.tls {
            config.tls_server = Some(TlsServer::load(certificate, key, client_ca.as_deref())?);
        }
        Ok(config)
    }

    fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
            .map_err(|cause| ConfigError::Read { path: path.into(), cause })?;
        let mut config = Self::parse(&bytes)
            .map_err(|problem| ConfigError::Invalid { path: path.into(), problem })?;
        config.start_paths_at(path.parent().unwrap_or(path));
        Ok(config)
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err("it is over 1 MiB; check that it is the right file".into());
        }
        let text = vdm_protocol::text::decode(bytes).map_err(|error| error.to_string())?;
        let config: Self = toml::from_str(&text).map_err(|error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = before.split(|&byte| byte == b'\n').count();
            format!("line {line}: {}", error.message())
        })?;
        config.limits.check().map_err(|error| error.to_string())?;
        config.swap.check().map_err(|error| error.to_string())?;
        match config.busy_poll_microseconds.filter(|&spin| spin > BUSY_POLL_MICROSECONDS_MAX) {
            None => Ok(config),
            Some(spin) => Err(format!(
                "busy_poll_microseconds is {spin}; give 0 to {BUSY_POLL_MICROSECONDS_MAX}"
            )),
        }
    }

    fn start_paths_at(&mut self, dir: &Path) {
        let mut paths: Vec<_> = self.state_dir.iter_mut().chain(&mut self.control).collect();
        for address in &mut self.listen {
            if let Address::Unix(path) = address {
                paths.push(path);
            }
        }
        if let Some(TlsFiles { certificate, key, client_ca }) = &mut self.tls {
            paths.extend([certificate, key].into_iter().chain(client_ca));
        }
        for path in paths {
            *path = dir.join(&path);
        }
    }

    fn overridden_by(self, args: Args) -> Self {
        // Naming another certificate must not switch off the file's check of clients.
        let client_ca = args.tls_client_ca.or(self.tls.clone().and_then(|tls| tls.client_ca));
        let tls = args.tls_certificate.zip(args.tls_key);
        Self {
            state_dir: args.state_dir.or(self.state_dir),
            control: args.control.or(self.control),
            listen: if args.listen.is_empty() { self.listen } else { args.listen },
            socket_group: args.socket_group.or(self.socket_group),
            metrics: args.metrics.or(self.metrics),
            insecure: args.insecure || self.insecure,
            insecure_metrics: args.insecure_metrics || self.insecure_metrics,
            io_engine: args.io_engine.unwrap_or(self.io_engine),
            reactors: args.reactors.and_then(NonZeroU16::new).or(self.reactors),
            busy_poll_microseconds: args.busy_poll.or(self.busy_poll_microseconds),
            device_timeout_seconds: args
                .device_timeout
                .and_then(NonZeroU32::new)
                .or(self.device_timeout_seconds),
            bed_wait_seconds: args.bed_wait.or(self.bed_wait_seconds),
            runtype: args.runtype.unwrap_or(self.runtype),
            log_level: args.log_level.unwrap_or(self.log_level),
            tls: tls
                .map(|(certificate, key)| TlsFiles { certificate, key, client_ca })
                .or(self.tls),
            ..self
        }
    }

    pub fn reactors(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        self.reactors.map_or_else(cores, |reactors| reactors.get().into())
    }

    pub fn busy_poll(&self) -> Duration {
        let default = ReactorOptions::default().busy_poll;
        self.busy_poll_microseconds.map_or(default, Duration::from_micros)
    }

    /// The settings that differ from those the daemon started with, and that a reload cannot change.
    pub fn needing_restart(&self, started: &Self) -> Vec<&'static str> {
        [
            ("state_dir", self.state_dir != started.state_dir),
            ("control", self.control != started.control),
            ("listen", self.listen != started.listen),
            ("socket_group", self.socket_group != started.socket_group),
            ("metrics", self.metrics != started.metrics),
            ("insecure_metrics", self.insecure_metrics != started.insecure_metrics),
            ("io_engine", self.io_engine != started.io_engine),
            ("reactors", self.reactors != started.reactors),
            ("log_level", self.log_level != started.log_level),
        ]
        .into_iter()
        .filter_map(|(key, differs)| differs.then_some(key))
        .collect()
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    const EXAMPLE: &str = include_str!("../../../packaging/vdmcached.toml");

    fn parsed(text: impl AsRef<[u8]>) -> String {
        format!("{:?}", Config::parse(text.as_ref()).unwrap())
    }

    #[test]
    fn the_example_changes_nothing_and_each_of_its_settings_is_valid() {
        assert_eq!(parsed(EXAMPLE), parsed(""));
        let lines = EXAMPLE.lines().filter(|line| !line.starts_with("# "));
        let live: Vec<_> = lines.map(|line| line.trim_start_matches('#')).collect();
        let (example, default) =
            (Config::parse(live.join("\n").as_bytes()).unwrap(), Config::default());
        assert!(example.tls.is_some() && !example.exports.is_empty());
        let defaults = |config: &Config| {
            format!(
                "{:?}",
                (config.limits.clone(), config.control_limits, &config.swap, config.busy_poll())
            )
        };
        assert_eq!(defaults(&example), defaults(&default));
    }

    #[test]
    fn encodings_line_endings_and_size_spellings_make_no_difference() {
        let clean = "runtype = \"stat\"\n\n[limits]\ntotal_bytes = 4294967296\n";
        for size in ["4294967296", "\"4 GiB\"", "\"4g\"", "\"4096MB\""] {
            let text = format!("\u{feff}{clean}").replace("4294967296", size).replace('\n', "\r\n");
            let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(parsed(text), parsed(clean));
            assert_eq!(parsed(utf16), parsed(clean));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, line, words) in [
            ("insecure = false\r\n\r\nlisen = []\r\n", 3, "lisen"),
            ("[limits]\nconnections = 5\nconections = 5\n", 3, "conections"),
            ("\n[exports.a]\nreadonly = true\n", 3, "readonly"),
            ("\n[exports.\"../a\"]\n", 2, "not a volume name"),
            ("[limits]\ntotal_bytes = \"4 parsecs\"\n", 2, "not a size"),
            ("listen = [\n\"10809\"]\n", 1, "HOST:PORT"),
            ("\nreactors = 0\n", 2, "nonzero"),
        ] {
            let problem = Config::parse(text.as_bytes()).unwrap_err();
            assert!(problem.starts_with(&format!("line {line}: ")), "{problem}");
            assert!(problem.contains(words), "{problem}");
        }
    }

    #[test]
    fn options_override_the_file_whose_paths_start_beside_it() {
        let file = "state_dir = 'state'\nlisten = ['unix:a']\nruntype = 'none'\nreactors = 3\n\
                    tls = { certificate = 'c', key = 'k', client_ca = '/ca' }";
        let mut config = Config::parse(file.as_bytes()).unwrap();
        config.start_paths_at(Path::new("/etc/x"));
        let line = "vdmcached --listen unix:b --runtype stat --tls-certificate c2 --tls-key k2";
        let merged = config.clone().overridden_by(Args::parse_from(line.split(' ')));
        assert_eq!(merged.state_dir, Some("/etc/x/state".into()));
        assert_eq!((merged.runtype, merged.reactors()), (RunType::Stat, 3));
        assert_eq!(merged.needing_restart(&config), ["listen"]);
        let tls = merged.tls.unwrap();
        assert_eq!((tls.key, tls.client_ca), ("k2".into(), Some("/ca".into())));
    }
}
