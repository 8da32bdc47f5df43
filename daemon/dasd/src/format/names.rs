//! Hercules' rule for naming shadows and the parts of a multi-file volume.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub const PARTS_MAX: usize = 27;

/// The place of the first dot that does not start the name, or else its length.
fn stem_end(name: &[u8]) -> usize {
    name.iter().skip(1).position(|&byte| byte == b'.').map_or(name.len(), |dot| dot + 1)
}

/// Replaces the character before the file name's first dot, or else its last character.
pub fn numbered(template: &Path, number: usize) -> PathBuf {
    let mut name = template.file_name().unwrap_or_default().as_bytes().to_vec();
    let end = stem_end(&name);
    let digit = b"0123456789ABCDEFGHIJKLMNOPQR"[number];
    name.splice(end.saturating_sub(1)..end, [digit]);
    template.with_file_name(OsString::from_vec(name))
}

/// `big.ckd` gives `big_1.ckd`.
pub fn first_part(path: &Path) -> PathBuf {
    let mut name = path.file_name().unwrap_or_default().as_bytes().to_vec();
    let end = stem_end(&name);
    name.splice(end..end, *b"_1");
    path.with_file_name(OsString::from_vec(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_hercules() {
        for (template, number, name) in [
            ("a.d/sh_*.cckd", 1, "a.d/sh_1.cckd"),
            ("manyX", 8, "many8"),
            ("abc.def.ghi", 10, "abA.def.ghi"),
        ] {
            assert_eq!(numbered(Path::new(template), number), Path::new(name));
        }
        assert_eq!(first_part(Path::new("d/big.ckd")), Path::new("d/big_1.ckd"));
    }
}
