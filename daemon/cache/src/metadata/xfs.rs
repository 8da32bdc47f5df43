//! XFS: each allocation group's headers and first B-tree roots, and the internal log.

use vdm_io::{ByteRange, IoBuf};

use super::Probe;

/// After a group's four header sectors, mkfs puts its B-tree roots and free list in these blocks.
const ROOT_BLOCKS: u64 = 16;
const GROUPS_MAX: u64 = 1 << 16;

pub async fn mark(probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>) -> Option<()> {
    let sb = probe.read(0, 512).await.filter(|sb| sb.bytes(0) == *b"XFSB")?;
    let (block_bytes, group_blocks, groups) = (sb.be32(4), sb.be32(84), sb.be32(88));
    let (sector_bytes, [group_bits]) =
        (u64::from(u16::from_be_bytes(sb.bytes(102))), sb.bytes(124));
    for group in 0..groups.min(GROUPS_MAX) {
        probe.mark(
            (group * group_blocks).saturating_mul(block_bytes),
            4 * sector_bytes + ROOT_BLOCKS * block_bytes,
        );
    }
    // A block number is its group's number above its place in the group.
    let log = u64::from_be_bytes(sb.bytes(48));
    let group = log.checked_shr(group_bits.into()).filter(|_| log != 0)?;
    let first = group.saturating_mul(group_blocks).saturating_add(log - (group << group_bits));
    probe.mark_blocks(first, sb.be32(96), block_bytes);
    Some(())
}
