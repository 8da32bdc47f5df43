//! ext2, ext3 and ext4: the superblock, group descriptors, bitmaps, inode tables and journal.

use vdm_io::{ByteRange, IoBuf};

use super::{Fields, Probe};

const MAGIC: u64 = 0xef53;
const COMPAT_JOURNAL: u64 = 0x4;
const INCOMPAT_META_BG: u64 = 0x10;
const INCOMPAT_64BIT: u64 = 0x80;
const RO_COMPAT_SPARSE_SUPER: u64 = 0x1;
const EXTENT_MAGIC: u64 = 0xf30a;
const EXTENT_DEPTH_MAX: u64 = 5;
/// Where an inode keeps its extent tree or block map.
const INODE_BLOCKS: u64 = 0x28;
const GROUPS_MAX: u64 = 1 << 18;

pub async fn mark(probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>) -> Option<()> {
    let sb =
        probe.read(1024, 1024).await.filter(|sb| sb.le16(0x38) == MAGIC && sb.le32(0x18) <= 6)?;
    let (block_bytes, first_block, group_blocks) =
        (1024 << sb.le32(0x18), sb.le32(0x14), sb.le32(0x20).max(1));
    let wide = sb.le32(0x60) & INCOMPAT_64BIT != 0;
    let blocks = sb.le32(0x4) | if wide { sb.le32(0x150) << 32 } else { 0 };
    let descriptor_bytes = if wide { sb.le16(0xfe).clamp(64, 1024) } else { 32 };
    let inode_bytes = if sb.le32(0x4c) == 0 { 128 } else { sb.le16(0x58) };
    let groups = blocks.saturating_sub(first_block).div_ceil(group_blocks).min(GROUPS_MAX);
    let per_block = block_bytes / descriptor_bytes;
    probe.mark_blocks(0, first_block + 1, block_bytes);

    // With meta_bg, later descriptor blocks each lie in the first group that they describe.
    let descriptor_blocks = groups.div_ceil(per_block);
    let together = if sb.le32(0x60) & INCOMPAT_META_BG != 0 {
        sb.le32(0x104).min(descriptor_blocks)
    } else {
        descriptor_blocks
    };
    let scattered = (together..descriptor_blocks).map(|index| {
        let group = index * per_block;
        let has_backup = sb.le32(0x64) & RO_COMPAT_SPARSE_SUPER == 0
            || group <= 1
            || [3, 5, 7].iter().any(|&base: &u64| base.pow(group.ilog(base)) == group);
        (first_block + group * group_blocks + u64::from(has_backup), 1, group)
    });
    let mut journal_inode_at = None;
    for (block, count, first_group) in [(first_block + 1, together, 0)]
        .into_iter()
        .chain(scattered)
        .filter(|&(_, count, _)| count > 0)
    {
        probe.mark_blocks(block, count, block_bytes);
        let descriptors =
            probe.read(block.saturating_mul(block_bytes), count * block_bytes).await?;
        for index in 0..(count * per_block).min(groups - first_group) {
            let at = index * descriptor_bytes;
            let place = |field: u64| {
                descriptors.le32(at + field)
                    | if wide { descriptors.le32(at + 0x20 + field) << 32 } else { 0 }
            };
            probe.mark_blocks(place(0), 1, block_bytes);
            probe.mark_blocks(place(4), 1, block_bytes);
            probe.mark(place(8).saturating_mul(block_bytes), sb.le32(0x28) * inode_bytes);
            journal_inode_at.get_or_insert(place(8).saturating_mul(block_bytes));
        }
    }
    let journal = sb.le32(0xe0).checked_sub(1).filter(|_| sb.le32(0x5c) & COMPAT_JOURNAL != 0)?;
    let inode = probe.read(journal_inode_at?.saturating_add(journal * inode_bytes), 128).await?;
    let root = Fields(inode.bytes::<60>(INODE_BLOCKS).to_vec());
    match root.le16(0) {
        EXTENT_MAGIC => mark_extent_tree(probe, root, block_bytes).await,
        _ => mark_block_map(probe, root, block_bytes).await,
    }
}

/// Marks a file whose inode has twelve direct blocks, then one, two and three levels of indirect ones.
async fn mark_block_map(
    probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>,
    root: Fields,
    block_bytes: u64,
) -> Option<()> {
    let mut pending: Vec<(u64, u64)> =
        (0..15).map(|index: u64| (root.le32(index * 4), index.saturating_sub(11))).collect();
    while let Some((block, levels)) = pending.pop() {
        probe.mark_blocks(block, 1, block_bytes);
        if block != 0 && levels > 0 {
            let below = probe.read(block * block_bytes, block_bytes).await?;
            pending.extend((0..block_bytes / 4).map(|index| (below.le32(index * 4), levels - 1)));
        }
    }
    Some(())
}

/// Reads one node at a time: all the children of a wide one could take hundreds of megabytes.
async fn mark_extent_tree(
    probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>,
    mut node: Fields,
    block_bytes: u64,
) -> Option<()> {
    let mut pending = Vec::new();
    loop {
        let depth = Some(node.le16(6)).filter(|&depth| depth <= EXTENT_DEPTH_MAX)?;
        for at in (1..=node.le16(2).min(node.0.len() as u64 / 12)).map(|index| index * 12) {
            if depth == 0 {
                // Lengths above 32768 mark extents that are allocated but not yet written.
                let (first, length) =
                    (node.le16(at + 6) << 32 | node.le32(at + 8), node.le16(at + 4));
                probe.mark_blocks(
                    first,
                    if length > 32768 { length - 32768 } else { length },
                    block_bytes,
                );
            } else {
                pending.push((node.le16(at + 8) << 32 | node.le32(at + 4), depth));
            }
        }
        let Some((block, parent_depth)) = pending.pop() else { return Some(()) };
        probe.mark_blocks(block, 1, block_bytes);
        let child = probe.read(block.saturating_mul(block_bytes), block_bytes).await;
        node = child.filter(|child| child.le16(6) < parent_depth)?;
    }
}
