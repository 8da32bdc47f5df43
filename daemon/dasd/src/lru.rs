//! A bounded map that forgets what was used longest ago.

use std::collections::BTreeMap;

pub struct Lru<T> {
    capacity: usize,
    tick: u64,
    items: BTreeMap<u32, (u64, T)>,
    by_age: BTreeMap<u64, u32>,
}

impl<T> Lru<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, tick: 0, items: BTreeMap::new(), by_age: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn peek(&self, key: u32) -> Option<&T> {
        self.items.get(&key).map(|(_, item)| item)
    }

    /// Counts as a use.
    pub fn get(&mut self, key: u32) -> Option<&mut T> {
        let (tick, item) = self.items.get_mut(&key)?;
        self.by_age.remove(tick);
        self.tick += 1;
        *tick = self.tick;
        self.by_age.insert(self.tick, key);
        Some(item)
    }

    /// Returns the item that had to make room.
    pub fn insert(&mut self, key: u32, item: T) -> Option<T> {
        self.remove(key);
        self.tick += 1;
        self.items.insert(key, (self.tick, item));
        self.by_age.insert(self.tick, key);
        let oldest = self.oldest_first().next().filter(|_| self.len() > self.capacity)?;
        self.remove(oldest)
    }

    pub fn remove(&mut self, key: u32) -> Option<T> {
        let (tick, item) = self.items.remove(&key)?;
        self.by_age.remove(&tick);
        Some(item)
    }

    pub fn clear(&mut self) {
        self.items.clear();
        self.by_age.clear();
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = u32> {
        self.by_age.values().copied()
    }
}
