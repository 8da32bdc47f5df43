//! What a volume tells administrators.

use std::any::Any;
use std::rc::Rc;

use vdm_io::{Device, SECTOR_BYTES};
use vdm_protocol::attributes::{
    Attributes, Child, ChildStatus, ChildType, FedStats, Occupancy, Progress, Usage,
};
use vdm_protocol::trace::Advice;

use super::accounts::Tracer;
use super::{Seat, Volume};
use crate::dual::Dual;
use crate::fed::{Fed, Health};

impl From<Health> for ChildStatus {
    fn from(health: Health) -> Self {
        match health {
            Health::Whole => Self::Present,
            Health::Filling => Self::Resynchronising,
            Health::Failed => Self::Failed,
        }
    }
}

impl Volume {
    /// The open FEDs that the catalog links to this volume, whether or not it is running.
    fn feds(&self) -> Vec<Rc<Fed>> {
        self.record()
            .iter()
            .flat_map(|record| &record.links)
            .filter_map(|link| self.context.open_fed(link.fed))
            .collect()
    }

    pub fn attributes(&self, reset: bool) -> Attributes {
        self.wiring().iter().flat_map(|wiring| wiring.seats()).for_each(|seat| self.harvest(seat));
        let (mode, info) = (self.mode(), self.info.get());
        let reason = self.fault.borrow().as_ref().map(|(_, reason)| reason.clone());
        let attributes = Attributes {
            name: self.name(),
            state: self.state(),
            state_reason: reason.unwrap_or_else(|| self.notice.borrow().clone()),
            size_bytes: info.size_bytes,
            read_only: info.read_only,
            cached: self.record().is_some_and(|record| record.cached),
            swapped_out: self.swapped_out.get(),
            effective_runtype: mode.runtype,
            counters: *self.accounts.counters.borrow(),
            occupancy: self.occupancy(),
            policy: mode.policy.clone(),
            write_lists: self.list_stats(),
        };
        if reset {
            self.accounts.counters.take();
            self.accounts.usage.take();
            self.accounts.advisor.borrow_mut().reset();
        }
        attributes
    }

    /// Moves the counts that a FED keeps for us into our own.
    pub(crate) fn harvest(&self, seat: &Seat) {
        let (ours, theirs) =
            (&mut *self.accounts.counters.borrow_mut(), &mut seat.tenant().counters);
        ours.allocate_purge_count += std::mem::take(&mut theirs.evictions);
        ours.flush_stall_count += std::mem::take(&mut theirs.flush_stalls);
        ours.damaged_buffer_count += std::mem::take(&mut theirs.damaged);
    }

    fn occupancy(&self) -> Occupancy {
        let mut sum = Occupancy::default();
        if let Some(model) = &*self.accounts.model.borrow() {
            let sectors = u64::from(self.block_bytes()) / SECTOR_BYTES;
            (sum.total_buffers_count, sum.allocated_buffers_count) =
                (model.capacity().into(), model.len().into());
            sum.total_data_blocks_count = sum.total_buffers_count * sectors;
            sum.allocated_data_blocks_count = sum.allocated_buffers_count * sectors;
            return sum;
        }
        for link in
            self.record().iter().flat_map(|record| &record.links).filter(|link| !link.dropped_out)
        {
            let Some(fed) = self.context.open_fed(link.fed) else { continue };
            let stats = fed.stats(false);
            sum.total_buffers_count +=
                stats.total_buffers_count - stats.buffer_nodes_awaiting_recovery_count;
            sum.total_data_blocks_count +=
                stats.total_data_blocks_count - stats.data_blocks_awaiting_recovery_count;
            let table = fed.table.borrow();
            if let Some(tenant) = table.tenant_of(link.id).map(|id| table.tenant(id)) {
                sum.allocated_buffers_count += u64::from(tenant.census.resident);
                sum.allocated_data_blocks_count += tenant.resident_sectors;
                sum.dirty_buffers_count += u64::from(tenant.census.dirty);
                sum.dirty_bytes += tenant.dirty_bytes;
            }
        }
        sum
    }

