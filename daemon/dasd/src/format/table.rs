//! Numbers and lookup tables, in either byte order and either width.

/// Entries in a second-level table.
pub const TABLE_TRACKS: u32 = 256;

/// The offset, at either width, that sends a reader to the file below.
pub const BELOW: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum ByteOrder {
    #[default]
    Little,
    Big,
}

impl ByteOrder {
    /// Reads a number of up to eight bytes.
    pub fn get(self, bytes: &[u8]) -> u64 {
        let mut word = [0; 8];
        match self {
            Self::Little => {
                word[..bytes.len()].copy_from_slice(bytes);
                u64::from_le_bytes(word)
            }
            Self::Big => {
                word[8 - bytes.len()..].copy_from_slice(bytes);
                u64::from_be_bytes(word)
            }
        }
    }

    /// Fills `out` with the low bytes of `value`.
    pub fn put(self, out: &mut [u8], value: u64) {
        let width = out.len();
        match self {
            Self::Little => out.copy_from_slice(&value.to_le_bytes()[..width]),
            Self::Big => out.copy_from_slice(&value.to_be_bytes()[8 - width..]),
        }
    }
}

/// Where a second-level table says that a track is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Below,
    /// An empty track. The code and the top file's header together select its form.
    Null(u16),
    Image {
        offset: u64,
        bytes: u16,
        reserved_bytes: u16,
    },
}

impl Entry {
    /// What a missing table stands for: any code above 2 selects the header's form.
    pub const DEFAULT_NULL: Self = Self::Null(u16::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub order: ByteOrder,
    pub is_64_bit: bool,
}

impl Layout {
    pub fn word_bytes(self) -> usize {
        if self.is_64_bit { 8 } else { 4 }
    }

    /// The size of a table entry, and of an entry in the free list.
    pub fn pair_bytes(self) -> usize {
        2 * self.word_bytes()
    }

    pub fn table_bytes(self) -> usize {
        TABLE_TRACKS as usize * self.pair_bytes()
    }

    pub fn file_bytes_max(self) -> u64 {
        if self.is_64_bit { i64::MAX as u64 } else { u32::MAX.into() }
    }

    pub fn offset(self, word: &[u8]) -> u64 {
        match self.order.get(word) {
            0xffff_ffff if !self.is_64_bit => BELOW,
            offset => offset,
        }
    }

    pub fn decode_words(self, bytes: &[u8]) -> Vec<u64> {
        bytes.chunks_exact(self.word_bytes()).map(|word| self.offset(word)).collect()
    }

    pub fn encode_words(self, words: &[u64]) -> Vec<u8> {
        let mut bytes = vec![0; words.len() * self.word_bytes()];
        for (out, &word) in bytes.chunks_exact_mut(self.word_bytes()).zip(words) {
            self.order.put(out, word);
        }
        bytes
    }

    pub fn decode_table(self, bytes: &[u8]) -> Vec<Entry> {
        let decode = |raw: &[u8]| {
            let (offset, lengths) = raw.split_at(self.word_bytes());
            let bytes = self.order.get(&lengths[..2]) as u16;
            match self.offset(offset) {
                BELOW => Entry::Below,
                0 => Entry::Null(bytes),
                offset => {
                    let reserved_bytes = self.order.get(&lengths[2..4]) as u16;
                    Entry::Image { offset, bytes, reserved_bytes }
                }
            }
        };
        bytes.chunks_exact(self.pair_bytes()).map(decode).collect()
    }

    pub fn encode_table(self, entries: &[Entry]) -> Vec<u8> {
        let mut table = vec![0; self.table_bytes()];
        for (raw, entry) in table.chunks_exact_mut(self.pair_bytes()).zip(entries) {
            let (offset, bytes, reserved_bytes) = match *entry {
                Entry::Below => (BELOW, u16::MAX, u16::MAX),
                Entry::Null(code) => (0, code, code),
                Entry::Image { offset, bytes, reserved_bytes } => (offset, bytes, reserved_bytes),
            };
            let (word, lengths) = raw.split_at_mut(self.word_bytes());
            self.order.put(word, offset);
            self.order.put(&mut lengths[..2], bytes.into());
            self.order.put(&mut lengths[2..4], reserved_bytes.into());
        }
        table
    }
}
