//! Files that people give as traces, but that need another program first.

use crate::error::InputError;

/// How much of a file's start [`refuse_known`] needs.
pub const START_BYTES: u64 = 512;

/// A text may have a few, in a column that we pass over.
const STRAY_ZEROES_MAX: usize = 8;
const TAR_MAGIC_OFFSET: usize = 257;

pub fn refuse_known(start: &[u8]) -> Result<(), InputError> {
    if start
        .get(TAR_MAGIC_OFFSET..)
        .is_some_and(|rest| rest.starts_with(b"ustar\0") || rest.starts_with(b"ustar  \0"))
    {
        return Err(foreign("a tar archive", "unpack it, or run `tar -xOf FILE | vdmsim -`"));
    }
    Err(match start {
        // Each event starts with 0x656174 and a version, in the byte order of the traced machine.
        [6..=8, b't', b'a', b'e', ..] | [b'e', b'a', b't', 6..=8, ..] => {
            foreign("blktrace's binary output", "run `blkparse -i FILE | vdmsim -`")
        }
        [b'P', b'K', 3, 4, ..] => foreign(
            "a ZIP archive or a spreadsheet",
            "run `unzip -p FILE | vdmsim -`, or save the sheet as CSV",
        ),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => foreign("a spreadsheet", "save the sheet as CSV"),
        [b'7', b'z', 0xbc, 0xaf, ..] => {
            foreign("a 7-Zip archive", "run `7z x -so FILE | vdmsim -`")
        }
        [0x04, 0x22, 0x4d, 0x18, ..] => {
            foreign("compressed with lz4", "run `lz4 -dc FILE | vdmsim -`")
        }
        _ => return Ok(()),
    })
}

/// `text` has been decoded, so that the zeroes of UTF-16 are gone.
pub fn refuse_binary(text: &[u8]) -> Result<(), InputError> {
    if text.iter().take(START_BYTES as usize).filter(|&&byte| byte == 0).count() > STRAY_ZEROES_MAX
    {
        return Err(foreign(
            "a binary file of no known kind",
            "convert it to CSV under a row that reads offset,length,op",
        ));
    }
    Ok(())
}

fn foreign(kind: &'static str, remedy: &'static str) -> InputError {
    InputError::Foreign { kind, remedy }
}
