//! Taking a FED of format 1 to format 2, in steps that a power cut may come between.

use vdm_io::DeviceError;

use super::{Fed, Fetched};
use crate::format::Entry;
use crate::units::BufferId;

const BYTES_IN_FLIGHT: u32 = 1 << 20;

/// Moves the blocks that format 1 keeps where the ring is. The next commit frees their old slots.
/// The caller holds the commit lock, and no volume has started.
pub(super) async fn vacate_ring(fed: &Fed) -> Result<(), DeviceError> {
    let in_the_way: Vec<Entry> = {
        let table = fed.table.borrow();
        let entries = (0..fed.geometry.buffers).filter_map(|row| table.try_entry(BufferId(row)));
        entries.filter(|entry| entry.slot >= fed.geometry.first_ring_slot()).collect()
    };
    for entries in in_the_way.chunks((BYTES_IN_FLIGHT / fed.geometry.block_bytes) as usize) {
        for (entry, fetched) in entries.iter().zip(fed.fetch(entries).await?) {
            // A dirty block that cannot be read stays where it is, and the ring stays unused.
            let Fetched::Sound(data) = fetched else { continue };
            let slot = fed.table.borrow_mut().slots.take().expect("more are spare than move");
            fed.write_slots(&[slot], &data).await?;
            fed.table.borrow_mut().relocate(entry.key, slot);
        }
    }
    Ok(())
}
