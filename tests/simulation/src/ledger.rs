//! The model: what each sector of a volume may hold, given what its clients were told.
//!
//! Overlapping requests take effect in the order in which they were issued, so a read has one right
//! answer unless a trim, a failure or a crash has left several.
//!
//! The cache has no checksum for what is only on a BED. So where a BED has silently put wrong bytes in
//! a sector, exactly those bytes, in that sector, pass for the ones that they replaced. Damage thus
//! excuses nothing in another sector, nor once it is overwritten, nor beneath dirty data.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;

use vdm_io::sim::SimDisk;
use vdm_io::{ByteOffset, ByteRange, IoBuf};

/// Names the contents of a sector. Zero stands for zeroes.
pub type Tag = u64;

#[derive(Clone)]
struct Version {
    issued: u64,
    answered: u64,
    tag: Tag,
    /// It was answered with success, and replaces what came before.
    certain: bool,
    flushed: bool,
}

#[derive(Clone)]
struct Sector {
    /// What the last crash may have left. The first read narrows it to one.
    at_boot: Vec<Tag>,
    since: Vec<Version>,
}

#[derive(Clone)]
pub struct Ledger {
    /// Keeps the tags of different volumes apart.
    salt: u64,
    sectors: Vec<Sector>,
    beds: Vec<Rc<SimDisk>>,
    clock: u64,
    /// Answered and not yet flushed: when issued, when answered, and where.
    unflushed: Vec<(u64, u64, Range<usize>)>,
    /// A device may have forgotten unsynced writes while the engine was running.
    pub forgetful: bool,
    /// A read returned bytes that a BED had spoilt.
    pub saw_damage: bool,
}

fn sectors(range: ByteRange) -> Range<usize> {
    (range.start / 512) as usize..(range.end / 512) as usize
}

/// Every eighth byte depends on the tag and the place, so no mixture of two sectors passes for one.
fn fill(sector: &mut [u8], number: usize, tag: Tag) {
    let word = if tag == 0 { 0 } else { tag << 16 | number as u64 };
    sector[..8].copy_from_slice(&word.to_le_bytes());
    for filled in [8, 16, 32, 64, 128, 256] {
        sector.copy_within(..filled, filled);
    }
}

/// The inverse of [`fill`].
fn tag_of(sector: &[u8], number: usize) -> Option<Tag> {
    let word = u64::from_le_bytes(*sector.first_chunk().expect("a whole sector"));
    let tag = word >> 16;
    let is_in_place = word == 0 || (tag != 0 && word & 0xffff == number as u64);
    (is_in_place && sector[8..] == sector[..504]).then_some(tag)
}

impl Version {
    fn replaces(&self, forgetful: bool) -> bool {
        self.flushed || (self.certain && !forgetful)
    }
}

impl Sector {
    /// The versions issued before `time`, from the last one that `replaces` its predecessors.
    fn visible(&self, time: u64, replaces: impl Fn(&Version) -> bool) -> (&[Tag], &[Version]) {
        let earlier = &self.since[..self.since.partition_point(|version| version.issued < time)];
        match earlier.iter().rposition(replaces) {
            Some(last) => (&[], &earlier[last..]),
            None => (&self.at_boot, earlier),
        }
    }
}

