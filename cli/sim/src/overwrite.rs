//! An output replaces only a file of its own kind. With `vdmsim --plot *.trace`, the shell makes the
//! first trace the output.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::error::SimError;

const START_BYTES: u64 = 256;

pub fn check_plot(path: &Path) -> Result<(), SimError> {
    let is_svg = |start: &str| start.trim_start().starts_with('<') && start.contains("<svg");
    check(path, is_svg, "an SVG picture", "--plot")
}

pub fn check_export(path: &Path) -> Result<(), SimError> {
    if path == Path::new("-") {
        return Ok(());
    }
    let is_export = |start: &str| {
        matches!(start.split_once('\n'), Some(("offset,length,op" | "offset,length,op,volume", _)))
    };
    check(path, is_export, "an earlier export", "--export-csv")
}

fn check(
    path: &Path,
    is_own_kind: fn(&str) -> bool,
    kind: &'static str,
    option: &'static str,
) -> Result<(), SimError> {
    // If it cannot be examined, then writing it will say why.
    let Ok(found) = path.metadata() else { return Ok(()) };
    // Pipes, terminals and empty files have nothing to lose.
    let mut may_replace = !found.file_type().is_block_device();
    if found.is_file() && found.len() > 0 {
        let mut start = Vec::new();
        let read = File::open(path).and_then(|file| file.take(START_BYTES).read_to_end(&mut start));
        may_replace = read.is_ok() && is_own_kind(&String::from_utf8_lossy(&start));
    }
    if may_replace { Ok(()) } else { Err(SimError::OtherKind { path: path.into(), kind, option }) }
}
