//! A write list: lock its blocks, decide on each in order, store them together, sync once.
//!
//! All that can refuse a block is decided before any data moves, which is how a list that is
//! written concurrently still stops at an exact index.

use std::collections::{BTreeMap, BTreeSet};

use vdm_io::{DeviceError, SharedBuf};
use vdm_protocol::lists::wire::Reply;
use vdm_protocol::lists::{BLOCK_BYTES, Outcome, Reason, Stop, WriteBlock, data_bytes};

use super::session::{Session, device_stop};
use crate::copies::classes::CHANGED_BLOCKS_MAX;
use crate::copies::roster::Roster;
use crate::volume::{LockedBlocks, Store, gather};

/// A list on its way through.
struct List<'a> {
    writes: &'a [WriteBlock],
    data: &'a SharedBuf,
    suppress_local: bool,
    /// The blocks that the cache has data for, or is going to.
    cached: BTreeSet<u64>,
    /// What the volume holds, or is going to, where that is known.
    contents: BTreeMap<u64, Result<SharedBuf, DeviceError>>,
    /// Of the blocks accepted so far.
    outcomes: Vec<Outcome>,
    stores: Vec<Store>,
    /// The index in `writes` of each store.
    store_indexes: Vec<usize>,
    data_offset: usize,
}

impl List<'_> {
    fn has_entry(&self, roster: &Roster, block: u64) -> bool {
        self.cached.contains(&block)
            || roster.record(block).is_some_and(|record| !record.holders.is_empty())
    }

    /// The blocks whose unchanged data has to be checked. Reading one caches it, so that is not
    /// done from where the list is sure to stop for want of an entry.
    fn to_check(&self, roster: &Roster, writes: &[WriteBlock]) -> Vec<u64> {
        let mut named = BTreeSet::new();
        let may_pass = |write: &&WriteBlock| {
            !named.insert(write.block)
                || !write.suppress_assignment
                || self.has_entry(roster, write.block)
        };
        let reached = writes.iter().take_while(may_pass);
        reached.filter(|write| write.has_data && !write.changed).map(|write| write.block).collect()
    }

    /// Takes back the acceptance of the blocks from that of store `first` on. Stores up to
    /// `doubtful_end` may have happened.
    fn fail(&mut self, roster: &mut Roster, first: usize, doubtful_end: usize, stop: Stop) -> Stop {
        let index = self.store_indexes[first];
        for write in &self.writes[index..self.outcomes.len()] {
            roster.invalidate(write.block..write.block + 1);
        }
        self.outcomes.truncate(index);
        let last = self.store_indexes[first..doubtful_end.max(first)].last();
        Stop { doubtful: last.map_or(0, |last| last + 1 - index), ..stop }
    }
}

impl Session {
    pub(super) async fn write_list(
        &self,
        writes: &[WriteBlock],
        data: &SharedBuf,
        suppress_local: bool,
        request_id: u64,
    ) -> Reply {
        assert_eq!(data.len(), data_bytes(writes), "the frame was checked");
        let mut list = List {
            writes,
            data,
            suppress_local,
            cached: BTreeSet::new(),
            contents: BTreeMap::new(),
            outcomes: Vec::with_capacity(writes.len()),
            stores: Vec::new(),
            store_indexes: Vec::new(),
            data_offset: 0,
        };
        let stop = self.process(&mut list, request_id).await.err();
        let index = list.outcomes.len();
        let stop =
            stop.map(|stop| Stop { index, data_offset: data_bytes(&writes[..index]), ..stop });
        Reply { outcomes: list.outcomes, count: 0, stop }
    }

    async fn process(&self, list: &mut List<'_>, request_id: u64) -> Result<(), Stop> {
        let writes = list.writes;
        let is_sound = |write: &&WriteBlock| self.check(write, list.suppress_local).is_ok();
        let sound = &writes[..writes.iter().take_while(is_sound).count()];
        let blocks: Vec<_> = sound.iter().map(|write| write.block).collect();
        let (locked, _share) = self.lock(&blocks, true, request_id).await?;

        let asking =
            sound.iter().filter(|write| write.suppress_assignment).map(|write| write.block);
        list.cached = asking.filter(|&block| locked.is_cached(block)).collect();
        let to_check = list.to_check(&self.lists.roster.borrow(), sound);
        list.contents = locked.read(&to_check).await;
        locked.check_serving(sound.iter().any(|write| write.changed)).map_err(device_stop)?;

        let accepted = writes.iter().try_for_each(|write| self.accept(list, write));
        let stored = self.store(list, &locked).await;
        let roster = self.lists.roster.borrow();
        for outcome in &list.outcomes {
            if let Some(slot) = outcome.slot {
                roster.publish(self.holder(slot), outcome.version);
            }
        }
        stored.and(accepted)
    }

