//! What a FED tells administrators.

use vdm_io::{Moment, SECTOR_BYTES};
use vdm_protocol::attributes::{FedShare, FedStats};

use super::{Fed, LinkStatus};

#[derive(Clone, Copy)]
pub struct FedCounters {
    pub syncs: u64,
    pub repairs: u64,
    pub written_bytes: u64,
    pub since: Moment,
}

impl FedCounters {
    pub fn since(since: Moment) -> Self {
        Self { syncs: 0, repairs: 0, written_bytes: 0, since }
    }
}

pub(super) fn stats(fed: &Fed, reset: bool) -> FedStats {
    let data_blocks = |buffers| fed.geometry.bytes(buffers) / SECTOR_BYTES;
    let counters = *fed.counters.borrow();
    let mut stats = FedStats {
        fed: fed.name(),
        block_bytes: fed.geometry.block_bytes,
        runtype: fed.context.registry.get().fed(fed.id).map(|fed| fed.runtype).unwrap_or_default(),
        sync_count: counters.syncs,
        repair_count: counters.repairs,
        written_bytes: counters.written_bytes,
        total_buffers_count: fed.geometry.buffers.into(),
        total_data_blocks_count: data_blocks(fed.geometry.buffers),
        ..FedStats::default()
    };
    let table = &mut *fed.table.borrow_mut();
    for (_, link) in table.links() {
        let (census, counters) = (link.census, link.counters);
        stats.read_count += counters.reads;
        stats.write_count += counters.writes;
        stats.drop_count += counters.drops;
        stats.dirty_buffers_count += u64::from(census.dirty);
        if link.status == LinkStatus::Offline {
            stats.buffer_nodes_awaiting_recovery_count += u64::from(census.resident);
            stats.data_blocks_awaiting_recovery_count += data_blocks(census.resident);
        } else {
            stats.allocated_buffer_nodes_count += u64::from(census.resident);
            stats.allocated_data_blocks_count += link.resident_sectors;
        }
        stats.volumes.extend(link.directory.name.parse().map(|volume| FedShare {
            volume,
            read_count: counters.reads,
            write_count: counters.writes,
            drop_count: counters.drops,
            allocated_buffer_nodes_count: census.resident.into(),
            dirty_buffers_count: census.dirty.into(),
        }));
    }
    if reset {
        fed.counters.replace(FedCounters::since(fed.context.runtime.now()));
        for id in table.links().map(|(id, _)| id).collect::<Vec<_>>() {
            let counters = &mut table.link_mut(id).counters;
            (counters.reads, counters.writes, counters.drops) = (0, 0, 0);
        }
    }
    stats
}
