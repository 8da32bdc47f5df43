//! `--demo`: a volume on devices of the daemon's own making, and commands to try on it.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write as _};
use std::path::Path;

use vdm_protocol::client::default_control_path;
use vdm_protocol::name::VolumeName;
use vdm_protocol::size::Size;

use crate::address::Address;
use crate::provision::Wanted;
use crate::sockets::Sockets;

const BED_BYTES: u64 = 1 << 30;
const FED_BYTES: u64 = 64 << 20;

/// Makes a sparse BED in `dir`, unless an earlier run left one.
pub fn prepare(dir: &Path, name: VolumeName) -> io::Result<Wanted> {
    let path = |file| {
        dir.join(file)
            .into_os_string()
            .into_string()
            .map_err(|_| io::Error::other("its path is not UTF-8"))
    };
    let (bed, fed) = (path("demo.bed")?, path("demo.fed")?);
    let file = File::options().create(true).append(true).open(&bed)?;
    if file.metadata()?.len() == 0 {
        file.set_len(BED_BYTES)?;
        file.sync_all()?;
    }
    Ok(Wanted { name, bed, feds: vec![fed], fed_bytes: Some(FED_BYTES), journal: None })
}

pub fn print_commands(name: &VolumeName, sockets: &Sockets, temporary: bool) {
    let uri = shell_word(&match &sockets.nbd[0].address {
        Address::Unix(path) => format!("nbd+unix:///{name}?socket={}", percent_encoded(path)),
        Address::Tcp(address) => format!("nbd://{address}/{name}"),
    });
    let control = match &sockets.control.address {
        Address::Unix(path) if *path != default_control_path() => {
            format!(" --control {}", shell_word(&path.to_string_lossy()))
        }
        _ => String::new(),
    };
    let (admvdisk, vdmstat) = (sibling("admvdisk"), sibling("vdmstat"));
    let ending =
        if temporary { "stops the daemon and removes the disk" } else { "stops the daemon" };
    let _ = write!(
        io::stdout(),
        "\nServing {name}: a {} disk with a {} cache. In another terminal, try:\n
  nbdinfo {uri}
  qemu-io -f raw {uri} -c 'write -P 7 0 1M' -c flush -c 'read -P 7 0 1M'
  fio --name=demo --ioengine=nbd --uri={uri} --rw=randwrite --size=16M --iodepth=16 --verify=crc32c --verify_state_save=0
  {vdmstat}{control} {name}
  {admvdisk}{control} list\n
Ctrl-C {ending}.\n",
        Size(BED_BYTES),
        Size(FED_BYTES),
    );
}

/// One of our programs, as it can be typed: after `cargo run` it is not on the search path.
fn sibling(program: &str) -> String {
    let beside = std::env::current_exe().map(|daemon| daemon.with_file_name(program));
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    match beside {
        Ok(path) if !std::env::split_paths(&search_path).any(|dir| dir.join(program) == path) => {
            shell_word(&path.to_string_lossy())
        }
        _ => program.into(),
    }
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"/._-".contains(&byte)
}

fn shell_word(text: &str) -> String {
    if text.bytes().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

fn percent_encoded(path: &Path) -> String {
    path.as_os_str().as_encoded_bytes().iter().fold(String::new(), |mut text, &byte| {
        let _ = if is_plain(byte) {
            write!(text, "{}", byte as char)
        } else {
            write!(text, "%{byte:02X}")
        };
        text
    })
}
