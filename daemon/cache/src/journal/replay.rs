//! Reading a committed checkpoint back, in the order in which the BED must get it.

use std::cell::RefCell;

use futures_util::{StreamExt, stream};
use vdm_io::{ByteRange, SharedBuf};

use super::format::{ITEM_DATA_BYTES_MAX, JournalError};
use super::{Content, Failure, Item, Journal};
use crate::error::CacheError;
use crate::format::data_checksum;

const READ_BYTES_MAX: u64 = 4 << 20;
const RANGES_IN_FLIGHT: usize = 16;
const WRITES_IN_FLIGHT: usize = 128;

/// Cuts items into groups whose data one read covers.
fn groups(mut items: &[Item]) -> impl Iterator<Item = &[Item]> {
    std::iter::from_fn(move || {
        let first = items.first()?.stored().unwrap_or_default();
        let reach = ByteRange::at(first.offset(), READ_BYTES_MAX);
        let is_near = |item: &&Item| item.stored().is_none_or(|stored| reach.contains(stored));
        let count = 1 + items[1..].iter().take_while(is_near).count();
        items.split_off(..count)
    })
}

impl Journal {
    fn damaged(&self, error: JournalError) -> CacheError {
        // The fault may have been in the reading.
        self.has_failed.set(true);
        CacheError::Refused(format!("{} {error}", self.name))
    }

    /// The items of the committed checkpoint. All their data is checked, so that a damaged one does
    /// not take the BED from the moment that it may still hold.
    pub async fn load(&self) -> Result<Vec<Item>, CacheError> {
        let (place, mut bytes) = (self.header().table.range(), Vec::new());
        for part in place.split(ITEM_DATA_BYTES_MAX) {
            bytes.extend_from_slice(&self.read(part).await?);
        }
        let items = self.header().parse_table(&bytes).map_err(|error| self.damaged(error))?;
        for group in groups(&items) {
            self.read_items(group).await?;
        }
        Ok(items)
    }

    /// The checked data of each item of a group that has any.
    pub(super) async fn read_items(
        &self,
        group: &[Item],
    ) -> Result<Vec<Option<SharedBuf>>, CacheError> {
        let Some(span) = group.iter().filter_map(Item::stored).reduce(ByteRange::span) else {
            return Ok(vec![None; group.len()]);
        };
        let all = self.read(span).await?;
        let check = |item: &Item| {
            let data = item.stored().map(|stored| all.slice(stored.within(span)));
            match (item.content, &data) {
                (Content::Data { checksum, .. }, Some(data)) if data_checksum(data) != checksum => {
                    Err(self.damaged(JournalError::Damaged("its data fails its checksum")))
                }
                _ => Ok(data),
            }
        };
        group.iter().map(check).collect()
    }

    /// Has `apply` do each item, many at a time. No data goes before the last range is done.
    pub async fn replay(
        &self,
        items: &[Item],
        apply: impl AsyncFn(Item, Option<SharedBuf>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let failure = RefCell::new(None);
        let fail = |error| _ = failure.borrow_mut().get_or_insert(error);
        let read = async |group: &[Item]| {
            let data = self.read_items(group).await.map_err(|error| fail(error.into()));
            stream::iter(group.iter().copied().zip(data.unwrap_or_default()).collect::<Vec<_>>())
        };
        // None is abandoned, since a write that is dropped can still land.
        let run = async |(item, data)| {
            if failure.borrow().is_none() {
                apply(item, data).await.unwrap_or_else(fail);
            }
        };
        let (ranges, blocks) = items.split_at(items.partition_point(|it| it.stored().is_none()));
        for (phase, depth) in [(ranges, RANGES_IN_FLIGHT), (blocks, WRITES_IN_FLIGHT)] {
            let groups = groups(phase).take_while(|_| failure.borrow().is_none());
            stream::iter(groups).then(&read).flatten().for_each_concurrent(depth, &run).await;
        }
        failure.into_inner().map_or(Ok(()), Err)
    }
}
