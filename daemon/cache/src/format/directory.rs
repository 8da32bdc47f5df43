//! A page of the directory: all that a FED knows about one volume.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::fields::{FIELD_HEADER_BYTES, FieldWriter, Fields, Tag};
use super::witness::{RawWriters, RawWrites};
use super::{FormatError, Intents, Page, PageBody, SAMPLES, Witness};
use crate::units::Uid;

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
    /// The id and the device of the volume's journal.
    pub journal: Option<(Uid, String)>,
    pub read_only: bool,
    /// Rises as the volume is used, here before it does in the catalog.
    pub generation: u64,
    /// The catalog has this generation or a later one, unless it is an earlier copy.
    pub saved_generation: u64,
    /// Rises many times within a generation, along with commits that are made in any case.
    pub step: u64,
    pub witness: Witness,
    pub intents: Intents,
}

/// Stands where a page of format 1 has the link's random id.
const MAGIC: [u8; 8] = *b"VDMLINK2";

const NAME: Tag = Tag::required(1);
const BED: Tag = Tag::required(2);
const DUAL: Tag = Tag::required(3);
const WITNESS: Tag = Tag::required(4);
const INTENTS: Tag = Tag::required(5);
const GENERATIONS: Tag = Tag::required(6);
const WRITES: Tag = Tag::optional(7);
const READ_ONLY: Tag = Tag::optional(8);
const JOURNAL: Tag = Tag::required(20);
const WRITERS: Tag = Tag::optional(30);
const STEP: Tag = Tag::optional(31);

const NAME_BYTES_MAX: usize = 64;
pub const JOURNAL_NAME_BYTES_MAX: usize = 512;
/// The most that each field takes, but for the BED's name, which is cut to the room that is left.
const FIELD_BYTES_MAX: &[usize] = &[
    NAME_BYTES_MAX,
    1,
    size_of::<RawWitness>(),
    Intents::ENCODED_BYTES_MAX,
    size_of::<[U64; 2]>(),
    size_of::<RawWrites>(),
    size_of::<RawWriters>(),
    size_of::<U64>(),
    1,
    size_of::<U64>() + JOURNAL_NAME_BYTES_MAX,
];
const BED_BYTES_GUARANTEED: usize = 256;

const _: () = {
    let (mut bytes, mut index) = (MAGIC.len() + size_of::<RawLink>(), 0);
    while index < FIELD_BYTES_MAX.len() {
        bytes += FIELD_HEADER_BYTES + FIELD_BYTES_MAX[index];
        index += 1;
    }
    assert!(bytes + FIELD_HEADER_BYTES + BED_BYTES_GUARANTEED <= size_of::<PageBody>());
};

/// What both formats begin with.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawLink {
    /// Zero in a free page.
    link: U64,
    volume: U64,
    bed_bytes: U64,
    links: U16,
    stripe_shift: U16,
    links_digest: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawWitness {
    /// Bit `n` says that `values[n]` is known.
    known: U32,
    /// Identity, change stamp, samples.
    values: [U64; 2 + SAMPLES],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawFormat1 {
    link: RawLink,
    witness: RawWitness,
    region_shift: u8,
    dual: u8,
    /// UTF-8, padded with zeroes.
    name: [u8; 64],
    bed: [u8; 1846],
    intents: [u8; 2048],
}

const _: () = assert!(size_of::<RawFormat1>() == size_of::<PageBody>());

impl RawWitness {
    fn new(witness: &Witness) -> Self {
        let mut raw = Self { known: U32::ZERO, values: Default::default() };
        let parts = [witness.identity, witness.change_stamp].into_iter().chain(witness.samples);
        for (index, part) in parts.enumerate() {
            raw.known |= u32::from(part.is_some()) << index;
            raw.values[index] = part.unwrap_or(0).into();
        }
        raw
    }

    fn get(&self) -> Witness {
        let part =
            |index: usize| (self.known.get() >> index & 1 == 1).then(|| self.values[index].get());
        Witness {
            identity: part(0),
            change_stamp: part(1),
            samples: std::array::from_fn(|index| part(2 + index)),
            ..Witness::default()
        }
    }
}

fn cut_text(text: &str, bytes_max: usize) -> &[u8] {
    &text.as_bytes()[..text.floor_char_boundary(bytes_max)]
}

/// The text goes on to logs and terminals, so it may hold no control characters.
fn get_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field).trim_end_matches('\0').replace(char::is_control, "?")
}

