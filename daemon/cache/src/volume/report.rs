//! What a volume tells administrators.

use std::any::Any;
use std::rc::Rc;

use vdm_io::Device;
use vdm_protocol::attributes::{
    Attributes, CacheState, Child, ChildStatus, ChildType, FedStats, JournalStatus, Occupancy,
    Progress, Usage,
};
use vdm_protocol::control::Pins;
use vdm_protocol::trace::Advice;

use super::{Volume, waits};
use crate::catalog::LinkRecord;
use crate::copy_state::CopyState;
use crate::dual::Dual;
use crate::fed::Fed;
use crate::predict::Forecast;
use crate::statistics::Tracer;
use crate::watchdog::unwatched;

impl Volume {
    /// The open FEDs that the catalog links to this volume, whether or not it is running.
    fn feds(&self) -> Vec<Rc<Fed>> {
        let record = self.record();
        let links = record.iter().flat_map(|record| &record.links);
        links.filter_map(|link| self.open_feds.get(link.fed)).collect()
    }

    /// Whether it can be told how much of the volume's data only this link's FED has.
    pub(crate) fn knows_dirty(&self, known: &LinkRecord) -> bool {
        let link = self.open_feds.get(known.fed).and_then(|fed| fed.link(known.id));
        let directory = link.as_ref().map(|link| link.directory());
        self.context.registry.get().fed(known.fed).is_some_and(|fed| fed.volatile)
            || self.record().is_some_and(|record| record.knows_dirty(known, directory.as_deref()))
    }

    pub fn attributes(&self, reset: bool) -> Attributes {
        for link in self.backing.devices().iter().flat_map(|devices| devices.links()) {
            self.backing.collect_counters(link);
        }
        let (mode, info) = (self.admission.mode(), self.backing.info());
        let (device_waits, mut reason) = (waits::device_waits(self), self.backing.health.reason());
        if reason.is_empty() && self.is_frozen() {
            reason = "frozen for a snapshot: nothing is written to the BED".into();
        } else if let (true, Ok(devices)) = (reason.is_empty(), self.up()) {
            let halves = devices.links().flat_map(|link| link.fed.halves().to_vec());
            let mut warnings = devices.bed.device.warnings();
            warnings.extend(halves.flat_map(|half| half.device.warnings()));
            reason = warnings.join("; ");
        }
        let attributes = Attributes {
            name: self.name(),
            state: self.state(),
            state_reason: waits::describe(reason, &device_waits),
            device_waits,
            size_bytes: info.size_bytes,
            read_only: info.read_only,
            cached: self.record().is_some_and(|record| record.cached),
            dirty_unknown: self
                .record()
                .is_some_and(|record| record.links.iter().any(|link| !self.knows_dirty(link))),
            swapped_out: self.admission.is_swapped_out(),
            effective_runtype: mode.runtype,
            counters: self.statistics.counters(),
            occupancy: self.occupancy(),
            policy: mode.policy.clone(),
            write_lists: self.copies.stats(),
            journal: self.journal_status(),
        };
        if reset {
            self.statistics.reset();
        }
        attributes
    }

    fn occupancy(&self) -> Occupancy {
        if let Some(modelled) = self.statistics.modelled_occupancy() {
            return modelled;
        }
        let mut sum = Occupancy::default();
        for link in
            self.record().iter().flat_map(|record| &record.links).filter(|link| !link.dropped_out)
        {
            let Some(fed) = self.open_feds.get(link.fed) else { continue };
            let stats = fed.stats(false);
            sum.total_buffers_count +=
                stats.total_buffers_count - stats.buffer_nodes_awaiting_recovery_count;
            sum.total_data_blocks_count +=
                stats.total_data_blocks_count - stats.data_blocks_awaiting_recovery_count;
            if let Some(holdings) = fed.link(link.id).map(|link| link.holdings()) {
                sum.allocated_buffers_count += u64::from(holdings.buffers);
                sum.allocated_data_blocks_count += holdings.sectors;
                sum.dirty_buffers_count += u64::from(holdings.dirty_buffers + holdings.discards);
                sum.dirty_bytes += holdings.dirty_bytes + holdings.discard_bytes;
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
        let bed_status = match self.backing.devices() {
            Some(devices) if devices.bed.failure().is_some() => ChildStatus::Failed,
            None if self.backing.health.fault().is_some_and(|fault| fault.bed_missing) => {
                ChildStatus::Missing
            }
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
                let status = |index: usize| match &dual {
                    Some(dual) => dual.status(index),
                    None if record.copies[index].whole => bed_status,
                    None => ChildStatus::Failed,
                };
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
            let open = self.open_feds.get(fed.id);
            let status = |device: &str| {
                let half = open
                    .as_ref()
                    .and_then(|fed| fed.halves().iter().find(|half| half.name == device).cloned());
                let has_failed =
                    link.dropped_out || open.as_ref().is_some_and(|fed| fed.check().is_err());
                // A FED counts as open only once its table has been read.
                let is_loading = open.is_none() && self.state() == CacheState::Recovering;
                let unopened = if is_loading { ChildStatus::Present } else { ChildStatus::Missing };
                half.map_or(unopened, |half| {
                    if has_failed { ChildStatus::Failed } else { half.state.get().into() }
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

    pub fn journal_status(&self) -> Option<JournalStatus> {
        self.write_back.journal_status()
    }

    pub fn usage(&self) -> Usage {
        self.statistics.usage()
    }

    /// The long operation in progress, if there is one.
    pub fn progress(&self) -> Option<Progress> {
        let filling = || {
            let mut halves = self.feds().into_iter().flat_map(|fed| fed.halves().to_vec());
            halves
                .find(|half| half.state.get() == CopyState::Filling)
                .map(|half| half.meter.report("resynchronising"))
        };
        let recovery = self.recovery.borrow().as_ref().map(|meter| meter.report("recovering"));
        recovery
            .or_else(|| self.write_back.progress())
            .or_else(|| self.moving.progress())
            .or_else(filling)
            .or_else(|| self.dual()?.progress())
            .or_else(|| self.warmer().progress())
    }

    pub fn pins(&self) -> Pins {
        self.warmer().pins()
    }

    /// The live miss-ratio curve. Requests wait while it is worked out, which [`Volume::forecast`] avoids.
    pub fn advice(&self) -> Advice {
        self.forecast().advice()
    }

    pub fn forecast(&self) -> Forecast {
        self.statistics.forecast(self.admission.mode().policy.clone(), self.backing.whole().end)
    }

    /// The tracer is called on the data path as each request ends, and must not block.
    pub fn set_tracer(&self, tracer: Option<Tracer>) {
        self.statistics.set_tracer(tracer);
    }

    pub fn bed(&self) -> Option<Rc<dyn Device>> {
        self.backing.devices().map(|devices| unwatched(devices.bed.device.clone()))
    }

    /// The block size in which its requests are counted.
    pub fn block_bytes(&self) -> u32 {
        self.statistics.block_bytes()
    }

    pub(crate) fn dual(&self) -> Option<Rc<Dual>> {
        (self.bed()? as Rc<dyn Any>).downcast().ok()
    }
}
