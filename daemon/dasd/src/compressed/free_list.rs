//! The list of holes in a closed file. Hercules allocates from it; we only write and check it.

use super::space::Space;
use crate::error::Result;
use crate::format::{FreeEncoding, Header, Layout};
use crate::fs::File;

const TABLE_MAGIC: &[u8] = b"FREE_BLK";

/// `None` if the file has no list that can be read.
pub async fn encoding(file: &dyn File, header: &Header) -> Result<Option<FreeEncoding>> {
    let offset = header.totals.free_list_offset;
    if header.opened || offset == 0 || offset.saturating_add(8) > file.length().await? {
        return Ok(None);
    }
    let is_table = file.read(offset, TABLE_MAGIC.len()).await? == TABLE_MAGIC;
    Ok(Some(if is_table { FreeEncoding::Table } else { FreeEncoding::Chain }))
}

/// The offsets and lengths that are listed, up to where the list stops making sense.
pub async fn read(file: &dyn File, header: &Header) -> Result<Vec<(u64, u64)>> {
    let Some(encoding) = encoding(file, header).await? else { return Ok(Vec::new()) };
    let (layout, file_bytes) = (header.layout, file.length().await?);
    let pair_bytes = layout.pair_bytes() as u64;
    let mut offset = header.totals.free_list_offset;
    if encoding == FreeEncoding::Table {
        let room = file_bytes.saturating_sub(offset + pair_bytes) / pair_bytes;
        let bytes = header.totals.free_extents.min(room) * pair_bytes;
        if bytes == 0 {
            return Ok(Vec::new());
        }
        let words = layout.decode_words(&file.read(offset + pair_bytes, bytes as usize).await?);
        return Ok(words.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect());
    }
    let mut holes = Vec::new();
    while offset.saturating_add(pair_bytes) <= file_bytes {
        let link = layout.decode_words(&file.read(offset, layout.pair_bytes()).await?);
        holes.push((offset, link[1]));
        if link[0] <= offset {
            break;
        }
        offset = link[0];
    }
    Ok(holes)
}

/// The writes that store the list. The first is where it starts; only the last may pass the end.
pub fn encode(space: &Space, layout: Layout, encoding: FreeEncoding) -> Vec<(u64, Vec<u8>)> {
    let holes = || space.holes.iter().map(|(&offset, &bytes)| (offset, bytes));
    let can_chain = holes().all(|(_, bytes)| bytes >= layout.pair_bytes() as u64);
    if space.holes.is_empty() || (encoding == FreeEncoding::Chain && can_chain) {
        let next = holes().skip(1).map(|(offset, _)| offset).chain([0]);
        let link = |((offset, bytes), next)| (offset, layout.encode_words(&[next, bytes]));
        return holes().zip(next).map(link).collect();
    }
    let words: Vec<u64> = [(0, 0)].into_iter().chain(holes()).flat_map(<[u64; 2]>::from).collect();
    let mut table = layout.encode_words(&words);
    table[..TABLE_MAGIC.len()].copy_from_slice(TABLE_MAGIC);
    let home = holes().find(|&(_, bytes)| bytes >= table.len() as u64);
    vec![(home.map_or(space.end, |(offset, _)| offset), table)]
}
