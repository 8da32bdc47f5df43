//! One connection's commands.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, LocalBoxFuture, select};
use vdm_io::sync::{Access, Event, Permit};
use vdm_io::{Device, SharedBuf};
use vdm_protocol::lists::wire::{Command, Reply, Welcome};
use vdm_protocol::lists::{BLOCK_BYTES, Outcome, ReadBlock, Reason, SLOTS_MAX, Stop, WriteBlock};

use super::Secondary;
use crate::copies::Lists;
use crate::copies::classes::Classes;
use crate::copies::roster::{Holder, Vector};
use crate::error::CacheError;
use crate::volume::{LockedBlocks, Volume};

/// Of all the connections to one volume.
const VOLUME_SLOTS_MAX: u64 = 4 * SLOTS_MAX as u64;
/// Blocks cast out for each sync of the BED.
const ROUND_BLOCKS: usize = 1024;
/// Registrations freed between two chances for other work to run.
const LEAVE_STRIDE: usize = 1024;

pub struct Terms {
    pub slots: u32,
    pub read_only: bool,
    pub secondary: Option<Box<dyn Secondary>>,
}

pub struct Session {
    pub(super) volume: Rc<Volume>,
    pub(super) lists: Rc<Lists>,
    pub(super) welcome: Welcome,
    pub(super) secondary: Option<Box<dyn Secondary>>,
    is_secondary: bool,
    /// The request id of each command that has not begun, in order of arrival.
    waiting: RefCell<BTreeMap<u64, u64>>,
    arrivals: Cell<u64>,
    purged: Event,
    closed: Cell<bool>,
}

/// For a session that registers nothing.
impl Vector for () {
    fn store(&self, _word: usize, _value: u64) {}
}

impl Session {
    pub fn open(
        volume: Rc<Volume>,
        vector: Box<dyn Vector>,
        terms: Terms,
    ) -> Result<Self, CacheError> {
        let session = Self::new(volume, terms, false)?;
        let Welcome { token, slots, .. } = session.welcome;
        session.lists.roster.borrow_mut().join(token, vector, slots);
        Ok(session)
    }

    /// The session through which a duplexed one writes to its second volume.
    pub fn open_secondary(volume: Rc<Volume>) -> Result<Self, CacheError> {
        Self::new(volume, Terms { slots: 0, read_only: false, secondary: None }, true)
    }

    fn new(volume: Rc<Volume>, terms: Terms, is_secondary: bool) -> Result<Self, CacheError> {
        let (lists, info, name) = (volume.start_lists()?, volume.info(), volume.name());
        let welcome = Welcome {
            token: volume.runtime().random().max(1),
            series: lists.roster.borrow().series(),
            blocks: info.size_bytes / BLOCK_BYTES as u64,
            slots: terms.slots,
            read_only: terms.read_only || info.read_only,
        };
        lists.sessions.update(|count| count + 1);
        lists.primaries.update(|count| count + usize::from(terms.secondary.is_some()));
        lists.secondaries.update(|count| count + usize::from(is_secondary));
        let session = Self {
            volume,
            lists,
            welcome,
            secondary: terms.secondary,
            is_secondary,
            waiting: RefCell::default(),
            arrivals: Cell::new(0),
            purged: Event::default(),
            closed: Cell::new(false),
        };
        match session.objection() {
            Some(objection) => Err(CacheError::Refused(format!("volume {name} {objection}"))),
            None => Ok(session),
        }
    }

    fn objection(&self) -> Option<String> {
        let (lists, welcome) = (&self.lists, &self.welcome);
        let free_slots = VOLUME_SLOTS_MAX.saturating_sub(lists.roster.borrow().slots());
        Some(if u64::from(welcome.slots) > free_slots {
            format!("has only {free_slots} write-list slots left; ask for fewer")
        } else if lists.primaries.get() > 0 && lists.secondaries.get() > 0 {
            // A list holds blocks of the first while it waits for the second: a ring would deadlock.
            "cannot be duplexed both to and from; choose another second volume".into()
        } else if self.is_secondary && welcome.read_only {
            "is read-only; duplex to another".into()
        } else if self.secondary.as_ref().is_some_and(|second| second.blocks() < welcome.blocks) {
            "is larger than the second volume; duplex to another".into()
        } else {
            return None;
        })
    }

    pub fn welcome(&self) -> Welcome {
        self.welcome
    }

    /// Gives the reply, and the data of each block that was read. Commands that name the same block
    /// take effect in the order of their first poll. The future must be driven to its end.
    pub async fn execute(
        &self,
        command: Command,
        request_id: u64,
        data: SharedBuf,
    ) -> (Reply, Vec<SharedBuf>) {
        let mut read = Vec::new();
        let reply = match command {
            Command::Read(blocks) => self.read(&blocks, request_id, &mut read).await,
            Command::Write { blocks, suppress_local } => {
                self.write_list(&blocks, &data, suppress_local, request_id).await
            }
            Command::CastOut { class } => self.cast_out(class, request_id).await,
            Command::Purge => Reply { count: self.purge(request_id), ..Reply::default() },
        };
        (reply, read)
    }

    /// Makes every copy invalid and refuses the commands that have not begun, at its first poll.
    /// Then frees the registrations.
    pub async fn close(&self) {
        self.closed.set(true);
        self.waiting.take();
        self.purged.notify();
        self.lists.roster.borrow_mut().revoke(self.welcome.token);
        while !self.lists.roster.borrow_mut().leave(self.welcome.token, LEAVE_STRIDE) {
            self.volume.runtime().yield_now().await;
        }
    }

