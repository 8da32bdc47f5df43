//! The text that names a device.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use vdm_protocol::size::{self, BadSize};

use super::{DasdText, NbdUri, RbdImage, UnclosedQuote};
use crate::{DeviceError, SECTOR_BYTES};

/// Parsing makes paths absolute, so a description keeps its meaning in another process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    File(PathBuf),
    Pmem(PathBuf),
    Memory {
        size_bytes: u64,
        /// The `#N` by which the daemon tells apart its devices of one size.
        number: Option<u64>,
    },
    Nbd(NbdUri),
    Rbd(RbdImage),
    /// What follows `dasd:`. The `vdm-dasd` crate opens it.
    Dasd(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("a device needs a path, and this one is empty")]
    EmptyPath,
    #[error("{0:?} cannot name a device: it has a control character, or is not UTF-8")]
    NotText(String),
    #[error("cannot make {path:?} absolute: {reason}")]
    Unresolved { path: PathBuf, reason: String },
    #[error(
        "{0:?} is not a known kind of device: give PATH, pmem:PATH, mem:SIZE, an nbd://, nbds:// \
         or nbd+unix:// URI, rbd:POOL/IMAGE or dasd:PATH"
    )]
    UnknownKind(String),
    #[error(transparent)]
    Size(#[from] BadSize),
    #[error(transparent)]
    Quote(#[from] UnclosedQuote),
    #[error("mem: needs a size that is a multiple of 512, from 512 bytes to under 8 EiB, not {0}")]
    MemorySize(u64),
    #[error("{uri:?} is not a usable NBD URI: {reason}")]
    Uri { uri: String, reason: String },
    #[error(
        "{0:?} does not name a Ceph image: give \
         rbd:POOL/[NAMESPACE/]IMAGE[@SNAPSHOT][:KEY=VALUE]..."
    )]
    Rbd(String),
    #[error("{key}= cannot be part of a Ceph image's name: {reason}")]
    RbdOption { key: String, reason: &'static str },
}

impl From<SpecError> for DeviceError {
    fn from(error: SpecError) -> Self {
        Self::Invalid(error.to_string())
    }
}

pub(super) fn check_text(text: &str) -> Result<(), SpecError> {
    if text.contains(char::is_control) { Err(SpecError::NotText(text.into())) } else { Ok(()) }
}

/// Symbolic links stay as typed: those in /dev/disk outlast the names that they point to.
pub(super) fn absolute(path: &str) -> Result<PathBuf, SpecError> {
    if path.is_empty() {
        return Err(SpecError::EmptyPath);
    }
    let unresolved = |error: std::io::Error| SpecError::Unresolved {
        path: path.into(),
        reason: error.to_string(),
    };
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(Path::new(path)).map_err(unresolved)?.components() {
        if component != Component::ParentDir {
            resolved.push(component);
            continue;
        }
        // The parent of a link is that of its target.
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().map_err(unresolved)?;
        }
        resolved.pop();
    }
    check_text(
        resolved.to_str().ok_or_else(|| SpecError::NotText(resolved.display().to_string()))?,
    )?;
    Ok(resolved)
}

/// Makes absolute the image's path, and that of its shadow files.
fn absolute_dasd(text: &str) -> Result<String, SpecError> {
    let mut text: DasdText = text.parse()?;
    text.path = absolute(&text.path)?.display().to_string();
    for (name, value) in &mut text.options {
        if let ("sf", Some(template)) = (name.as_str(), value) {
            *template = absolute(template)?.display().to_string();
        }
    }
    Ok(text.to_string())
}

fn parse_memory(text: &str) -> Result<DeviceSpec, SpecError> {
    let numbered =
        text.split_once('#').and_then(|(size, number)| Some((size, number.parse().ok()?)));
    let size_bytes = size::parse(numbered.map_or(text, |(size, _)| size))?;
    if size_bytes == 0 || size_bytes > i64::MAX as u64 || size_bytes % SECTOR_BYTES != 0 {
        return Err(SpecError::MemorySize(size_bytes));
    }
    Ok(DeviceSpec::Memory { size_bytes, number: numbered.map(|(_, number)| number) })
}

