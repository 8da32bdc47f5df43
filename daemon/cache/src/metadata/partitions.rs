//! MBR and GPT partition tables.

use vdm_io::{ByteOffset, ByteRange, IoBuf};

use super::Probe;

const MBR_SIGNATURE: u64 = 0xaa55;
const MBR_ENTRIES: u64 = 446;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0f, 0x85];
const PARTITIONS_MAX: u64 = 256;

/// Marks the tables, and returns the partitions.
pub async fn find(
    probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>,
) -> Vec<ByteRange> {
    for sector_bytes in [512, 4096] {
        if let Some(partitions) = gpt(probe, sector_bytes).await {
            return partitions;
        }
    }
    mbr(probe).await
}

async fn gpt(
    probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>,
    sector_bytes: u64,
) -> Option<Vec<ByteRange>> {
    let header =
        probe.read(sector_bytes, 92).await.filter(|header| header.bytes(0) == *b"EFI PART")?;
    let (backup, first_usable, last_usable) = (header.le64(32), header.le64(40), header.le64(48));
    let (entries_at, count, entry_bytes) =
        (header.le64(72), header.le32(80).min(PARTITIONS_MAX), header.le32(84));
    let table_sectors = (header.le32(80) * entry_bytes).div_ceil(sector_bytes);
    probe.mark_blocks(0, entries_at.saturating_add(table_sectors).min(first_usable), sector_bytes);
    let backup_start = backup.saturating_sub(table_sectors).max(last_usable);
    probe.mark_blocks(
        backup_start,
        backup.saturating_sub(backup_start).saturating_add(1),
        sector_bytes,
    );

    let entries = probe.read(entries_at.saturating_mul(sector_bytes), count * entry_bytes).await?;
    let used =
        (0..count).map(|index| index * entry_bytes).filter(|&at| entries.bytes(at) != [0; 16]);
    let range = |at| ByteRange {
        start: entries.le64(at + 32).saturating_mul(sector_bytes),
        end: entries.le64(at + 40).saturating_add(1).saturating_mul(sector_bytes),
    };
    Some(used.map(range).collect())
}

async fn mbr(probe: &mut Probe<'_, impl AsyncFn(ByteRange) -> Option<IoBuf>>) -> Vec<ByteRange> {
    let (mut partitions, mut next, mut extended_start) = (Vec::new(), Some(0), None);
    for _ in 0..PARTITIONS_MAX {
        let Some(sector) = next.take() else { break };
        let Some(table) =
            probe.read(sector * 512, 512).await.filter(|table| table.le16(510) == MBR_SIGNATURE)
        else {
            break;
        };
        probe.mark_blocks(sector, 1, 512);
        for at in (0..4).map(|index| MBR_ENTRIES + index * 16) {
            let ([kind], start, sectors) =
                (table.bytes(at + 4), table.le32(at + 8), table.le32(at + 12));
            if EXTENDED_TYPES.contains(&kind) {
                // Links in the chain count from the start of the extended partition.
                next = Some(extended_start.map_or(start, |extended| extended + start));
                extended_start.get_or_insert(start);
            } else if kind != 0 {
                partitions.push(ByteRange::at(ByteOffset((sector + start) * 512), sectors * 512));
            }
        }
    }
    partitions
}