    fn purge(&self, request_id: u64) -> u64 {
        let purged = self.waiting.borrow_mut().extract_if(.., |_, id| *id == request_id).count();
        self.purged.notify();
        purged as u64
    }

    /// Waits for a command's `turn`, which can be dropped, unless the command is purged first.
    async fn unless_purged<T>(
        &self,
        request_id: u64,
        turn: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        let arrival = self.arrivals.replace(self.arrivals.get() + 1);
        if !self.closed.get() {
            self.waiting.borrow_mut().insert(arrival, request_id);
        }
        let purged = self.purged.until(|| !self.waiting.borrow().contains_key(&arrival));
        match select(pin!(purged), pin!(turn)).await {
            Either::Right((turn, _)) => {
                self.waiting.borrow_mut().remove(&arrival);
                Ok(turn)
            }
            Either::Left(_) if self.closed.get() => Err(Stop::new(Reason::Closed, "")),
            Either::Left(_) => Err(Stop::new(Reason::Purged, "")),
        }
    }

    pub(super) async fn lock(
        &self,
        blocks: &[u64],
        changes_data: bool,
        request_id: u64,
    ) -> Result<(LockedBlocks<'_>, Permit), Stop> {
        let turn = async {
            let share = self.lists.locked_blocks.acquire(blocks.len() as u64).await;
            let access = if changes_data { Access::Exclusive } else { Access::Shared };
            (LockedBlocks::lock(&self.volume, blocks, access).await, share)
        };
        let held = self.unless_purged(request_id, turn).await?;
        if self.volume.info().size_bytes < self.welcome.blocks * BLOCK_BYTES as u64 {
            return Err(Stop::new(Reason::Closed, "the volume has shrunk"));
        }
        Ok(held)
    }

    pub(super) fn holder(&self, slot: u32) -> Holder {
        Holder { token: self.welcome.token, slot }
    }

    pub(super) fn check_place(&self, block: u64, slot: Option<u32>) -> Result<(), Stop> {
        if block >= self.welcome.blocks {
            Err(Stop::new(Reason::NoSuchBlock, ""))
        } else if slot.is_some_and(|slot| slot >= self.welcome.slots) {
            Err(Stop::new(Reason::NoSuchSlot, ""))
        } else {
            Ok(())
        }
    }

    async fn read(&self, reads: &[ReadBlock], request_id: u64, data: &mut Vec<SharedBuf>) -> Reply {
        let mut outcomes = Vec::with_capacity(reads.len());
        let work = async {
            let check = |read: &ReadBlock| self.check_place(read.block, Some(read.slot));
            let blocks: Vec<_> =
                reads.iter().map_while(|read| check(read).ok().map(|()| read.block)).collect();
            let (locked, _share) = self.lock(&blocks, false, request_id).await?;
            let found = locked.read(&blocks).await;
            // A seal during the reading did not find these copies to invalidate.
            locked.check_serving(false).map_err(device_stop)?;
            let roster = &mut *self.lists.roster.borrow_mut();
            for read in reads {
                check(read)?;
                if roster.record(read.block).is_some_and(|record| record.owed) {
                    return Err(Stop::new(Reason::Owed, ""));
                }
                data.push(found[&read.block].clone().map_err(device_stop)?);
                let version = roster.enter(read.block, Some(self.holder(read.slot)), false);
                roster.publish(self.holder(read.slot), version);
                outcomes.push(Outcome { version, slot: Some(read.slot), ..Outcome::default() });
            }
            Ok(())
        };
        let stop = work.await.err().map(|stop| Stop {
            index: outcomes.len(),
            data_offset: outcomes.len() * BLOCK_BYTES,
            ..stop
        });
        Reply { outcomes, count: 0, stop }
    }

    /// One pass in address order, so that it ends however fast the class is refilled.
    async fn cast_out(&self, class: u16, request_id: u64) -> Reply {
        let mut count = 0;
        let work = async {
            if self.welcome.read_only {
                return Err(Stop::new(Reason::ReadOnly, ""));
            }
            let _turn = self.unless_purged(request_id, self.lists.casting_out.acquire(1)).await?;
            let mut from_block = 0;
            while !self.closed.get() {
                let members = |classes: &Classes| -> Vec<_> {
                    classes.cast_out_class(class, from_block).take(ROUND_BLOCKS).collect()
                };
                let blocks = members(&self.lists.classes.borrow());
                let Some(&last) = blocks.last() else { return Ok(()) };
                let locked = LockedBlocks::lock(&self.volume, &blocks, Access::Shared).await;
                locked.write_back(&blocks).await.map_err(device_stop)?;
                count += blocks.len() as u64;
                from_block = last + 1;
            }
            Err(Stop::new(Reason::Closed, ""))
        };
        let stop = work.await.err();
        Reply { outcomes: Vec::new(), count, stop }
    }
}

pub(super) fn device_stop(error: impl ToString) -> Stop {
    Stop::new(Reason::Device, error)
}

impl Secondary for Session {
    fn blocks(&self) -> u64 {
        self.welcome.blocks
    }

    fn write(&self, blocks: Vec<WriteBlock>, data: SharedBuf) -> LocalBoxFuture<'_, Reply> {
        Box::pin(async move { self.write_list(&blocks, &data, false, 0).await })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let lists = &self.lists;
        lists.roster.borrow_mut().revoke(self.welcome.token);
        lists.roster.borrow_mut().leave(self.welcome.token, usize::MAX);
        lists.sessions.update(|count| count - 1);
        lists.primaries.update(|count| count - usize::from(self.secondary.is_some()));
        lists.secondaries.update(|count| count - usize::from(self.is_secondary));
        self.volume.end_unused_lists();
    }
}
