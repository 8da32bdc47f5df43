//! Versions and registrations. Only this file writes to validity vectors.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use vdm_protocol::lists::Version;
use vdm_protocol::lists::wire::{FIRST_SLOT_WORD, TOKEN_WORD};

/// A connection's validity vector, laid out as [`vdm_protocol::lists::wire`] says. It cannot be
/// read, so nothing that a client does to it matters here.
pub trait Vector {
    /// The client must see the value by the time that this returns.
    fn store(&self, word: usize, value: u64);
}

/// How many blocks that nobody has registered keep their versions.
const IDLE_RECORDS_MAX: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Holder {
    pub token: u64,
    pub slot: u32,
}

pub struct Record {
    pub version: Version,
    /// At most one for each connection.
    pub holders: Vec<Holder>,
    /// This version exists only in the memory of its one holder.
    pub owed: bool,
}

struct Member {
    vector: Box<dyn Vector>,
    slots: u32,
    /// The block that each slot in use is registered for.
    blocks: BTreeMap<u32, u64>,
    revoked: bool,
}

impl Member {
    fn show(&self, slot: u32, number: u64) {
        self.vector.store(FIRST_SLOT_WORD + slot as usize, number);
    }

    fn free(&mut self, slot: u32) -> Option<u64> {
        let block = self.blocks.remove(&slot)?;
        self.show(slot, 0);
        Some(block)
    }

    fn revoke(&mut self) {
        self.vector.store(TOKEN_WORD, 0);
        self.revoked = true;
    }
}

pub struct Roster {
    latest: Version,
    members: BTreeMap<u64, Member>,
    records: BTreeMap<u64, Record>,
    /// Blocks that were without holders, oldest first, with the version that they had then.
    idle: VecDeque<(u64, u64)>,
}

impl Roster {
    pub fn new(series: u64) -> Self {
        let latest = Version { series, number: 0 };
        Self { latest, members: BTreeMap::new(), records: BTreeMap::new(), idle: VecDeque::new() }
    }

    pub fn series(&self) -> u64 {
        self.latest.series
    }

    /// Open connections, and registrations.
    pub fn census(&self) -> (u64, u64) {
        let members = || self.members.values();
        let registrations = members().map(|member| member.blocks.len() as u64).sum();
        (members().filter(|member| !member.revoked).count() as u64, registrations)
    }

    pub fn slots(&self) -> u64 {
        self.members.values().map(|member| u64::from(member.slots)).sum()
    }

    pub fn join(&mut self, token: u64, vector: Box<dyn Vector>, slots: u32) {
        vector.store(TOKEN_WORD, token);
        self.members
            .insert(token, Member { vector, slots, blocks: BTreeMap::new(), revoked: false });
    }

    /// Makes all of the connection's copies invalid at once, and for good.
    pub fn revoke(&mut self, token: u64) {
        if let Some(member) = self.members.get_mut(&token) {
            member.revoke();
        }
    }

    pub fn revoke_all(&mut self) {
        for member in self.members.values_mut() {
            member.revoke();
        }
    }

    /// Frees up to `limit` registrations of a revoked connection. Returns whether it is gone.
    pub fn leave(&mut self, token: u64, limit: usize) -> bool {
        for _ in 0..limit {
            match self.members.get(&token).and_then(|member| member.blocks.first_key_value()) {
                Some((&slot, _)) => self.release(Holder { token, slot }),
                None => {
                    self.members.remove(&token);
                    return true;
                }
            }
        }
        false
    }

    pub fn record(&self, block: u64) -> Option<&Record> {
        self.records.get(&block)
    }

    /// Ends the version of each of `blocks`, and every registration of it.
    pub fn invalidate(&mut self, blocks: Range<u64>) {
        for (_, record) in self.records.extract_if(blocks, |_, _| true) {
            for Holder { token, slot } in record.holders {
                self.members.get_mut(&token).and_then(|member| member.free(slot));
            }
        }
    }

    /// The block's version, which is new if it had none. A new registration of `holder` shows as
    /// invalid until it is published.
    pub fn enter(&mut self, block: u64, holder: Option<Holder>, owed: bool) -> Version {
        let is_open =
            |holder: &Holder| self.members.get(&holder.token).is_some_and(|it| !it.revoked);
        let holder = holder.filter(is_open);
        if let Some(holder) = holder.filter(|&holder| self.block_of(holder) != Some(block)) {
            self.release(holder);
        }
        let is_new = !self.records.contains_key(&block);
        self.latest.number += u64::from(is_new);
        let new = Record { version: self.latest, holders: Vec::new(), owed };
        let record = self.records.entry(block).or_insert(new);
        let version = record.version;
        match holder {
            Some(holder) if !record.holders.contains(&holder) => {
                let member = self.members.get_mut(&holder.token).expect("it is open");
                for moved in record.holders.extract_if(.., |other| other.token == holder.token) {
                    member.free(moved.slot);
                }
                member.blocks.insert(holder.slot, block);
                record.holders.push(holder);
            }
            None if is_new => self.retire(block),
            _ => (),
        }
        version
    }

    /// Shows the copy as valid, unless its registration has ended since it was entered.
    pub fn publish(&self, holder: Holder, version: Version) {
        let record = self.block_of(holder).and_then(|block| self.records.get(&block));
        if record.is_some_and(|record| record.version == version) {
            self.members[&holder.token].show(holder.slot, version.number);
        }
    }

    fn block_of(&self, holder: Holder) -> Option<u64> {
        self.members.get(&holder.token)?.blocks.get(&holder.slot).copied()
    }

    fn release(&mut self, holder: Holder) {
        let member = self.members.get_mut(&holder.token);
        let Some(block) = member.and_then(|member| member.free(holder.slot)) else { return };
        let record = self.records.get_mut(&block).expect("a registered block has a record");
        record.holders.retain(|&other| other != holder);
        if record.holders.is_empty() {
            self.retire(block);
        }
    }

    /// The block has no holders.
    fn retire(&mut self, block: u64) {
        let record = &self.records[&block];
        if record.owed {
            // The volume's older data must not be read under this version.
            self.records.remove(&block);
            return;
        }
        self.idle.push_back((block, record.version.number));
        if self.idle.len() > IDLE_RECORDS_MAX
            && let Some((oldest, number)) = self.idle.pop_front()
            && let Some(record) = self.records.get(&oldest)
            && record.version.number == number
            && record.holders.is_empty()
        {
            self.records.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_records_are_bounded_and_their_versions_never_return() {
        let mut roster = Roster::new(9);
        roster.join(1, Box::new(()), 1);
        let held = roster.enter(u64::MAX - 1, None, false);
        roster.enter(u64::MAX - 1, Some(Holder { token: 1, slot: 0 }), false);
        let versions: Vec<_> = (0..2 * IDLE_RECORDS_MAX as u64)
            .map(|block| roster.enter(block, None, false))
            .collect();
        assert_eq!(roster.records.len(), IDLE_RECORDS_MAX + 1);
        assert_eq!(roster.enter(u64::MAX - 1, None, false), held);
        assert!(!versions.contains(&roster.enter(0, None, false)));
    }
}
