//! The file `steps`, which has the latest [`StepNote`] of each link. It is never synced: it is there
//! for a daemon that dies while the machine stays up, and whatever a power cut leaves of it is true.
//!
//! It begins with `VDMSTEPS` and the version. Each record after that has the link, generation and
//! step, and their CRC-64. Numbers are little-endian, of 64 bits.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};

use vdm_cache::{StepNote, Uid};

use super::file::StateError;

const FILE: &str = "steps";
const MAGIC: &[u8] = b"VDMSTEPS";
const VERSION: u64 = 1;
const HEADER_BYTES: usize = 16;
const RECORD_BYTES: usize = 32;

fn encode(note: StepNote) -> Vec<u8> {
    let mut record = [note.link.0, note.generation, note.step].map(u64::to_le_bytes).concat();
    record.extend(crc_fast::crc64_nvme(&record).to_le_bytes());
    record
}

fn parse(record: &[u8]) -> Option<StepNote> {
    let number = |index: usize| u64::from_le_bytes(record.as_chunks().0[index]);
    let note = StepNote { link: Uid(number(0)), generation: number(1), step: number(2) };
    Some(note).filter(|&note| encode(note) == record)
}

/// What the last run left in the state directory.
pub fn read(directory: &Path) -> Result<Vec<StepNote>, StateError> {
    let path = directory.join(FILE);
    let bytes = fs::read(&path).unwrap_or_default();
    let Some((version, records)) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
    else {
        return Ok(Vec::new());
    };
    if u64::from_le_bytes(*version) > VERSION {
        return Err(StateError::NewerSteps(path));
    }
    Ok(records.chunks_exact(RECORD_BYTES).filter_map(parse).collect())
}

/// Empties the file. A thread writes what is sent, so that no request waits for the directory.
pub fn start(directory: &Path) -> io::Result<Sender<StepNote>> {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    let file = options.custom_flags(nix::libc::O_NOFOLLOW).open(directory.join(FILE))?;
    file.write_all_at(&[MAGIC, &VERSION.to_le_bytes()].concat(), 0)?;
    let (sender, notes) = mpsc::channel();
    std::thread::Builder::new().name("steps".into()).spawn(move || write_all(&file, notes))?;
    Ok(sender)
}

fn write_all(file: &File, notes: Receiver<StepNote>) {
    let mut offsets = BTreeMap::new();
    for note in notes {
        let end = (HEADER_BYTES + offsets.len() * RECORD_BYTES) as u64;
        // The note before it stays true, and the next save reports a directory that has failed.
        let _ = file.write_all_at(&encode(note), *offsets.entry(note.link.0).or_insert(end));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn torn_records_are_passed_over_and_a_newer_version_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let note = StepNote { link: Uid(7), generation: 2, step: 3 };
        let read_as = |version: u64| {
            let bytes = [MAGIC, &version.to_le_bytes(), &[1; RECORD_BYTES], &encode(note), &[0; 5]];
            fs::write(directory.path().join(FILE), bytes.concat()).unwrap();
            read(directory.path())
        };
        assert_eq!(read_as(VERSION).unwrap(), [note]);
        assert!(matches!(read_as(VERSION + 1), Err(StateError::NewerSteps(_))));
    }
}