impl FromStr for DeviceSpec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        check_text(text)?;
        match text.split_once(':') {
            Some(("pmem", path)) => Ok(Self::Pmem(absolute(path)?)),
            Some(("dasd", rest)) => Ok(Self::Dasd(absolute_dasd(rest)?)),
            Some(("nbd" | "nbds" | "nbd+unix" | "nbds+unix", _)) => Ok(Self::Nbd(text.parse()?)),
            Some(("mem", rest)) => parse_memory(rest),
            Some(("rbd", name)) => Ok(Self::Rbd(RbdImage::parse(name)?)),
            Some((scheme, rest)) if rest.starts_with("//") && !scheme.contains('/') => {
                Err(SpecError::UnknownKind(text.into()))
            }
            _ => Ok(Self::File(absolute(text)?)),
        }
    }
}

impl DeviceSpec {
    /// The one spelling of this device. It parses to the same device from any directory.
    pub fn canonical(&self) -> String {
        self.to_string()
    }
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Pmem(path) => write!(f, "pmem:{}", path.display()),
            Self::Memory { size_bytes, number } => {
                let power = (size_bytes.trailing_zeros() as usize / 10).min(4);
                write!(f, "mem:{}{}", size_bytes >> (10 * power), ["", "K", "M", "G", "T"][power])?;
                number.map_or(Ok(()), |number| write!(f, "#{number}"))
            }
            Self::Nbd(uri) => uri.fmt(f),
            Self::Rbd(image) => image.fmt(f),
            Self::Dasd(rest) => write!(f, "dasd:{rest}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_has_one_spelling_that_parses_back() {
        let here = std::env::current_dir().unwrap().display().to_string();
        for (typed, canonical) in [
            ("a/.././b//c", "HERE/b/c"),
            (
                "/dev/disk/by-path/pci-0000:00:1f.2-ata-1",
                "/dev/disk/by-path/pci-0000:00:1f.2-ata-1",
            ),
            ("./mem:1G", "HERE/mem:1G"),
            ("pmem:fed", "pmem:HERE/fed"),
            ("mem:1024 MiB", "mem:1G"),
            ("mem:4096k#2", "mem:4M#2"),
            ("mem:512", "mem:512"),
            ("mem:1P", "mem:1024T"),
            ("rbd:pool/image", "rbd:pool/image"),
            ("dasd:v.cckd?ro&sf=s_*.cckd", "dasd:HERE/v.cckd?ro&sf=HERE/s_*.cckd"),
            ("rbd:p/n/i@s:id=x:conf=c", "rbd:p/n/i@s:id=x:conf=HERE/c"),
            ("nbds://user@h?tls-type=x509&tls-verify-peer=1", "nbds://h:10809/"),
            ("nbds://h?tls-verify-peer=false", "nbds://h:10809/?tls-verify-peer=0"),
            ("nbd+unix://?socket=%00/name", "nbd+unix:///?socket=%00/name"),
            ("nbd://Host", "nbd://host:10809/"),
            ("nbd://[::1]:99/a%20b", "nbd://[::1]:99/a%20b"),
            ("nbd://h?x-reconnect=3", "nbd://h:10809/?x-reconnect=3"),
            ("nbd://h//x", "nbd://h:10809//x"),
            ("nbd+unix://?socket=/s", "nbd+unix:///?socket=/s"),
            ("nbd+unix:///e?socket=/a%26b", "nbd+unix:///e?socket=/a%26b"),
            (
                "nbds://h/?tls-hostname=n&tls-certificates=/c",
                "nbds://h:10809/?tls-certificates=/c&tls-hostname=n",
            ),
        ] {
            let spec: DeviceSpec = typed.parse().unwrap();
            assert_eq!(spec.canonical(), canonical.replace("HERE", &here));
            assert_eq!(spec.canonical().parse(), Ok(spec));
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "a\nb",
            "pmem:",
            "mem:0",
            "mem:100",
            "mem:lots",
            "mem:4M#x",
            "mem:15E",
            "rbd:image",
            "rbd:pool/image@",
            "rbd:pool/a/b/c",
            "rbd:pool/image:id=x:oops",
            "rbd:pool/image:key=secret",
            "rbd:pool/image:rbd-cache=true",
            "http://host/disk",
            "nbd:host:10809",
            "nbd://host:0",
            "nbd://host:99999",
            "nbd://user@host",
            "nbd://host/%0a",
            "nbd://host/%zz",
            "nbd://host?socket=/s",
            "nbd://host?tls-certificates=/c",
            "nbds://host?tls-verify-peer=2",
            "nbds://host?tls-type=psk",
            "nbd://host?tls-verify-peer=0",
            "nbd+unix:///export",
            "nbd+unix://host/?socket=/s",
        ] {
            assert!(text.parse::<DeviceSpec>().is_err(), "{text:?}");
        }
    }
}
