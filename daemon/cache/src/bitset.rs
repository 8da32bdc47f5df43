//! A set of small integers that finds its next member quickly, however sparse it is.

/// One bit a possible member, and above those, one bit for each word that is not empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BitSet {
    words: Vec<u64>,
    summary: Vec<u64>,
    len: u32,
}

impl BitSet {
    /// An empty set with room for `0..capacity`.
    pub fn new(capacity: u32) -> Self {
        let words = capacity.div_ceil(64) as usize;
        Self { words: vec![0; words], summary: vec![0; words.div_ceil(64)], len: 0 }
    }

    /// The set of all of `0..capacity`.
    pub fn full(capacity: u32) -> Self {
        let mut set = Self::new(capacity);
        for (index, word) in set.words.iter_mut().enumerate() {
            *word = u64::MAX >> (64 - (capacity - index as u32 * 64).min(64));
            set.summary[index / 64] |= 1 << (index % 64);
        }
        set.len = capacity;
        set
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, member: u32) -> bool {
        self.words[member as usize / 64] >> (member % 64) & 1 == 1
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: u32) -> bool {
        let (index, new) = (member as usize / 64, !self.contains(member));
        self.words[index] |= 1 << (member % 64);
        self.summary[index / 64] |= 1 << (index % 64);
        self.len += u32::from(new);
        new
    }

    /// Returns whether the member was there.
    #[inline]
    pub fn remove(&mut self, member: u32) -> bool {
        let (index, present) = (member as usize / 64, self.contains(member));
        self.words[index] &= !(1 << (member % 64));
        if self.words[index] == 0 {
            self.summary[index / 64] &= !(1 << (index % 64));
        }
        self.len -= u32::from(present);
        present
    }

    /// The lowest member that is `from` or more.
    pub fn next_from(&self, from: u32) -> Option<u32> {
        let index = from as usize / 64;
        let rest = self.words.get(index)? >> (from % 64);
        if rest != 0 {
            return Some(from + rest.trailing_zeros());
        }
        let mut group = (index + 1) / 64;
        let mut occupied = self.summary.get(group)? & (u64::MAX << ((index + 1) % 64));
        while occupied == 0 {
            group += 1;
            occupied = *self.summary.get(group)?;
        }
        let index = group * 64 + occupied.trailing_zeros() as usize;
        Some(index as u32 * 64 + self.words[index].trailing_zeros())
    }

    /// The first of 64 consecutive members that fill a word, at or after the word of `from`.
    pub fn next_full_word(&self, from: u32) -> Option<u32> {
        let skipped =
            self.words.get(from as usize / 64..)?.iter().position(|&word| word == u64::MAX)?;
        Some((from / 64 + skipped as u32) * 64)
    }

    /// Whether all 64 members of the `index`th word are there.
    pub fn is_word_full(&self, index: u32) -> bool {
        self.words[index as usize] == u64::MAX
    }

    /// Adds or removes all 64 members of the `index`th word.
    pub fn set_word(&mut self, index: u32, full: bool) {
        let (index, word) = (index as usize, if full { u64::MAX } else { 0 });
        self.len = self.len - self.words[index].count_ones() + word.count_ones();
        self.words[index] = word;
        self.summary[index / 64] &= !(1 << (index % 64));
        self.summary[index / 64] |= u64::from(full) << (index % 64);
    }

    /// The members in rising order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        std::iter::successors(self.next_from(0), |member| self.next_from(member + 1))
    }

    /// Empties the set in time that follows its members, and passes each to `each`.
    pub fn drain(&mut self, mut each: impl FnMut(u32)) {
        let mut from = 0;
        while !self.is_empty() {
            from = self.next_from(from).expect("the set is not empty");
            self.remove(from);
            each(from);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_an_ordered_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for capacity in [1, 64, 65, 4096, 20_000] {
            assert!(BitSet::full(capacity).iter().eq(0..capacity));
            assert_eq!(BitSet::full(capacity).next_full_word(70), (capacity >= 128).then_some(64));
            let (mut set, mut model) = (BitSet::new(capacity), BTreeSet::new());
            for _ in 0..500 {
                let (member, from) = (rng.u32(..capacity), rng.u32(..=capacity));
                assert_eq!(set.insert(member), model.insert(member));
                if let Some(&next) = model.range(from..).next().filter(|_| rng.u8(..10) > 0) {
                    assert_eq!(set.remove(next), model.remove(&next));
                }
                assert_eq!(set.next_from(from), model.range(from..).next().copied());
            }
            let mut drained = BTreeSet::new();
            set.drain(|member| assert!(drained.insert(member)));
            assert_eq!(drained, model);
        }
    }
}
