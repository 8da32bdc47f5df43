//! A memory of recently evicted keys, in about three bytes each.
//!
//! An entry is a fingerprint and the epoch of its eviction. About one key in 400 is remembered
//! wrongly, which costs a little hit ratio and nothing else.

const WAYS: usize = 8;
const EPOCH_BITS: u32 = 5;
const EPOCH_MASK: u16 = (1 << EPOCH_BITS) - 1;
/// An entry is forgotten when it is this many epochs old.
pub const EPOCHS: u16 = 18;

pub struct Ghosts {
    buckets: Vec<[u16; WAYS]>,
    evictions_per_epoch: u32,
    evictions_in_epoch: u32,
    epoch: u16,
    sweep: usize,
}

/// Spreads keys that differ in few bits over all 64.
#[inline]
pub fn scatter(key: u64) -> u64 {
    let mixed = (key ^ (key >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed ^ (mixed >> 32)
}

impl Ghosts {
    /// Remembers about the last `span` evictions.
    pub fn new(span: u32) -> Self {
        let evictions_per_epoch = ((span + u32::from(EPOCHS / 2)) / u32::from(EPOCHS)).max(1);
        Self {
            buckets: vec![[0; WAYS]; span as usize / 5 + 1],
            evictions_per_epoch,
            evictions_in_epoch: 0,
            epoch: 0,
            sweep: 0,
        }
    }

    pub fn add(&mut self, key: u64) {
        let (bucket, fingerprint) = self.locate(key);
        let epoch = self.epoch;
        let oldest = self.buckets[bucket].iter_mut().max_by_key(|entry| age(**entry, epoch));
        *oldest.expect("a bucket has ways") = fingerprint | epoch;

        // Epochs wrap, so an entry left alone would come back to life. This pass over the table
        // takes at most six epochs, which is less than the gap between `EPOCHS` and the wrap.
        for entry in &mut self.buckets[self.sweep] {
            *entry = if age(*entry, epoch) < EPOCHS { *entry } else { 0 };
        }
        self.sweep = if self.sweep + 1 == self.buckets.len() { 0 } else { self.sweep + 1 };

        self.evictions_in_epoch += 1;
        if self.evictions_in_epoch == self.evictions_per_epoch {
            self.evictions_in_epoch = 0;
            self.epoch = (epoch + 1) & EPOCH_MASK;
        }
    }

    pub fn contains(&self, key: u64) -> bool {
        let (bucket, fingerprint) = self.locate(key);
        let is_key =
            |&entry: &u16| entry & !EPOCH_MASK == fingerprint && age(entry, self.epoch) < EPOCHS;
        self.buckets[bucket].iter().any(is_key)
    }

    /// Forgets the key, and tells how many epochs ago it was evicted.
    pub fn take(&mut self, key: u64) -> Option<u16> {
        let (bucket, fingerprint) = self.locate(key);
        let entry = self.buckets[bucket].iter_mut().find(|e| **e & !EPOCH_MASK == fingerprint)?;
        Some(age(std::mem::take(entry), self.epoch)).filter(|&age| age < EPOCHS)
    }

    fn locate(&self, key: u64) -> (usize, u16) {
        let hash = scatter(key);
        let bucket = ((hash >> 32) * self.buckets.len() as u64) >> 32;
        (bucket as usize, (hash as u16).max(1 << EPOCH_BITS) & !EPOCH_MASK)
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&self.buckets[..])
    }
}

/// An empty way is older than any entry.
fn age(entry: u16, epoch: u16) -> u16 {
    if entry == 0 { u16::MAX } else { epoch.wrapping_sub(entry) & EPOCH_MASK }
}