impl DirectoryEntry {
    /// A commit logs only the bytes that changed, so fields of a fixed length come first.
    pub fn encode(&self) -> PageBody {
        let link = RawLink {
            link: self.link.0.into(),
            volume: self.volume.0.into(),
            bed_bytes: self.bed_bytes.into(),
            links: self.links.into(),
            stripe_shift: self.stripe_shift.into(),
            links_digest: self.links_digest.into(),
        };
        let mut body = Page::EMPTY_BODY;
        let (start, rest) = body.split_at_mut(MAGIC.len() + size_of::<RawLink>());
        start.copy_from_slice(&[&MAGIC, link.as_bytes()].concat());
        let mut fields = FieldWriter(rest);
        fields.put(DUAL, &[self.dual.into()]);
        fields.put(WITNESS, RawWitness::new(&self.witness).as_bytes());
        fields.put(GENERATIONS, [self.generation, self.saved_generation].map(U64::new).as_bytes());
        fields.put(WRITES, self.witness.encode_writes().as_bytes());
        fields.put(WRITERS, self.witness.encode_writers().as_bytes());
        fields.put(STEP, U64::new(self.step).as_bytes());
        fields.put(READ_ONLY, &[self.read_only.into()]);
        fields.put(INTENTS, &self.intents.encode());
        fields.put(NAME, cut_text(&self.name, NAME_BYTES_MAX));
        if let Some((id, device)) = &self.journal {
            let device = cut_text(device, JOURNAL_NAME_BYTES_MAX);
            fields.put(JOURNAL, &[&id.0.to_le_bytes(), device].concat());
        }
        fields.put(BED, cut_text(&self.bed, fields.room()));
        body
    }

    /// `None` for a page that is free or that this program cannot use.
    pub fn parse(body: &PageBody) -> Option<Self> {
        Self::try_parse(body).ok()?
    }

    /// Reads a page of either format. `None` for a free one.
    pub fn try_parse(body: &PageBody) -> Result<Option<Self>, FormatError> {
        let Some(rest) = body.strip_prefix(&MAGIC) else { return Ok(Self::parse_format_1(body)) };
        let damaged = || FormatError::Damaged("its directory makes no sense");
        let (link, rest) = RawLink::ref_from_prefix(rest).expect("a page holds it");
        let mut fields = Fields::parse(rest).ok_or_else(damaged)?;
        let generations = <[U64; 2]>::read_from_bytes(fields.take(GENERATIONS)).unwrap_or_default();
        let mut entry = Self {
            generation: generations[0].get(),
            saved_generation: generations[1].get(),
            step: U64::read_from_bytes(fields.take(STEP)).unwrap_or_default().get(),
            read_only: fields.take(READ_ONLY) == [1],
            name: get_text(fields.take(NAME)),
            bed: get_text(fields.take(BED)),
            dual: fields.take(DUAL) == [1],
            journal: fields
                .take(JOURNAL)
                .split_first_chunk()
                .map(|(id, device)| (Uid(u64::from_le_bytes(*id)), get_text(device))),
            witness: RawWitness::ref_from_bytes(fields.take(WITNESS)).or(Err(damaged()))?.get(),
            ..Self::from_raw(link, Intents::parse(fields.take(INTENTS)).ok_or_else(damaged)?)
        };
        if let Ok(writes) = RawWrites::ref_from_bytes(fields.take(WRITES)) {
            entry.witness.parse_writes(writes);
        }
        if let Ok(writers) = RawWriters::ref_from_bytes(fields.take(WRITERS)) {
            entry.witness.parse_writers(writers);
        }
        fields.finish()?;
        Ok(Some(entry))
    }

