//! The text that names a device.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use vdm_protocol::size;

use super::spec_text::{SpecError, absolute, check_text};
use super::{DasdText, NbdUri, RbdImage};
use crate::SECTOR_BYTES;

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