    pub fn fed_stats(&self, reset: bool) -> Vec<FedStats> {
        self.feds().iter().map(|fed| fed.stats(reset)).collect()
    }

    /// The statistics of the open FED that has `device` as either half.
    pub fn one_fed_stats(&self, device: &str, reset: bool) -> Option<FedStats> {
        let id = self.context.registry.get().fed_on(device)?.id;
        self.feds().iter().find(|fed| fed.id() == id).map(|fed| fed.stats(reset))
    }

    /// The BED and every FED, missing ones too.
    pub fn children(&self) -> Vec<Child> {
        let (Some(record), catalog) = (self.record(), self.context.registry.get()) else {
            return Vec::new();
        };
        let bed_status = match self.wiring() {
            Some(wiring) if wiring.bed.failure().is_some() => ChildStatus::Failed,
            None if self.bed_missing.get() => ChildStatus::Missing,
            _ => ChildStatus::Present,
        };
        let mut children = Vec::new();
        let mut add = |child_type, devices: Vec<(&String, ChildStatus)>, size_bytes| {
            children.extend(devices.iter().enumerate().map(|(index, &(device, status))| Child {
                child_type,
                device: device.clone(),
                copy_of: (index > 0).then(|| devices[0].0.clone()),
                status,
                size_bytes,
            }));
        };
        let beds = match (&record.dual, self.dual()) {
            (Some(record), dual) => {
                let status = |index| dual.as_ref().map_or(bed_status, |dual| dual.status(index));
                record
                    .copies
                    .iter()
                    .enumerate()
                    .map(|(index, copy)| (&copy.device, status(index)))
                    .collect()
            }
            (None, _) => vec![(&record.bed, bed_status)],
        };
        add(ChildType::Bed, beds, record.size_bytes);
        for (link, fed) in
            record.links.iter().filter_map(|link| Some((link, catalog.fed(link.fed)?)))
        {
            let open = self.context.open_fed(fed.id);
            let status = |device: &str| {
                let half = open
                    .as_ref()
                    .and_then(|fed| fed.halves().iter().find(|half| half.name == device).cloned());
                let has_failed =
                    link.dropped_out || open.as_ref().is_some_and(|fed| fed.check().is_err());
                half.map_or(ChildStatus::Missing, |half| {
                    if has_failed { ChildStatus::Failed } else { half.health.get().into() }
                })
            };
            add(
                ChildType::Fed,
                fed.halves.iter().map(|half| (&half.device, status(&half.device))).collect(),
                fed.size_bytes,
            );
        }
        children
    }

    pub fn usage(&self) -> Usage {
        *self.accounts.usage.borrow()
    }

    /// The long operation in progress, if there is one.
    pub fn progress(&self) -> Option<Progress> {
        let filling = || {
            let mut halves = self.feds().into_iter().flat_map(|fed| fed.halves().to_vec());
            halves
                .find(|half| half.health.get() == Health::Filling)
                .map(|half| half.meter.report("resynchronising"))
        };
        let task = self.task.borrow().as_ref().map(|(activity, meter)| meter.report(activity));
        task.or_else(filling).or_else(|| self.dual()?.progress())
    }

    /// The live miss-ratio curve.
    pub fn advice(&self) -> Advice {
        self.accounts.advisor.borrow_mut().curve()
    }

    /// The tracer is called on the data path as each request ends, and must not block.
    pub fn set_tracer(&self, tracer: Option<Tracer>) {
        self.accounts.tracer.replace(tracer);
    }

    pub fn bed(&self) -> Option<Rc<dyn Device>> {
        self.wiring().map(|wiring| wiring.bed.device.clone())
    }

    /// The block size in which its requests are counted.
    pub fn block_bytes(&self) -> u32 {
        self.accounts.block_bytes.get()
    }

    pub(crate) fn dual(&self) -> Option<Rc<Dual>> {
        (self.bed()? as Rc<dyn Any>).downcast().ok()
    }

    pub(crate) fn count_swap_out(&self) {
        self.accounts.counters.borrow_mut().swap_out_count += 1;
    }
}
