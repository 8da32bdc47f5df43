//! A page of the directory: all that a FED knows about one volume.

use vdm_io::ByteRange;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::PageBody;
use crate::units::Uid;

pub const INTENT_BITS: u32 = 16384;
/// How many places on a BED have their contents remembered.
pub const SAMPLES: usize = 8;

/// What the BED looked like. A part is durably `None` before we write what would change it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Witness {
    pub identity: Option<u64>,
    pub change_stamp: Option<u64>,
    pub samples: [Option<u64>; SAMPLES],
}

/// The write-intent bitmap: regions whose clean buffers may differ from the BED after a crash.
/// Region `n` has bit `n % INTENT_BITS`, so a large BED needs no larger regions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Intents {
    region_shift: u8,
    bits: Box<[u8; INTENT_BITS as usize / 8]>,
}

impl Intents {
    pub fn none(region_bytes: u64) -> Self {
        Self { region_shift: region_bytes.ilog2() as u8, bits: Box::new(FromZeros::new_zeroed()) }
    }

    fn bits_of(&self, range: ByteRange) -> impl Iterator<Item = usize> + use<> {
        let regions = range.start >> self.region_shift..=(range.end - 1) >> self.region_shift;
        regions.take(INTENT_BITS as usize).map(|region| (region % u64::from(INTENT_BITS)) as usize)
    }

    fn is_set(&self, bit: usize) -> bool {
        self.bits[bit / 8] >> (bit % 8) & 1 == 1
    }

    pub fn touches(&self, range: ByteRange) -> bool {
        self.bits_of(range).any(|bit| self.is_set(bit))
    }

    pub fn covers(&self, range: ByteRange) -> bool {
        self.bits_of(range).all(|bit| self.is_set(bit))
    }

    pub fn set(&mut self, range: ByteRange) {
        for bit in self.bits_of(range) {
            self.bits[bit / 8] |= 1 << (bit % 8);
        }
    }

    /// Clears every bit that is set in neither `first` nor `second`.
    pub fn keep_only(&mut self, first: &Self, second: &Self) {
        for (index, byte) in self.bits.iter_mut().enumerate() {
            *byte &= first.bits[index] | second.bits[index];
        }
    }

    pub fn is_empty(&self) -> bool {
        self.bits.iter().all(|&byte| byte == 0)
    }
}

/// What a FED knows about one link: enough to rescue its buffers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirectoryEntry {
    pub link: Uid,
    pub volume: Uid,
    pub name: String,
    pub bed: String,
    pub bed_bytes: u64,
    /// How many FEDs the volume has, and the base-2 logarithm of the stripe it is spread in.
    pub links: u16,
    pub stripe_shift: u16,
    /// A hash of the ids of all the volume's links.
    pub links_digest: u64,
    /// The BED has a second copy, which `bed` does not name.
    pub dual: bool,
    pub witness: Witness,
    pub intents: Intents,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawDirectoryEntry {
    /// Zero in a free page.
    link: U64,
    volume: U64,
    bed_bytes: U64,
    links: U16,
    stripe_shift: U16,
    links_digest: U64,
    /// Bit `n` says that `witness[n]` is known.
    witnessed: U32,
    /// Identity, change stamp, samples.
    witness: [U64; 2 + SAMPLES],
    region_shift: u8,
    dual: u8,
    /// UTF-8, padded with zeroes.
    name: [u8; 64],
    bed: [u8; 1846],
    intents: [u8; INTENT_BITS as usize / 8],
}

const _: () = assert!(size_of::<RawDirectoryEntry>() == size_of::<PageBody>());

fn put_text(field: &mut [u8], text: &str) {
    let text = &text[..text.floor_char_boundary(field.len())];
    field[..text.len()].copy_from_slice(text.as_bytes());
}

/// The text goes on to logs and terminals, so it may hold no control characters.
fn get_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field).trim_end_matches('\0').replace(char::is_control, "?")
}

impl DirectoryEntry {
    pub fn encode(&self) -> PageBody {
        let mut raw = RawDirectoryEntry::new_zeroed();
        raw.link = self.link.0.into();
        raw.volume = self.volume.0.into();
        raw.bed_bytes = self.bed_bytes.into();
        raw.stripe_shift = self.stripe_shift.into();
        raw.links = self.links.into();
        raw.links_digest = self.links_digest.into();
        raw.dual = self.dual.into();
        let Witness { identity, change_stamp, samples } = self.witness;
        for (index, known) in [identity, change_stamp].into_iter().chain(samples).enumerate() {
            raw.witnessed |= u32::from(known.is_some()) << index;
            raw.witness[index] = known.unwrap_or(0).into();
        }
        raw.region_shift = self.intents.region_shift;
        put_text(&mut raw.name, &self.name);
        put_text(&mut raw.bed, &self.bed);
        raw.intents = *self.intents.bits;
        zerocopy::transmute!(raw)
    }

    /// `None` for a free page.
    pub fn parse(body: &PageBody) -> Option<Self> {
        let raw: &RawDirectoryEntry = zerocopy::transmute_ref!(body);
        let known = |index: usize| {
            (raw.witnessed.get() >> index & 1 == 1).then(|| raw.witness[index].get())
        };
        (raw.link != 0).then(|| Self {
            link: Uid(raw.link.get()),
            volume: Uid(raw.volume.get()),
            name: get_text(&raw.name),
            bed: get_text(&raw.bed),
            bed_bytes: raw.bed_bytes.get(),
            stripe_shift: raw.stripe_shift.get().min(20),
            links: raw.links.get(),
            links_digest: raw.links_digest.get(),
            dual: raw.dual != 0,
            witness: Witness {
                identity: known(0),
                change_stamp: known(1),
                samples: std::array::from_fn(|index| known(2 + index)),
            },
            intents: Intents {
                region_shift: raw.region_shift.min(63),
                bits: Box::new(raw.intents),
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_round_trips_and_its_text_is_made_harmless() {
        let mut entry = DirectoryEntry {
            link: Uid(1),
            volume: Uid(2),
            name: "disk".into(),
            bed: "/dev/é".into(),
            bed_bytes: 1 << 48,
            stripe_shift: 16,
            links: 2,
            links_digest: 9,
            dual: true,
            witness: Witness { identity: Some(0), change_stamp: None, samples: [Some(5); SAMPLES] },
            intents: Intents::none(1 << 20),
        };
        entry.intents.set(ByteRange { start: 1 << 47, end: (1 << 47) + 512 });
        assert_eq!(DirectoryEntry::parse(&entry.encode()).as_ref(), Some(&entry));
        entry.name = "a\x1b[2J\n".into();
        assert_eq!(DirectoryEntry::parse(&entry.encode()).unwrap().name, "a?[2J?");
    }
}