    fn parse_format_1(body: &PageBody) -> Option<Self> {
        let raw: &RawFormat1 = zerocopy::transmute_ref!(body);
        (raw.link.link != 0).then(|| Self {
            name: get_text(&raw.name),
            bed: get_text(&raw.bed),
            dual: raw.dual != 0,
            witness: raw.witness.get(),
            ..Self::from_raw(&raw.link, Intents::from_bitmap(raw.region_shift, &raw.intents))
        })
    }

    /// Every other field is as when it is absent.
    fn from_raw(raw: &RawLink, intents: Intents) -> Self {
        Self {
            link: Uid(raw.link.get()),
            volume: Uid(raw.volume.get()),
            name: String::new(),
            bed: String::new(),
            bed_bytes: raw.bed_bytes.get(),
            links: raw.links.get(),
            stripe_shift: raw.stripe_shift.get().min(20),
            links_digest: raw.links_digest.get(),
            dual: false,
            journal: None,
            read_only: false,
            generation: 0,
            saved_generation: 0,
            step: 0,
            witness: Witness::default(),
            intents,
        }
    }

    /// A link to a volume of `bed_bytes`, for tests.
    #[cfg(test)]
    pub(crate) fn example(bed_bytes: u64) -> Self {
        let raw = RawLink { link: 1.into(), ..zerocopy::FromZeros::new_zeroed() };
        Self { bed_bytes, ..Self::from_raw(&raw, Intents::none(1 << 20)) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use vdm_io::ByteRange;

    use super::*;
    use crate::format::Probe;

    #[test]
    fn an_entry_round_trips_and_its_text_is_made_harmless() {
        let mut entry = DirectoryEntry {
            volume: Uid(2),
            name: "disk".into(),
            bed: "/dev/é".into(),
            stripe_shift: 16,
            links: 2,
            links_digest: 9,
            dual: true,
            journal: Some((Uid(3), "rbd:pool/journal".into())),
            read_only: true,
            generation: 8,
            saved_generation: 7,
            step: 6,
            witness: Witness {
                identity: Some(0),
                change_stamp: None,
                samples: [Some(5); SAMPLES],
                rewrites: std::array::from_fn(|sample| vec![6; 3 * sample]),
                last_write: Some(Probe::new(ByteRange { start: 512, end: 1536 }, &[1; 1024])),
                lease_end: Some(UNIX_EPOCH + Duration::from_millis(5)),
                saw_stranger: true,
            },
            ..DirectoryEntry::example(1 << 48)
        };
        entry.intents.set(ByteRange { start: 1 << 47, end: (1 << 47) + 512 });
        assert_eq!(DirectoryEntry::parse(&entry.encode()).as_ref(), Some(&entry));
        entry.name = "a\x1b[2J\n".into();
        entry.bed = "é".repeat(4000);
        let parsed = DirectoryEntry::parse(&entry.encode()).unwrap();
        assert_eq!(parsed.name, "a?[2J?");
        assert!(entry.bed.starts_with(&parsed.bed) && parsed.bed.len() >= BED_BYTES_GUARANTEED);
    }

    #[test]
    fn an_unknown_field_is_passed_over_only_if_it_is_optional() {
        let entry = DirectoryEntry::example(1 << 20);
        let with_field = |tag| {
            let mut body = entry.encode();
            let (start, field_bytes) = (MAGIC.len() + size_of::<RawLink>(), FIELD_HEADER_BYTES + 3);
            body[start..].rotate_right(field_bytes);
            FieldWriter(&mut body[start..]).put(tag, &[1, 2, 3]);
            DirectoryEntry::try_parse(&body)
        };
        assert_eq!(with_field(Tag::optional(999)), Ok(Some(entry.clone())));
        assert_eq!(with_field(Tag::required(999)), Err(FormatError::UnknownFeature(0x83e7)));
    }
}