    /// What can be told from the block alone.
    fn check(&self, write: &WriteBlock, suppress_local: bool) -> Result<(), Stop> {
        self.check_place(write.block, write.register)?;
        if write.changed && self.welcome.read_only {
            Err(Stop::new(Reason::ReadOnly, ""))
        } else if suppress_local && !(write.changed && write.suppress_assignment) {
            let rule = "with write suppression, each block must be changed and suppress assignment";
            Err(Stop::new(Reason::Invalid, rule))
        } else {
            Ok(())
        }
    }

    /// Refuses the list's next block, or does everything for it but store it and publish its copy.
    fn accept(&self, list: &mut List, write: &WriteBlock) -> Result<(), Stop> {
        self.check(write, list.suppress_local)?;
        let (roster, block) = (&mut *self.lists.roster.borrow_mut(), write.block);
        let refuse = |reason| Err(Stop::new(reason, ""));
        let record = roster.record(block);
        if write.suppress_assignment && !list.has_entry(roster, block) {
            return refuse(Reason::NoEntry);
        } else if write.compare.is_some() && write.compare != record.map(|record| record.version) {
            return refuse(Reason::VersionMismatch);
        } else if !write.changed && record.is_some_and(|record| record.owed) {
            return refuse(Reason::Owed);
        }
        let own_slot_alone = match record.map(|record| &record.holders[..]) {
            Some([only]) if only.token == self.welcome.token => Some(only.slot),
            _ => None,
        };
        let suppressed = list.suppress_local
            && write.has_data
            && own_slot_alone.is_some()
            && !list.cached.contains(&block);
        let stored = write.changed && write.has_data && !suppressed;

        let data_end = list.data_offset + usize::from(write.has_data) * BLOCK_BYTES;
        let data = list.data.slice(list.data_offset..data_end);
        if stored {
            let classes = self.lists.classes.borrow();
            let is_full = classes.changed_blocks() + list.stores.len() >= CHANGED_BLOCKS_MAX;
            if is_full && !classes.contains(block) {
                return refuse(Reason::Full);
            }
            list.stores.push(Store { block, data_offset: list.data_offset });
            list.store_indexes.push(list.outcomes.len());
            list.contents.insert(block, Ok(data));
        } else if write.has_data && !write.changed {
            // A clean buffer must equal the BED, so it is the volume's data that has been cached.
            if **list.contents[&block].as_ref().map_err(device_stop)? != *data {
                return refuse(Reason::Differs);
            }
        }
        if write.has_data && !suppressed {
            list.cached.insert(block);
        }

        if write.changed {
            roster.invalidate(block..block + 1);
        }
        let slot = write.register.or(own_slot_alone.filter(|_| suppressed));
        let owed = write.changed && !stored && slot.is_some();
        let version = roster.enter(block, slot.map(|slot| self.holder(slot)), owed);
        list.outcomes.push(Outcome { version, slot, suppressed, ..Outcome::default() });
        list.data_offset = data_end;
        Ok(())
    }

    /// Makes the accepted data durable, on the second volume too.
    async fn store(&self, list: &mut List<'_>, locked: &LockedBlocks<'_>) -> Result<(), Stop> {
        if list.stores.is_empty() {
            return Ok(());
        }
        let written = locked.write(&list.stores, list.data).await;
        self.classify(locked, list, written.doubtful_end);
        let mut failure = written.error.map(|error| (written.durable, device_stop(error)));
        if let Some(secondary) = self.secondary.as_ref().filter(|_| written.durable > 0) {
            // Still under the lock, or two lists could reach the two volumes in different orders.
            let unconditional = |&index: &usize| {
                let write = &list.writes[index];
                WriteBlock::changed(write.block).classes(write.storage_class, write.cast_out_class)
            };
            let writes = list.store_indexes[..written.durable].iter().map(unconditional).collect();
            let data = gather(&list.stores[..written.durable], list.data);
            if let Some(Stop { index, reason, detail, .. }) =
                secondary.write(writes, data).await.stop
            {
                let detail = if detail.is_empty() { reason.to_string() } else { detail };
                failure = Some((index, Stop::new(Reason::Duplex, detail)));
            }
        }
        let Some((first, stop)) = failure else { return Ok(()) };
        Err(list.fail(&mut self.lists.roster.borrow_mut(), first, written.doubtful_end, stop))
    }

    /// Puts those of the first `stores` that are dirty into their classes.
    fn classify(&self, locked: &LockedBlocks<'_>, list: &mut List, stores: usize) {
        let classes = &mut *self.lists.classes.borrow_mut();
        for &index in &list.store_indexes[..stores] {
            let WriteBlock { block, storage_class, cast_out_class, .. } = list.writes[index];
            if locked.is_dirty(block) {
                classes.insert(block, storage_class, cast_out_class);
            }
            let outcome = &mut list.outcomes[index];
            (outcome.changed_count, outcome.cast_out_count) =
                classes.counts_of(storage_class, cast_out_class);
        }
    }
}
