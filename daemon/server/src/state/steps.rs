//! The file `steps`, which has the latest [`StepNote`] of each link and [`WriteNote`] of each
//! dual-logged volume. It is never synced: it is there for a daemon that dies while the machine
//! stays up. Whatever a power cut leaves of the steps is true, but a write may not be the latest.
//!
//! It begins with `VDMSTEPS` and the version. Each record after that has three numbers and their
//! CRC-64, all little-endian and of 64 bits. For a step they are the link, generation and step. For
//! a write they are the volume, the offset plus the length in sectors, and the data's checksum. A
//! write's CRC also covers the kernel's boot id, so that it is void after a reboot.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::SystemTime;

use vdm_cache::format::Probe;
use vdm_cache::{StepNote, Uid, WriteNote};
use vdm_io::SECTOR_BYTES;

use super::file::StateError;

const FILE: &str = "steps";
const MAGIC: &[u8] = b"VDMSTEPS";
const VERSION: u64 = 1;
const HEADER_BYTES: usize = 16;
const RECORD_BYTES: usize = 32;

/// Where the kernel hides it, no other process will have the same.
fn boot_id() -> Vec<u8> {
    fs::read("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| format!("{:?}", SystemTime::now()).into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    Step(StepNote),
    Write(WriteNote),
}

impl Note {
    fn subject(self) -> Uid {
        match self {
            Self::Step(note) => note.link,
            Self::Write(note) => note.volume,
        }
    }

    fn encode(self, boot_id: &[u8]) -> Vec<u8> {
        let (second, third, covered) = match self {
            Self::Step(note) => (note.generation, note.step, &[][..]),
            Self::Write(WriteNote { probe, .. }) => {
                let sectors = u64::from(probe.length_bytes) / SECTOR_BYTES;
                (probe.offset_bytes + sectors, probe.checksum, boot_id)
            }
        };
        let mut record = [self.subject().0, second, third].map(u64::to_le_bytes).concat();
        record.extend(crc_fast::crc64_nvme(&[&record, covered].concat()).to_le_bytes());
        record
    }

    fn parse(record: &[u8], boot_id: &[u8]) -> Option<Self> {
        let [subject, second, third] =
            [0, 1, 2].map(|index| u64::from_le_bytes(record.as_chunks().0[index]));
        let sectors = second % SECTOR_BYTES;
        let length_bytes = (sectors * SECTOR_BYTES) as u16;
        let probe = Probe { offset_bytes: second - sectors, length_bytes, checksum: third };
        let readings = [
            Self::Step(StepNote { link: Uid(subject), generation: second, step: third }),
            Self::Write(WriteNote { volume: Uid(subject), probe }),
        ];
        readings.into_iter().find(|note| note.encode(boot_id) == record)
    }
}

/// What the last run left in the state directory.
pub fn read(directory: &Path) -> Result<(Vec<StepNote>, Vec<WriteNote>), StateError> {
    let path = directory.join(FILE);
    let bytes = fs::read(&path).unwrap_or_default();
    let Some((version, records)) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
    else {
        return Ok(Default::default());
    };
    if u64::from_le_bytes(*version) > VERSION {
        return Err(StateError::NewerSteps(path));
    }
    let (mut steps, mut writes, boot_id) = (Vec::new(), Vec::new(), boot_id());
    for note in
        records.chunks_exact(RECORD_BYTES).filter_map(|record| Note::parse(record, &boot_id))
    {
        match note {
            Note::Step(note) => steps.push(note),
            Note::Write(note) => writes.push(note),
        }
    }
    Ok((steps, writes))
}

/// Empties the file. A thread writes what is sent, so that no request waits for the directory.
pub fn start(directory: &Path) -> io::Result<Sender<Note>> {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    let file = options.custom_flags(nix::libc::O_NOFOLLOW).open(directory.join(FILE))?;
    file.write_all_at(&[MAGIC, &VERSION.to_le_bytes()].concat(), 0)?;
    let (sender, notes) = mpsc::channel();
    std::thread::Builder::new().name("steps".into()).spawn(move || write_all(&file, notes))?;
    Ok(sender)
}

fn write_all(file: &File, notes: Receiver<Note>) {
    let (mut offsets, boot_id) = (BTreeMap::new(), boot_id());
    for note in notes {
        let end = (HEADER_BYTES + offsets.len() * RECORD_BYTES) as u64;
        let offset = *offsets.entry(note.subject().0).or_insert(end);
        // The next save reports a directory that has failed.
        let _ = file.write_all_at(&note.encode(&boot_id), offset);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn torn_and_outdated_records_are_passed_over_and_a_newer_version_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let note = StepNote { link: Uid(7), generation: 2, step: 3 };
        let probe = Probe { offset_bytes: 1 << 40, length_bytes: 4096, checksum: 9 };
        let write = WriteNote { volume: Uid(8), probe };
        let notes =
            [Note::Step(note), Note::Write(write)].map(|note| note.encode(&boot_id())).concat();
        let of_another_boot = Note::Write(WriteNote { volume: Uid(9), probe }).encode(b"other");
        let read_as = |version: u64| {
            let bytes = [
                MAGIC,
                &version.to_le_bytes(),
                &[1; RECORD_BYTES],
                &notes,
                &of_another_boot,
                &[0; 5],
            ];
            fs::write(directory.path().join(FILE), bytes.concat()).unwrap();
            read(directory.path())
        };
        assert_eq!(read_as(VERSION).unwrap(), (vec![note], vec![write]));
        assert!(matches!(read_as(VERSION + 1), Err(StateError::NewerSteps(_))));
    }
}
