//! Hercules' rules for naming shadows and the parts of a multi-file volume.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub const PARTS_MAX: usize = 27;

/// A file's number replaces the character before a dot of its name, or else the last character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbering {
    /// Hercules 3's shadows, and the parts of a volume in every version.
    FirstDot,
    /// Hercules 4's shadows.
    LastDot,
}

fn file_name(path: &Path) -> Vec<u8> {
    path.file_name().unwrap_or_default().as_bytes().to_vec()
}

impl Numbering {
    /// The place of the dot, which does not start the name, or else the name's length.
    fn stem_end(self, name: &[u8]) -> usize {
        let mut dots = (1..name.len()).filter(|&at| name[at] == b'.');
        let dot = if self == Self::FirstDot { dots.next() } else { dots.next_back() };
        dot.unwrap_or(name.len())
    }

    pub fn numbered(self, template: &Path, number: usize) -> PathBuf {
        let mut name = file_name(template);
        let end = self.stem_end(&name);
        let digit = b"0123456789ABCDEFGHIJKLMNOPQR"[number];
        name.splice(end.saturating_sub(1)..end, [digit]);
        template.with_file_name(OsString::from_vec(name))
    }
}

/// Whether the file's name has the `*` that stands for a number in a template.
pub fn has_star(path: &Path) -> bool {
    file_name(path).contains(&b'*')
}

/// `big.ckd` gives `big_1.ckd`.
pub fn first_part(path: &Path) -> PathBuf {
    let mut name = file_name(path);
    let end = Numbering::FirstDot.stem_end(&name);
    name.splice(end..end, *b"_1");
    path.with_file_name(OsString::from_vec(name))
}

/// Counted from 1.
pub fn part(first: &Path, number: usize) -> PathBuf {
    Numbering::FirstDot.numbered(first, number)
}

#[cfg(test)]
mod tests {
    use super::Numbering::{FirstDot, LastDot};
    use super::*;

    #[test]
    fn names_follow_hercules() {
        for (numbering, template, number, name) in [
            (FirstDot, "a.d/sh_*.cckd", 1, "a.d/sh_1.cckd"),
            (FirstDot, "manyX", 8, "many8"),
            (FirstDot, "abc.def.ghi", 10, "abA.def.ghi"),
            (LastDot, "abc.def.ghi", 2, "abc.de2.ghi"),
            (LastDot, "a.d/manyX", 8, "a.d/many8"),
        ] {
            assert_eq!(numbering.numbered(Path::new(template), number), Path::new(name));
        }
        assert_eq!(first_part(Path::new("d/big.ckd")), Path::new("d/big_1.ckd"));
    }
}
