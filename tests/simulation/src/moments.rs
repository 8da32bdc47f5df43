//! The whole history of a volume, to tell whether some contents are those of one past moment.

use vdm_io::{ByteRange, IoBuf};

const SECTOR: usize = 512;
const NEVER: u64 = u64::MAX;

/// What a request puts in its sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    /// Every word of the sector is this.
    Words(u64),
    /// A trim.
    Anything,
}

#[derive(Clone, Copy, Debug)]
struct Version {
    value: Value,
    issued: u64,
    /// [`NEVER`] for a request that failed, or that a power cut ended.
    answered: u64,
}

/// Time is counted in events. Requests that change the same sector must not overlap in time.
pub struct History {
    clock: u64,
    sectors: Vec<Vec<Version>>,
    /// A power cut keeps whatever was answered before this, and so does a loss of the FEDs.
    pub flushed: u64,
    pub drained: u64,
}

fn words(contents: &[u8]) -> impl Iterator<Item = u64> {
    contents.chunks(SECTOR).map(|sector| {
        assert!(sector[8..] == sector[..SECTOR - 8], "a sector is torn");
        u64::from_le_bytes(*sector.first_chunk().expect("a sector has words"))
    })
}

fn sector_numbers(range: ByteRange) -> std::ops::Range<usize> {
    range.start as usize / SECTOR..range.end as usize / SECTOR
}

impl History {
    pub fn new(contents: &[u8]) -> Self {
        let first = |word| vec![Version { value: Value::Words(word), issued: 0, answered: 0 }];
        Self { clock: 0, sectors: words(contents).map(first).collect(), flushed: 0, drained: 0 }
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Data that names `tag` and the sector.
    pub fn issue_write(&mut self, range: ByteRange, tag: u64) -> IoBuf {
        let word = |sector: usize| tag << 16 | sector as u64;
        self.issue(range, |sector| Value::Words(word(sector)));
        let sectors = sector_numbers(range).map(|it| word(it).to_le_bytes().repeat(SECTOR / 8));
        IoBuf::copy_of(&sectors.collect::<Vec<_>>().concat())
    }

    pub fn issue(&mut self, range: ByteRange, value: impl Fn(usize) -> Value) {
        let issued = self.tick();
        for sector in sector_numbers(range) {
            self.sectors[sector].push(Version { value: value(sector), issued, answered: NEVER });
        }
    }

    pub fn answer(&mut self, range: ByteRange) {
        let now = self.tick();
        for versions in &mut self.sectors[sector_numbers(range)] {
            versions.last_mut().expect("it was issued").answered = now;
        }
    }

    /// The times, first and last, at which the sector may have held `word`.
    fn spans(&self, sector: usize, word: u64) -> Vec<(u64, u64)> {
        let (mut spans, mut replaced) = (Vec::new(), NEVER);
        for version in self.sectors[sector].iter().rev() {
            if version.value == Value::Anything || version.value == Value::Words(word) {
                spans.push((version.issued, replaced - 1));
            }
            replaced = replaced.min(version.answered.max(1));
        }
        spans
    }

    /// Each sector of `range` must hold what it did at `since`, or at some later time.
    #[track_caller]
    pub fn check_each_since(&self, since: u64, range: ByteRange, contents: &[u8]) {
        for (sector, word) in sector_numbers(range).zip(words(contents)) {
            let is_recent = self.spans(sector, word).iter().any(|&(_, last)| last >= since);
            assert!(is_recent, "sector {sector} has {word:#x}: {:x?}", self.sectors[sector]);
        }
    }

    /// All the sectors together must be as they were at one time, not before `since`.
    #[track_caller]
    pub fn check_one_moment(&self, since: u64, contents: &[u8]) {
        let mut possible: Vec<u64> = (since..=self.clock).collect();
        for (sector, word) in words(contents).enumerate() {
            let (spans, before) =
                (self.spans(sector, word), (possible[0], possible.last().copied()));
            possible
                .retain(|time| spans.iter().any(|(first, last)| (first..=last).contains(&time)));
            assert!(
                !possible.is_empty(),
                "no one moment: the sectors before {sector} fit {before:x?}, and it has {word:#x}: {:x?}",
                self.sectors[sector]
            );
        }
    }

    /// A power cut has left these contents, which are a moment of their own.
    pub fn restart_from(&mut self, contents: &[u8]) {
        let (words, whole): (Vec<_>, _) =
            (words(contents).collect(), ByteRange { start: 0, end: contents.len() as u64 });
        self.issue(whole, |sector| Value::Words(words[sector]));
        self.answer(whole);
        self.flushed = self.tick();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "no one moment")]
    fn a_later_write_without_an_earlier_one_is_no_moment() {
        let mut history = History::new(&[0; 2 * SECTOR]);
        let [first, second] = [0, 512].map(|start| {
            let range = ByteRange { start, end: start + 512 };
            let data = history.issue_write(range, 1);
            history.answer(range);
            data
        });
        history.check_one_moment(0, &[&first[..], &[0; SECTOR]].concat());
        history.check_one_moment(0, &[&first[..], &second[..]].concat());
        history.check_one_moment(0, &[&[0; SECTOR], &second[..]].concat());
    }
}
