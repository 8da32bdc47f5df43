//! The file `steps`, which has the latest [`StepNote`] of each link. It is never synced: it is there
//! for a daemon that dies while the machine stays up, and whatever a power cut leaves of it is true.
//!
//! A record is four little-endian 64-bit numbers: the link, generation and step, and their CRC-64.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};

use vdm_cache::{StepNote, Uid};

const FILE: &str = "steps";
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
pub fn read(directory: &Path) -> Vec<StepNote> {
    let bytes = fs::read(directory.join(FILE)).unwrap_or_default();
    bytes.chunks_exact(RECORD_BYTES).filter_map(parse).collect()
}

/// Empties the file. A thread writes what is sent, so that no request waits for the directory.
pub fn start(directory: &Path) -> io::Result<Sender<StepNote>> {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    let file = options.custom_flags(nix::libc::O_NOFOLLOW).open(directory.join(FILE))?;
    let (sender, notes) = mpsc::channel();
    std::thread::Builder::new().name("steps".into()).spawn(move || write_all(&file, notes))?;
    Ok(sender)
}

fn write_all(file: &File, notes: Receiver<StepNote>) {
    let mut offsets = BTreeMap::new();
    for note in notes {
        let end = (offsets.len() * RECORD_BYTES) as u64;
        // The note before it stays true, and the next save reports a directory that has failed.
        let _ = file.write_all_at(&encode(note), *offsets.entry(note.link.0).or_insert(end));
    }
}
