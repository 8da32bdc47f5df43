//! What a device may hold after a crash.

use std::collections::BTreeMap;

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub struct Model {
    pub current: Vec<u8>,
    /// For each sector written since the last sync, its earlier values since then.
    earlier: BTreeMap<usize, Vec<Vec<u8>>>,
    /// The contents when each shadow was added. `None` once a merge has begun to change them.
    pub snapshots: Vec<Option<Vec<u8>>>,
    /// Whether the top shadow may vanish without having been merged.
    pub is_discarding: bool,
}

impl Model {
    /// Call this before the write starts.
    pub fn write(&mut self, offset: usize, data: &[u8]) {
        let target = &mut self.current[offset..][..data.len()];
        for (sector, old) in (offset / SECTOR_BYTES..).zip(target.chunks(SECTOR_BYTES)) {
            self.earlier.entry(sector).or_default().push(old.to_vec());
        }
        target.copy_from_slice(data);
    }

    pub fn synced(&mut self) {
        self.earlier.clear();
    }

    /// Takes in how many shadows there are after a shadow operation, finished or not.
    pub fn count_shadows(&mut self, shadows: usize) {
        assert!(shadows.abs_diff(self.snapshots.len()) <= 1, "there are {shadows} shadows");
        if shadows > self.snapshots.len() {
            self.synced();
            self.snapshots.push(Some(self.current.clone()));
        } else if shadows < self.snapshots.len() {
            self.synced();
            match (self.snapshots.pop().unwrap(), self.is_discarding) {
                (Some(snapshot), true) => self.current = snapshot,
                (None, false) => {}
                _ => panic!("a shadow vanished unasked"),
            }
        }
        self.is_discarding = false;
    }

    /// Checks what a restart found. From then on, that is the only right answer.
    pub fn recover(&mut self, found: &[u8]) {
        if self.current.is_empty() {
            self.current = found.to_vec();
        }
        assert_eq!(found.len(), self.current.len());
        let sectors = found.chunks(SECTOR_BYTES).zip(self.current.chunks(SECTOR_BYTES));
        for (sector, (found, latest)) in sectors.enumerate() {
            let was_written = |values: &Vec<Vec<u8>>| values.iter().any(|value| value == found);
            let is_allowed = found == latest || self.earlier.get(&sector).is_some_and(was_written);
            assert!(is_allowed, "sector {sector} holds a value that it must not");
        }
        self.current = found.to_vec();
        self.synced();
    }
}