impl Ledger {
    pub fn new(salt: u64, size_bytes: u64, beds: Vec<Rc<SimDisk>>) -> Self {
        let sectors = (0..size_bytes / 512).map(|_| Sector { at_boot: vec![0], since: Vec::new() });
        Self {
            salt,
            sectors: sectors.collect(),
            beds,
            clock: 0,
            unflushed: Vec::new(),
            forgetful: false,
            saw_damage: false,
        }
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Notes a write, or without `data`, a zero or trim. Returns when it was issued, and the data.
    pub fn begin_change(&mut self, range: ByteRange, data: bool) -> (u64, IoBuf) {
        let issued = self.tick();
        let tag = if data { self.salt << 32 | issued } else { 0 };
        let mut buf = IoBuf::recycled(if data { range.bytes() as usize } else { 0 });
        for (number, sector) in sectors(range).zip(buf.chunks_mut(512)) {
            fill(sector, number, tag);
        }
        for sector in &mut self.sectors[sectors(range)] {
            sector.since.push(Version {
                issued,
                answered: u64::MAX,
                tag,
                certain: false,
                flushed: false,
            });
        }
        (issued, buf)
    }

    /// The change was refused outright, and had no effect.
    pub fn withdraw(&mut self, issued: u64, range: ByteRange) {
        for sector in self.sectors[sectors(range)].iter_mut() {
            sector.since.retain(|version| version.issued != issued);
        }
    }

    pub fn succeed(&mut self, issued: u64, range: ByteRange) {
        let answered = self.tick();
        self.edit(issued, sectors(range), |version| {
            (version.certain, version.answered) = (true, answered)
        });
        self.unflushed.push((issued, answered, sectors(range)));
    }

    /// A flush issued at `time` ended. One that fails is the warning that anything before it may be lost.
    pub fn end_flush(&mut self, time: u64, succeeded: bool) {
        let covered: Vec<_> = self
            .unflushed
            .extract_if(.., |(_, answered, _)| *answered < time || !succeeded)
            .collect();
        for (issued, _, sectors) in covered {
            self.edit(issued, sectors, |version| {
                (version.certain, version.flushed) = (succeeded, succeeded)
            });
        }
    }

    fn edit(&mut self, issued: u64, sectors: Range<usize>, edit: impl Fn(&mut Version)) {
        for sector in &mut self.sectors[sectors] {
            sector.since.iter_mut().rev().find(|version| version.issued == issued).map(&edit);
        }
    }

    /// What BEDs have put `bytes` in place of in a sector, directly or by damage upon damage.
    fn tags_behind(&self, number: usize, bytes: &[u8]) -> Vec<Tag> {
        let offset = ByteOffset(number as u64 * 512);
        let (mut found, mut followed) = (Vec::<Vec<u8>>::new(), 0);
        let mut shown = Cow::Borrowed(bytes);
        loop {
            for bed in &self.beds {
                for meant in bed.fault_log.borrow().meant_by(offset, &shown) {
                    if !found.iter().any(|other| other == meant) {
                        found.push(meant.to_vec());
                    }
                }
            }
            let Some(next) = found.get(followed) else { break };
            (shown, followed) = (Cow::Owned(next.clone()), followed + 1);
        }
        found.iter().filter_map(|bytes| tag_of(bytes, number)).collect()
    }

    /// Checks what a read issued at `time` returned (P1 and P3), and holds the engine to it (P2).
    pub fn check_read(&mut self, time: u64, range: ByteRange, data: &[u8]) {
        let forgetful = self.forgetful;
        for (number, bytes) in sectors(range).zip(data.chunks(512)) {
            let (tag, behind) = (tag_of(bytes, number), self.tags_behind(number, bytes));
            assert!(
                tag.is_some() || !behind.is_empty(),
                "sector {number} holds bytes that were never written to it: {:02x?}...",
                &bytes[..8]
            );
            let fits = |other: Tag| tag == Some(other) || behind.contains(&other);
            let sector = &mut self.sectors[number];
            let (at_boot, since) = sector.visible(time, |version| version.replaces(forgetful));
            let allowed = || at_boot.iter().copied().chain(since.iter().map(|version| version.tag));
            assert!(
                allowed().any(fits),
                "sector {number} holds {:x?}, not one of {:x?}",
                tag.iter().chain(&behind).collect::<Vec<_>>(),
                allowed().collect::<Vec<_>>()
            );
            self.saw_damage |= !allowed().any(|other| tag == Some(other));
            if since.is_empty() {
                sector.at_boot.retain(|&other| fits(other));
            }
        }
    }

    /// Checks that `data` has every write that has been answered by now. Later ones may be in it too.
    pub fn check_snapshot(&self, range: ByteRange, data: &[u8]) {
        for (number, bytes) in sectors(range).zip(data.chunks(512)) {
            let (at_boot, since) =
                self.sectors[number].visible(u64::MAX, |version| version.replaces(self.forgetful));
            let (tag, behind) = (tag_of(bytes, number), self.tags_behind(number, bytes));
            let mut allowed =
                at_boot.iter().copied().chain(since.iter().map(|version| version.tag));
            let fits = allowed.any(|other| tag == Some(other) || behind.contains(&other));
            assert!(fits, "sector {number} of the snapshot lacks an answered write");
        }
    }

    /// Checks a claim that `range` was zero at some time since `time`.
    pub fn check_zero(&self, time: u64, range: ByteRange) {
        for number in sectors(range) {
            let sector = &self.sectors[number];
            // A write that was in flight when we asked may be missed, however early it was issued.
            let (at_boot, since) = sector.visible(time, |version| {
                version.replaces(self.forgetful) && version.answered < time
            });
            let later = sector.since.iter().filter(|version| version.issued > time);
            let mut allowed =
                at_boot.iter().copied().chain(since.iter().chain(later).map(|version| version.tag));
            let behind = self.tags_behind(number, &[0; 512]);
            let may_be_zero = allowed.any(|tag| tag == 0 || behind.contains(&tag));
            assert!(may_be_zero, "sector {number} is reported as zero, but holds data");
        }
    }

    /// Each sector is left with its last flushed value or a later one.
    pub fn crash(&mut self) {
        self.unflushed.clear();
        self.forgetful = false;
        for sector in self.sectors.iter_mut().filter(|sector| !sector.since.is_empty()) {
            let (at_boot, since) = sector.visible(u64::MAX, |version| version.flushed);
            sector.at_boot =
                at_boot.iter().copied().chain(since.iter().map(|version| version.tag)).collect();
            sector.since.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use vdm_io::sim::{DiskModel, Sim};

    use super::*;

    const FIRST: ByteRange = ByteRange { start: 0, end: 512 };
    const SECOND: ByteRange = ByteRange { start: 512, end: 1024 };

    fn write(ledger: &mut Ledger, range: ByteRange) -> IoBuf {
        let (issued, data) = ledger.begin_change(range, true);
        ledger.succeed(issued, range);
        data
    }

    /// The first sector was written, reached the BED, and decayed there.
    fn decayed() -> (Ledger, Rc<SimDisk>) {
        let bed = SimDisk::new(&Sim::new(0), DiskModel::plain(1024));
        let mut ledger = Ledger::new(1, 1024, vec![bed.clone()]);
        bed.poke(FIRST.offset(), &write(&mut ledger, FIRST));
        bed.flip_bit(ByteOffset(100));
        (ledger, bed)
    }

    #[test]
    fn damage_may_show_where_it_is() {
        let (mut ledger, bed) = decayed();
        ledger.check_read(u64::MAX, FIRST, &bed.peek(FIRST));
        bed.flip_bit(ByteOffset(200));
        ledger.check_read(u64::MAX, FIRST, &bed.peek(FIRST));
        assert!(ledger.saw_damage);
    }

    #[test]
    #[should_panic = "never written"]
    fn damage_may_not_show_in_another_sector() {
        let (mut ledger, bed) = decayed();
        ledger.check_read(u64::MAX, SECOND, &bed.peek(FIRST));
    }

    #[test]
    #[should_panic = "not one of"]
    fn damage_may_not_show_through_newer_data() {
        let (mut ledger, bed) = decayed();
        write(&mut ledger, FIRST);
        bed.flip_bit(ByteOffset(200));
        ledger.check_read(u64::MAX, FIRST, &bed.peek(FIRST));
    }
}
